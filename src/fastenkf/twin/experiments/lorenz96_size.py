"""Kasanický et al.: Lorenz 96, the first analysis against ensemble size."""

from functools import partial

from fastenkf.twin import sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels
from fastenkf.twin.recipes import paper_filters, paper_lorenz96


def run(quick: bool) -> Outcome:
    sizes = [2, 4, 16, 64, 256] if quick else [2, 4, 8, 16, 32, 64, 128, 256]
    setup, filters = paper_lorenz96(64, cycles=1), paper_filters("dst", "dct", "coif2")
    rmse = sweep(setup, filters, sizes, seeds=3 if quick else 10).rmse.mean("seed")
    enkf, dct = rmse.loc["EnKF"], rmse.loc["DCT"]
    return Outcome(
        [Table.of("RMSE of the first analysis; n = 64, exact data", rmse)],
        {
            "the DCT improves with every size": (dct.diff("members") < 0).all(),
            "the EnKF stays above 2.5 up to N = 16": (enkf.loc[:16] > 2.5).all(),
            "4 members with the DCT beat 64 with the EnKF": dct.loc[4] < enkf.loc[64],
            "both are below 0.03 at N = 256": max(dct.loc[256], enkf.loc[256]) < 0.03,
        },
        partial(draw_panels, panels={"First analysis, n = 64": rmse}),
        size=(6.0, 3.4),
    )
