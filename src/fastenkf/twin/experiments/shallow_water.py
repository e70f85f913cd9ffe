"""Kasanický et al.: shallow water, with everything or the depth alone observed."""

from dataclasses import replace
from functools import partial

from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.models import ShallowWater
from fastenkf.twin import sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels
from fastenkf.twin.recipes import paper_filters, paper_shallow_water


def run(quick: bool) -> Outcome:
    setups = paper_shallow_water(dt=15.0 if quick else 1.0, most_members=20)
    filters = paper_filters("dst", "dct", "coif2")
    runs = {
        title: sweep(setup, filters, 20, seeds=1 if quick else 10).mean("seed")
        for title, setup in zip(("all observed", "h observed"), setups, strict=True)
    }
    whole, depth = (scores.rmse for scores in runs.values())
    spectral, momenta = ["DST", "DCT", "coif2"], ["hu", "hv"]
    tables = [
        Table.of(f"RMSE after cycle 5; N = 20, {title}", one.rmse) for title, one in runs.items()
    ]

    # An hour between analyses gives the corrected depth time to act on the momenta.
    hourly = replace(setups[1], model=ShallowWater((64, 64), dt=15.0), steps=240)
    alone = SpectralEnKF("dct", smoothing=1, center=False, cross_covariance=False)
    choices = {"Free": None, "DCT": filters["DCT"], "DCT, no cross-covariance": alone}
    slow = sweep(hourly, choices, 20, seeds=1 if quick else 3).rmse.mean("seed")
    return Outcome(
        [*tables, Table.of("The same with hourly cycles", slow)],
        {
            "the EnKF leaves h above 70": min(whole.loc["EnKF", "h"], depth.loc["EnKF", "h"]) > 70,
            "all observed: spectral h is below 9": whole.loc[spectral, "h"].max() < 9,
            "all observed: spectral momenta are below 12": whole.loc[spectral, momenta].max() < 12,
            "h observed: spectral h is below 10": depth.loc[spectral, "h"].max() < 10,
            "h observed: spectral momenta are below 1.25 times the free run's": (
                depth.loc[spectral, momenta] < 1.25 * depth.loc["Free", momenta]
            ).all(),
            "hourly cycles reduce the hu error by over a third": slow.loc["DCT", "hu"]
            < slow.loc["Free", "hu"] * 2 / 3,
        },
        partial(
            draw_panels,
            panels={
                f"{name} ({title})": scores.rmse_by_cycle.sel(region=name)
                for title, scores in runs.items()
                for name in ("h", "hu")
            },
        ),
        size=(11.0, 3.2),
    )
