"""A transform filter's observation space, in pieces.

The stations' piece is made by the caller. A field has a piece for each region, which is made where
the region's block is, with the draws that the whole field would have had there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import Moments, draw_key, normals
from fastenkf.analysis.distributed.blocks import Region, compact
from fastenkf.analysis.distributed.graph import Key
from fastenkf.analysis.distributed.moments import Summary
from fastenkf.analysis.distributed.update import Plan, inflated
from fastenkf.grid import Grid
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.state import Variable
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.observations.operators import Opaque, Selection

# Draws are made in aligned stretches of this length, of which a piece takes what it needs.
_STRETCH = 4096


@sizeof.register(ObservationSpace)
def _space_bytes(space: ObservationSpace) -> int:
    """Lets a worker know when to spill."""
    return sum(array.nbytes for array in vars(space).values() if array is not None)


@dataclass(eq=False)
class _FieldPart(Observed):
    rows: Any = None  # places among the field's usable observations, rising
    key: Array | None = None  # of the field's draws

    def draw_errors(self, members: int, rng: np.random.Generator, *, center: bool) -> Array:
        if self.key is None:
            self.key = draw_key(rng)
        white = np.empty((members, len(self.rows)))
        starts, firsts = np.unique(self.rows - self.rows % _STRETCH, return_index=True)
        for start, first, stop in zip(starts, firsts, [*firsts[1:], None], strict=True):
            at = self.rows[first:stop] - start
            white[:, first:stop] = normals(self.key, members, at[-1] + 1, start=start)[:, at]
        if center:
            white -= white.mean(axis=0)
        white *= np.sqrt(self.variance)
        return white


class Share(NamedTuple):
    """The observations of one field in one region."""

    at: slice | Array  # in the region's flattened (layers, points)
    rows: slice | Array
    numbers: slice | Array  # among all observations as given
    values: Array
    variance: Array  # one for each, or one for all
    key: Array | None


class Spaces:
    """Makes every draw that the filter makes in memory, in the same order."""

    def __init__(self, plan: Plan, method: TransformMethod) -> None:
        self._plan, problem = plan, plan.problem
        # One observation stands in for each field, and records the key of its draws.
        self._sets = sets = [
            _first_of(one, problem.members) if isinstance(one.operator, Selection) else one
            for one in problem.observations
        ]
        given = problem.observations_given
        self._whole = method._prepare(Problem(problem.variables, sets, problem.rng, 1, {}, given))
        self._set_of = np.repeat(np.arange(len(sets)), [len(one.values) for one in sets])
        self.rotation = self._whole.rotation
        self.fields = [k for k, one in enumerate(sets) if isinstance(one, _FieldPart)]
        self.others = [k for k in range(len(sets)) if k not in self.fields]
        self.method = plan.graph.put(method)
        self.grids = {grid: plan.graph.put(grid) for grid in {v.grid for v in problem.variables}}

    def of_sets(self, numbers: Sequence[int]) -> ObservationSpace:
        """The space of some sets that are not fields."""
        return self._whole.take(np.flatnonzero(np.isin(self._set_of, numbers)))

    def shares(self, number: int) -> Iterator[tuple[Region, Share]]:
        one, probe = self._plan.problem.observations[number], self._sets[number]
        assert isinstance(probe, _FieldPart)
        numbers, uniform = one.numbers(), one.variance.strides == (0,)
        field = one.selection
        for region, which, at in self._plan.blocks.split(field.variable, field.indices()):
            rows = compact(which)
            variance = one.variance[:1] if uniform else one.variance[rows]
            places = compact(at), rows, compact(numbers[rows])
            yield region, Share(*places, one.values[rows], variance, probe.key)

    def add_piece(self, region: Region, shares: Sequence[Share]) -> Key:
        plan = self._plan
        grid = self.grids[plan.problem.variables[region.variable].grid]
        return plan.graph.add(
            _observe, plan.blocks.key(region), plan.summaries[region], self.method, grid,
            region=region, shares=shares, factor=plan.settings.factor,
            given=plan.problem.observations_given,
        )  # fmt: skip


def expanded(index: slice | Array) -> Array:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def concatenate(spaces: Sequence[ObservationSpace], rotation: Array | None) -> ObservationSpace:
    """One space. Those of the pieces that have correlations must have the same ones."""

    def join(name: str) -> Any:
        arrays = [getattr(space, name) for space in spaces]
        return arrays[0] if len(arrays) == 1 or arrays[0] is None else np.concatenate(arrays)

    whole = ObservationSpace(
        join("deviations"), join("innovations"), join("perturbed"), rotation,
        places=join("places"), levels=join("levels"),
    )  # fmt: skip
    for space in spaces:
        if space.correlations is not None:
            whole.correlations = space.correlations
    if whole.correlations is not None:
        rows = [
            np.full(len(s), -1) if s.correlations is None else s.correlation_rows for s in spaces
        ]
        whole.correlation_rows = np.concatenate(rows)  # type: ignore[arg-type]
    return whole


def _first_of(field: Observed, members: int) -> _FieldPart:
    index = field.selection.index
    first = np.array([index.start]) if isinstance(index, slice) else index[:1]
    return _FieldPart(
        field.label, field.variables, Selection(field.selection.variable, first), np.zeros(1),
        np.ones(1), known_prediction=np.zeros((members, 1)), rows=np.zeros(1, np.int64),
    )  # fmt: skip


def _observe(
    block: Array, summary: Summary, method: TransformMethod, grid: Grid,
    *, region: Region, shares: Sequence[Share], factor: float, given: int,
) -> ObservationSpace:  # fmt: skip
    values, points = inflated(block, summary, region, factor), region.points()
    # The filter reads the grid of this variable, and its number of members.
    variable = Variable(region.name, grid, (), None, values, values, Moments(*summary[1:3]))
    parts = []
    for share in shares:
        layers, at = np.divmod(expanded(share.at), len(points))
        parts.append(
            _FieldPart(
                region.name, [], Opaque(None), share.values,
                np.broadcast_to(share.variance, len(at)), coords=grid.coordinates(points[at]),
                levels=np.full(len(at), np.nan) if region.levels is None else region.levels[layers],
                known_prediction=values.reshape(len(values), -1)[:, share.at].astype(np.float64),
                kept=expanded(share.numbers), rows=expanded(share.rows), key=share.key,
            )
        )  # fmt: skip
    # Whatever this generator adds, a rotation, is replaced by the caller's.
    return method._prepare(Problem([variable], parts, np.random.default_rng(0), 1, {}, given))
