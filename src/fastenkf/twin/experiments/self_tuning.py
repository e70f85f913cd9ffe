"""A cycle with nothing set by hand, against the best of nine fixed settings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastenkf import twin
from fastenkf._support.arrays import Array
from fastenkf.methods.letkf import LETKF
from fastenkf.models import Lorenz96
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.recipes import standard_lorenz96

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RADII, GROWTHS = [7, 14, 28], [1.02, 1.06, 1.2]  # the latter multiply the variance


@dataclass(frozen=True, eq=False)
class _WrongForcing(twin.Setup):
    def _advance_truth(self, states: Array, threads: int | None) -> Array:
        return Lorenz96(40, dt=0.05).step(states, self.steps, threads=threads)


def cases(cycles: int, burn_in: int) -> dict[str, tuple[twin.Setup, int]]:
    standard = partial(standard_lorenz96, cycles, burn_in)
    wrong = replace(_WrongForcing(**vars(standard())), model=Lorenz96(40, forcing=7.0, dt=0.05))
    return {
        "N = 10": (standard(), 10),
        "N = 5": (standard(), 5),
        "N = 20": (standard(), 20),
        "Every second of 64 observed": (standard(64, np.arange(64) % 2 == 0), 10),
        "Only the first 20 observed": (standard(40, np.arange(40) < 20), 10),
        "Forcing 7, the truth's 8": (wrong, 10),
        "Four steps a cycle": (replace(standard(), steps=4), 10),
    }


def run(quick: bool) -> Outcome:
    chosen = cases(150, 75) if quick else cases(1200, 200)
    seeds, tuned, fixed = 1 if quick else 3, {}, {}
    for name in ["Forcing 7, the truth's 8"] if quick else chosen:
        setup, members = chosen[name]
        scores = twin.run(setup, LETKF("auto"), members, inflation="auto", seeds=seeds)
        tuned[name] = float(scores.rmse.mean())
        scores = twin.sweep(
            setup, LETKF(RADII[0]), members, radius=RADII, inflation=np.sqrt(GROWTHS), seeds=seeds
        )
        fixed[name] = scores.rmse.mean("seed").values.ravel()
    ratios = {name: tuned[name] / fixed[name].min() for name in tuned}
    rows = {k: [tuned[k], fixed[k].min(), np.median(fixed[k]), ratios[k]] for k in tuned}
    columns = ["Self-tuned", "Best of nine", "Their median", "Over the best"]
    return Outcome(
        [Table("RMSE of the LETKF on Lorenz 96; N = 10 unless stated", columns, rows)],
        {
            "each is within 15% of the best fixed setting": max(ratios.values()) < 1.15,
            "on average they are within 7%": np.mean(list(ratios.values())) < 1.07,
        },
        partial(draw, tuned, fixed),
        size=(8.0, 3.2),
    )


def draw(tuned: dict[str, float], fixed: dict[str, Array], figure: Figure) -> None:
    axes = figure.subplots()
    for row, (name, scores) in enumerate(fixed.items()):
        (others,) = axes.plot(scores / scores.min(), [row] * len(scores), "|", color="gray", ms=11)
        (own,) = axes.plot(tuned[name] / scores.min(), row, "o", color="C0")
    axes.set(xscale="log", xlabel="RMSE over that of the best fixed setting")
    ticks = [one for one in (1, 1.2, 1.5, 2, 3, 5, 10, 20) if one < axes.get_xlim()[1]]
    axes.set_xticks(ticks, [f"{one:g}" for one in ticks])
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(fixed)), list(fixed))
    axes.set_ylim(len(fixed) - 0.5, -0.5)
    axes.grid(alpha=0.25, axis="x")
    axes.legend(
        [own, others], ["self-tuned", "nine fixed settings"],
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False,
    )  # fmt: skip
