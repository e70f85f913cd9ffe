"""The inflation and the radius that the observations ask for, remembered from cycle to cycle."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.assimilation.innovations import Innovations
from fastenkf.grid import Grid
from fastenkf.localization.lattice import usual_spacing
from fastenkf.localization.neighbours import Sites
from fastenkf.methods.inflated import Inflating
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.transform.radius import STEP, RadiusLadder

FIRST_GROWTH, _LEAST_GROWTH, MOST_GROWTH = 1.1, 1.03, 4.0
_AIM = 1.1  # too little spread costs more than too much
_DOUBT = 0.005  # the variance of λ before each cycle's observations
_CLEARLY = 2.5  # standard errors
_OUTLYING = 5.0  # times the usual innovation
# Inflation stays whole where the analysis takes 1/this of what a typical observation takes alone.
_MARGIN = 2.0

_FORGETTING = 0.998
# The scores of a small network take hundreds of cycles to tell. Until they differ by this many
# standard errors, the radius that holds a usual number of observations is preferred: some for each
# member, but not all that there are.
_CONVINCING, _USUAL_PER_MEMBER, _USUAL_SHARE = 1.5, 3, 0.75
_DOUBT_OF_ALL = 0.3  # the share of that preference, where the members could fit more
_SMALL_NETWORK = 64  # observations scored; for more, that preference fades
_NEIGHBOURS = 2  # the radii on either side of the last that are scored
_POINTS_PER_SCORED, _FEWEST_SCORED, _MOST_SCORED = 128, 256, 1024
_SPACINGS_IN_GUESS = 10


def next_growth(growth: float, seen: Innovations, coherence: float) -> float:
    """The factor λ on the variance, after these innovations (Miyoshi 2011)."""
    count, spread = len(seen.misfit), float(seen.variance.sum())
    if not spread > 1e-100:
        return growth
    # One gross error would otherwise hold λ at its limit for many cycles.
    squares = seen.squares
    if squares.max() > _OUTLYING**2:
        usual = max(1.0, float(np.median(squares)) / 0.455)  # the median of χ²(1)
        squares = np.minimum(squares, usual * _OUTLYING**2)
    asked = _AIM * (float(squares @ (1 + seen.variance)) - count) / spread
    noise = 2 / count * (growth + count / spread) ** 2
    # Forecast errors of large scale are few, however many observations see them, and easily twice
    # their usual size. That part of the noise counts unless the innovations are clearly beyond it.
    shared = 2 * growth**2 * coherence
    noise += shared * math.exp(
        -(min((asked - growth) ** 2 / (_CLEARLY**2 * shared + 1e-99), 99) ** 2)
    )
    growth += _DOUBT / (_DOUBT + noise) * (asked - growth)
    return min(max(growth, _LEAST_GROWTH), MOST_GROWTH)


def plan_inflation(
    growth: float, problem: Problem, variables: Collection[int], sets: Sequence[Observed],
    seen: Innovations,
) -> Inflating:  # fmt: skip
    """Inflation of these variables, which `sets` observe."""
    taken = float(np.log1p(growth * seen.variance).mean())
    allowed, leeway = math.log(growth) * (_MARGIN / max(taken, 1e-9)) ** 2, {}
    for number in variables:
        variable = problem.variables[number]
        own = leeway[number] = np.zeros(variable.layers)
        for columns in (one.operator.columns for one in sets):
            if not columns or number in columns:
                own[_layers(columns.get(number, slice(0, variable.size)), variable.grid)] = allowed
    return Inflating(growth, leeway, problem.threads)


def _layers(index: slice | Array, grid: Grid) -> slice | Array:
    if isinstance(index, slice):
        return slice(index.start // grid.size, -(-index.stop // grid.size))
    return index // grid.size


@dataclass
class RadiusScores:
    """Radii are powers of `STEP`, counted as rungs.

    Only the rungs near the last choice are scored in a cycle. So what is remembered is how much
    worse each scores than the one below, which does not depend on the cycles that scored neither.
    """

    rung: int | None = None
    rises: dict[int, tuple[float, float]] = field(default_factory=dict)  # the sum, and its variance
    cycles: int = 0

    def choose(self, grid: Grid, ladder: RadiusLadder) -> float:
        if not len(ladder.radii):
            return self._guess(grid) if self.rung is None else STEP**self.rung
        most = min(max(grid.size // _POINTS_PER_SCORED, _FEWEST_SCORED), _MOST_SCORED)
        if self.rung is not None:
            self.rung = self._best_near(self.rung, ladder, most)
            return STEP**self.rung
        last, self.rung = None, _rung(ladder.radii[0])
        while last is None or self.rung == last + _NEIGHBOURS:  # the first cycle climbs
            last, self.rises, self.cycles = self.rung, {}, 0
            self.rung = self._best_near(last, ladder, most)
        return STEP**self.rung

    def _best_near(self, last: int, ladder: RadiusLadder, most: int) -> int:
        low = max(last - _NEIGHBOURS, min(last, _rung(ladder.radii[0])))
        rungs = range(low, min(last + _NEIGHBOURS, max(last, _rung(ladder.radii[-1]))) + 1)
        squares, fitted, others = ladder.trials([STEP**k for k in rungs], most, self.cycles)
        # Relative, so that neither the spin-up nor a gross error outweighs the cycles that follow.
        between, at = (
            np.diff(one, axis=0) / max(1, one.mean(axis=1).min()) for one in (squares, fitted)
        )
        self._add(rungs[1:], between + ladder.coverage * (at - between))
        costs = [0.0]
        convincing = _CONVINCING * min(1.0, _SMALL_NETWORK / squares.shape[1]) ** 0.5
        for rung, count in zip(rungs[1:], others[1:], strict=True):
            total, variance = self.rises[rung]
            doubt = 1.0 if count > _USUAL_PER_MEMBER * ladder.members else -1.0
            doubt = max(doubt, _DOUBT_OF_ALL) if count > _USUAL_SHARE * len(ladder) else doubt
            costs.append(costs[-1] + total + doubt * convincing * math.sqrt(variance + 1e-12))
        return rungs[int(np.argmin(costs))]

    def _add(self, rungs: range, rises: Array) -> None:
        # The first cycles count less, since the members have yet to take on the flow's scales.
        self.cycles += 1
        kept = min(_FORGETTING, self.cycles / (self.cycles + 1))
        self.rises = {k: (kept * one, kept**2 * two) for k, (one, two) in self.rises.items()}
        for rung, own in zip(rungs, rises, strict=True):
            total, variance = self.rises.get(rung, (0.0, 0.0))
            self.rises[rung] = total + float(own.sum()), variance + float(own @ own)

    def _guess(self, grid: Grid) -> float:
        sites = Sites.of(grid)
        quarter = sites.unit * float(np.linalg.norm(np.ptp(sites.positions, axis=0))) / 4
        radius = min(_SPACINGS_IN_GUESS * usual_spacing(grid) or math.inf, quarter) or 1.0
        warnings.warn(
            "radius='auto' compares observations at different places, but so far each cycle's lay "
            f"at one; the radius is {radius:.4g} until that changes, or give a radius",
            stacklevel=1,
        )
        return radius


def _rung(radius: float) -> int:
    return round(math.log(radius, STEP))
