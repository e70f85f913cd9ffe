"""The standard 40-variable Lorenz 96, for all filters."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from fastenkf import twin
from fastenkf.methods.denkf import DEnKF
from fastenkf.methods.enkf import EnKF
from fastenkf.methods.etkf import ETKF
from fastenkf.methods.letkf import LETKF
from fastenkf.methods.pi import PiEnKF
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.recipes import standard_lorenz96

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each filter with its ensemble size and its tuned inflation.
CASES = {
    "LETKF": (LETKF(14), 10, 1.025),
    "π": (PiEnKF(radius=14), 10, 1.072),
    "π symmetric": (PiEnKF("perturbed-symmetric", radius=14), 10, 1.095),
    "π perturbed": (PiEnKF("perturbed", radius=14), 10, 1.049),
    "π, the LETKF's inflation": (PiEnKF(radius=14), 10, 1.025),
    "Local DEnKF": (DEnKF(14), 10, 1.02),
    "Local EnKF": (EnKF(11), 10, 1.06),
    "Spectral, DCT": (SpectralEnKF(), 10, 1.03),
    "ETKF": (ETKF(), 10, 1.025),
    "ETKF, N = 40": (ETKF(), 40, 1.015),
    "DEnKF, N = 40": (DEnKF(), 40, 1.01),
    "EnKF, N = 40": (EnKF(), 40, 1.06),
}
CEILINGS = {"LETKF": 0.23, "π": 0.24, "π symmetric": 0.28, "π perturbed": 0.30}


def run(quick: bool) -> Outcome:
    setup = standard_lorenz96(500, 100) if quick else standard_lorenz96(2000, 300)
    names = [*CEILINGS, "ETKF"] if quick else list(CASES)
    runs, rows = {}, {}
    for name in names:
        method, members, inflation = CASES[name]
        scores = twin.run(setup, method, members, inflation=inflation, seeds=1 if quick else 2)
        mean = runs[name] = scores.mean("seed")
        diverged = f"{scores.diverged.sum().item()} of {scores.seed.size}"
        rows[name] = [members, f"{inflation:g}", mean.rmse, mean.spread, mean.crps, diverged]
    columns = ["N", "Inflation", "RMSE", "Spread", "CRPS", "Diverged"]
    claims = {f"{name} is below {top:.2f}": runs[name].rmse < top for name, top in CEILINGS.items()}
    return Outcome(
        [Table("n = 40, all observed at every step, R = 1", columns, rows)],
        claims | {"without localization 10 members diverge": runs["ETKF"].diverged == 1},
        partial(draw, runs),
        size=(9.0, 3.8),
    )


def draw(runs: dict[str, xr.Dataset], figure: Figure) -> None:
    errors, ranks = figure.subplots(1, 2)
    for score, marker in (("rmse", "o"), ("spread", "|")):
        values = [one[score] for one in runs.values()]
        errors.plot(values, list(runs), marker, label=score.replace("rmse", "RMSE"))
    errors.set(xscale="log", title="Analysis error and spread")
    errors.set_xticks([0.2, 0.3, 0.5, 1, 2, 4], ["0.2", "0.3", "0.5", "1", "2", "4"])
    errors.set_xticks([], minor=True)
    errors.invert_yaxis()
    errors.grid(alpha=0.25)
    errors.legend()
    for name in CEILINGS:
        counts = runs[name].rank_histogram
        ranks.plot(counts["rank"], counts / counts.sum(), marker=".", label=name)
    ranks.set(title="Rank histogram, N = 10", xlabel="members below the truth", ylim=(0, None))
    ranks.legend(ncols=2)
