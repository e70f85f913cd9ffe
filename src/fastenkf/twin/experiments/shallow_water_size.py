"""Kasanický et al., slides: shallow water against ensemble size, with coif5."""

from functools import partial

from fastenkf.twin import sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels
from fastenkf.twin.recipes import paper_filters, paper_shallow_water


def run(quick: bool) -> Outcome:
    sizes = [4, 16] if quick else [2, 4, 8, 16]
    _, setup = paper_shallow_water(dt=60.0 if quick else 1.0, most_members=max(sizes))
    filters = paper_filters("dst", "dct", "coif5")
    rmse = sweep(setup, filters, sizes, seeds=1 if quick else 10).rmse.mean("seed")
    panels = {name: rmse.sel(region=name) for name in ("h", "hu", "hv")}
    enkf, spectral = panels["h"].loc["EnKF"], panels["h"].loc[["DST", "DCT", "coif5"]]
    return Outcome(
        [
            Table.of(f"RMSE of {name} after cycle 5; h observed", one)
            for name, one in panels.items()
        ],
        {
            "the spectral filters' h improves with every size": (
                spectral.diff("members") < 0
            ).all(),
            "with 4 members it beats the EnKF's with 16": spectral.loc[:, 4].max() < enkf.loc[16],
        },
        partial(draw_panels, panels=panels),
        size=(10.0, 3.2),
    )
