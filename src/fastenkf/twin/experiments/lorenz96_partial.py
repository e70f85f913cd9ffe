"""Kasanický et al.: Lorenz 96 with the first 128 or 64 of 256 points observed."""

from dataclasses import replace
from functools import partial

import numpy as np

from fastenkf.twin import sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels
from fastenkf.twin.recipes import paper_filter, paper_filters, paper_lorenz96


def run(quick: bool) -> Outcome:
    filters = paper_filters("dct", "coif2") | {
        "DCT augmented": paper_filter("dct", "augmented"),
        "coif2 augmented": paper_filter("coif2", "augmented"),
    }
    rows, panels = {}, {}
    for count in (128, 64):
        observed = np.arange(256) < count
        regions = {"whole domain": np.full(256, True), "observed part": observed}
        setup = replace(paper_lorenz96(256, cycles=20, where=observed), regions=regions)
        scores = sweep(setup, filters, 16, seeds=2 if quick else 10).mean("seed")
        for region in regions:
            rows[f"{count} points, {region}"] = scores.rmse.sel(region=region).to_series()
        panels[f"{count} observed: whole domain"] = scores.rmse_by_cycle.sel(region="whole domain")
        if count == 128:
            panels["128 observed: that part"] = scores.rmse_by_cycle.sel(region="observed part")
    whole, part = rows["128 points, whole domain"], rows["128 points, observed part"]
    return Outcome(
        [Table("RMSE in cycles 11 to 20; n = 256, N = 16, exact data", list(filters), rows)],
        {
            "the EnKF is worse than the free run, or blows up": whole["EnKF"] > whole["Free"],
            "on 128 points, the exact solve is below 0.07": max(part["DCT"], part["coif2"]) < 0.07,
            "there, the augmented DCT scores 0.4 to 0.8": 0.4 < part["DCT augmented"] < 0.8,
            "there, the augmented coif2 is below 0.15": part["coif2 augmented"] < 0.15,
            "64 points gain less": whole["DCT"] < rows["64 points, whole domain"]["DCT"],
        },
        partial(draw_panels, panels=panels),
        size=(11.0, 3.4),
    )
