"""Klus et al.: LETKF error over ensemble size and radius, with and without resampling."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastenkf.methods.letkf import LETKF
from fastenkf.methods.resampling import Resampling
from fastenkf.models import Lorenz96
from fastenkf.twin import Network, Setup, sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.recipes import climate_start

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def run(quick: bool) -> Outcome:
    model = Lorenz96(40, dt=0.05)
    start = climate_start(model)
    free_run = [start(np.random.default_rng(0), 0)[0]]
    for _ in range(2_000 if quick else 20_000):
        free_run.append(model.step(free_run[-1]))
    covariance = np.cov(free_run, rowvar=False)

    def letkf(resampling: Resampling | None) -> LETKF:
        return LETKF(1, taper="box", resampling=resampling)

    def errors(
        filters: dict[str, LETKF], cycles: int, members: list[int], radius: list[int]
    ) -> xr.DataArray:
        setup = Setup(model, start, Network(1.0), cycles, burn_in=min(500, cycles // 2))
        return sweep(setup, filters, members, radius=radius, inflation=1.025).rmse.mean("seed")

    filters = {
        "Plain": letkf(None),
        "Norm": letkf(Resampling("norm", covariance=covariance)),
        "Orthogonal": letkf(Resampling("orthogonal")),
    }
    damped = {"Norm, scale=0.25": letkf(Resampling("norm", covariance=covariance, scale=0.25))}
    long = errors(filters | damped, 400 if quick else 5000, [10], [4, 20]).squeeze("members")
    if quick:
        chart = errors(filters, 100, [5, 20], [2, 20])
    else:
        chart = errors(filters, 600, [5, 10, 20], [2, 4, 8, 14, 20])
    lost = (chart > 1).sum(["members", "radius"])
    resampled = long.loc[["Norm", "Orthogonal"]]
    return Outcome(
        [
            Table.of("RMSE of the long runs; N = 10", long),
            *(Table.of(f"RMSE of the map: {name}", chart.loc[name]) for name in filters),
        ],
        {
            "at radius 4 the plain filter is below 0.26": long.loc["Plain", 4] < 0.26,
            "at radius 20 it diverges, above 1": long.loc["Plain", 20] > 1,
            "resampling scores 0.30 to 0.46 at both": (
                (resampled > 0.30) & (resampled < 0.46)
            ).all(),
            "the plain filter diverges on part of the map": lost.loc["Plain"] > 0,
            "resampling diverges nowhere": lost.loc[["Norm", "Orthogonal"]].sum() == 0,
        },
        partial(draw, chart),
        size=(10.0, 3.2),
    )


def draw(chart: xr.DataArray, figure: Figure) -> None:
    from matplotlib import colormaps

    colours = colormaps["viridis_r"].with_extremes(over="0.75", bad="0.75")
    panels = figure.subplots(1, len(chart), sharey=True)
    for axes, rmse in zip(panels, chart, strict=True):
        image = axes.imshow(rmse, colours, vmin=0.15, vmax=1, origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(rmse):
            ink = "white" if 0.55 < value <= 1 else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink)
        axes.set_xticks(range(rmse.radius.size), rmse.radius.values)
        axes.set_yticks(range(rmse.members.size), rmse.members.values)
        axes.set(title=rmse.method.item(), xlabel="radius")
    panels[0].set_ylabel("ensemble size N")
    figure.colorbar(image, ax=panels, extend="max", label="RMSE; grey has diverged")
