"""Chooses a radius by leaving one observation out.

At observation j's place, the other observations give the mean the weights m(C)·Sᵀδ, and so predict
its innovation as Sⱼ·m(C)·Sᵀδ. A radius scores the mean square of what they fail to predict. Each
prediction is one local analysis, of the row Sⱼ.

That is the error where nothing is observed. Alone it may favour a radius with more accurate data
than the members can fit, so the error at the observations counts for their share of the grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastenkf._kernels.local import Reach
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.localization.lattice import usual_spacing
from fastenkf.localization.neighbours import NO_LEVEL, Sites, count_neighbours
from fastenkf.localization.network import Network
from fastenkf.methods.problem import Problem
from fastenkf.methods.transform.observation_space import join, observe
from fastenkf.methods.transform.schemes import OnePole, Scheme
from fastenkf.methods.transform.solver import InPlace, Solver

STEP = 1.4
_MOST_SCORED = 2048
_MOST_COUNTED = 32
_RUN = 8  # sampled observations that lie together, and share a solve's lanes
# The climb ends this many steps above the best, but not while the steps are cheap.
_PATIENCE = 3
_CHEAP_OBSERVATIONS_PER_MEMBER = 10


def _gain(c: Array) -> Array:
    return 1 / (1 + c)


# With t = m, the product of a row with its analysis is the variance that the others leave it.
_PREDICTING = Scheme(_gain, _gain, OnePole(1.0))


class RadiusLadder:
    """The candidates for the radius of the sets that have none of their own. Draws nothing."""

    coverage: float  # places observed for each point of the grid, once there are `radii`

    def __init__(self, problem: Problem, network: Network) -> None:
        sets, self._grid = problem.observations, problem.variables[0].grid
        space = observe(sets, join([one.predicted() for one in sets]))
        self._solver = Solver(_PREDICTING, space, precision="single")
        self._network, self._threads = network, problem.threads
        self._sites = Sites.at_places(self._grid, network.places)
        self._order = network.order(self._sites, own_radii=False)

    def __len__(self) -> int:
        return len(self._order)

    @property
    def members(self) -> int:
        return self._solver.members

    @cached_property
    def radii(self) -> Array:
        """Powers of `STEP`, from where observations begin to see each other until all do."""
        if not len(self._order):
            return np.empty(0)
        extent = np.ptp(self._sites.positions, axis=0).clip(max=np.divide(self._sites.periods, 2))
        if not (diameter := self._sites.unit * float(np.linalg.norm(extent))):
            return np.empty(0)
        shortest = max(min(usual_spacing(self._grid), diameter), 1e-6 * diameter)
        first, last = (math.ceil(math.log(one, STEP)) for one in (shortest, 3 * diameter))
        radii, sample = STEP ** np.arange(first, last + 1.0), self._sample(_MOST_COUNTED, 0, 1)
        alone = self._counts(1e-7 * diameter, sample)
        self.coverage = min(
            1.0, len(self) * float(np.mean(1 / alone.clip(min=1))) / self._grid.size
        )
        while len(radii) > 1 and 2 * np.mean(self._counts(radii[0], sample) > alone) < 1:
            radii = radii[1:]
        return radii

    def score(self, radius: float) -> float:
        """The analysis's mean square error in observation variances, plus 1."""
        between, at, _ = self.trials([radius], _MOST_SCORED, 0)
        return float(np.mean(between + self.coverage * (at - between)))

    def trials(self, radii: Sequence[float], most: int, offset: int) -> tuple[Array, Array, Array]:
        """Squared misfits without and with an observation, `(radii, sample)`; the others' number.

        The second is to fresh data, by Stein's estimate. `offset` shifts the sample.
        """
        sample, space = self._sample(most, offset, _RUN), self._solver.space
        rows, sites = space.deviations[sample].T, np.arange(len(sample))
        levels = NO_LEVEL if self._network.levels is None else self._network.levels[sample]
        places, counted = self._sites.take(sample), sites[:: 1 + len(sample) // _MOST_COUNTED]
        (squares, left), others = np.empty((2, len(radii), len(sample))), np.empty(len(radii))
        for number, radius in enumerate(radii):
            reach, analysed = self._reach(radius, places), rows.copy()
            reach.leave_out(sample)
            self._solver.solve(reach, sites, [levels], None, InPlace([[analysed]]), self._threads)
            misfit = space.innovations[sample, 0] - analysed.sum(axis=0) / len(rows)
            squares[number] = (len(rows) - 1) * misfit**2
            left[number] = np.einsum("kj,kj->j", rows, analysed).clip(min=0)
            others[number] = count_neighbours(reach, counted.copy()).sum() / len(counted)
        return squares, squares / (1 + left) ** 2 + 2 * left / (1 + left), others

    def best(self) -> float:
        if not len(self.radii):
            raise InputError(
                "radius='auto' compares observations at different places, but these all lie at "
                "one; give a radius",
                argument="radius",
            )
        scores, sample = [], self._sample(_MOST_COUNTED, 0, 1)
        cheap = _CHEAP_OBSERVATIONS_PER_MEMBER * self._solver.members
        for radius in self.radii:
            scores.append(self.score(radius))
            beyond = len(scores) - 1 - int(np.argmin(scores))
            if beyond >= _PATIENCE and self._counts(radius, sample).mean() > cheap:
                break
        return float(self.radii[np.argmin(scores)])

    def _reach(self, radius: float, sites: Sites) -> Reach:
        return replace(self._network, radius=float(radius)).reach(sites)

    def _counts(self, radius: float, sample: Array) -> Array:
        reach = self._reach(radius, self._sites.take(sample))
        return count_neighbours(reach, np.arange(len(sample)))

    def _sample(self, most: int, offset: int, run: int) -> Array:
        """At most this many observations, in runs that are spread evenly over the network."""
        count, run = len(self._order), min(run, most)
        if count <= most:
            return self._order
        runs = most // run
        # Steps of the golden ratio leave the smallest gaps between the samples of all cycles.
        shift = offset * (math.sqrt(5) - 1) / 2 % 1
        starts = ((np.arange(runs) + shift) * count / runs).astype(np.int64)
        return self._order[np.add.outer(starts, np.arange(run)).ravel() % count]
