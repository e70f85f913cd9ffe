"""Solves the problems of many sites, each in the cheapest way that is accurate for it.

Single precision comes first if it is allowed, then double, then the singular values of S.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastenkf._kernels.local import PENDING, SOLVED, Layers, Packed, Reach, Solves, Strata
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.localization.neighbours import count_neighbours
from fastenkf.methods.transform.modes import Factors
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme
from fastenkf.methods.transform.stacks import solve_stacks

_WORK_PER_TASK = 1 << 21
_SITES_PER_TILE = 32
_MOST_TILES_PER_TASK = 32
# With correlated errors the kernel's cost is cubic in both the members and the observations at a
# site. Beyond this many of either, LAPACK is faster.
_MOST_CORRELATED = 300
# Products of such values stay far from the end of single precision's range.
_LARGEST_SINGLE = 1e12


class InPlace(NamedTuple):
    """Layers `(members, points)` that are updated as their sites are solved.

    Site i is point i; or `points[i]`; or the batch `points[point_starts[i]:point_starts[i + 1]]`.
    """

    layers: list[list[Array]]  # per stratum
    points: Array | None = None
    point_starts: Array | None = None


class Matrices(NamedTuple):
    """Receives a matrix W per solve: the members gain W times their deviations."""

    matrices: Array  # (count, N, N), of either precision
    slots: Array  # (strata, sites): where each goes


@dataclass(frozen=True, eq=False)
class Solver:
    scheme: Scheme
    space: ObservationSpace
    centred: bool = True  # else the values are deviations already
    precision: str = "double"
    _packed: dict[Any, Packed | None] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_packed": {}}

    @property
    def members(self) -> int:
        return int(self.space.deviations.shape[1])

    def solve(
        self, reach: Reach, sites: Array, levels: list[Array], wanted: Array | None,
        target: InPlace | Matrices, threads: int,
    ) -> tuple[Array, Counter[str]]:  # fmt: skip
        """Solve at `sites` of `reach`, for the strata at `levels`, where `(strata, sites)` wanted.

        Returns where that gave an update, and what it took.
        """
        shape, counts = (len(levels), len(sites)), Counter[str]()
        outcome = np.full(shape, PENDING, np.uint8)
        if wanted is not None:
            outcome *= wanted
        if self._suits_kernel(reach, sites):
            left = np.count_nonzero(outcome)
            for dtype, harder in self._precisions():
                if left:
                    self._run_kernel(dtype, reach, sites, levels, outcome, target, threads)
                    left = np.count_nonzero(outcome == PENDING)
                if left:
                    counts[harder] = int(left)
            if not left:
                return outcome == SOLVED, counts
        for number, own in enumerate(outcome):
            items = np.flatnonzero(own == PENDING)
            deliver = partial(self._deliver, target, number, sites, own, items)
            rows = len(target.layers[number]) if isinstance(target, InPlace) else self.members
            problems = self.scheme, self.space, reach, sites[items], Strata([levels[number]])
            counts.update(solve_stacks(*problems, deliver, rows, threads))
        return outcome == SOLVED, counts

    def as_matrices(self, factors: Factors) -> Array:
        """The W of each update, rotation included."""
        change, rotation = factors.left @ factors.right, self.space.rotation
        if rotation is not None:
            change = change @ rotation + (rotation - np.eye(self.members))
        if self.centred:
            change = change - change.mean(axis=-2, keepdims=True)
        return change.swapaxes(-1, -2)

    def _precisions(self) -> list[tuple[Any, str]]:
        """Each type to solve in, and the name under which the solves it leaves are counted."""
        double = [(np.float64, "ill_conditioned")]
        if self.precision == "double" or self.space.correlations is not None:
            return double
        return [(np.float32, "needed_double"), *double]

    def _pack(self, dtype: Any) -> Packed | None:
        """None if the observations are too large for the type."""
        if dtype not in self._packed:
            space, packed = self.space, None
            rows = space.deviations, space.innovations
            if dtype is np.float64 or all(max(a.max(), -a.min()) < _LARGEST_SINGLE for a in rows):
                errors = space.correlations, space.correlation_rows
                packed = Packed(*rows, *errors, space.rotation, self.centred, dtype)
            self._packed[dtype] = packed
        return self._packed[dtype]

    def _suits_kernel(self, reach: Reach, sites: Array) -> bool:
        if not self.scheme.is_direct or self.space.correlations is None:
            return self.scheme.is_direct
        longest = count_neighbours(reach, sites).max(initial=0)
        return bool(max(longest, self.members) <= _MOST_CORRELATED)

    def _run_kernel(
        self, dtype: Any, reach: Reach, sites: Array, levels: list[Array], outcome: Array,
        target: InPlace | Matrices, threads: int,
    ) -> None:  # fmt: skip
        if (packed := self._pack(dtype)) is None:
            return
        # Only what is pending takes up lanes.
        pending = (outcome == PENDING).any(axis=0)
        items: Any = slice(None) if pending.all() else np.flatnonzero(pending)
        own = np.ascontiguousarray((outcome[:, items] == PENDING).view(np.uint8) * PENDING)
        before, sites = own == PENDING, sites[items]
        if isinstance(target, InPlace):
            depths = [len(layers) for layers in target.layers]
            rules, strata = self.scheme.rules(dtype, dtype), Strata(levels, depths)
            solves = Solves(packed, rules, reach, sites, strata, own)
            layers = Layers(layer for layers in target.layers for layer in layers)
            solves.into_layers(layers, target.points, target.point_starts)
            passes = len(levels) + sum(depths) // 6
        else:
            rules = self.scheme.rules(dtype, target.matrices.dtype.type)
            solves = Solves(packed, rules, reach, sites, Strata(levels), own)
            solves.into_matrices(target.matrices, np.ascontiguousarray(target.slots[:, items]))
            passes = 2 * len(levels)
        work = _SITES_PER_TILE * self.members * (self.members + 50) * passes
        tiles = min(math.ceil(_WORK_PER_TASK / work), _MOST_TILES_PER_TASK)
        map_ranges(solves, len(sites), tiles * _SITES_PER_TILE, threads)
        outcome[:, items] = np.where(before, own, outcome[:, items])

    def _deliver(
        self, target: InPlace | Matrices, stratum: int, sites: Array, outcome: Array, items: Array,
        places: Array, factors: Factors,
    ) -> None:  # fmt: skip
        items = items[places]
        outcome[items] = SOLVED
        if isinstance(target, Matrices):
            target.matrices[target.slots[stratum, items]] = self.as_matrices(factors)
            return
        first, sizes = sites[items], np.ones(len(items), np.int64)
        if (starts := target.point_starts) is not None:
            first, sizes = starts[first], starts[first + 1] - starts[first]
        for slot in range(sizes.max(initial=0)):
            has = slice(None) if sizes.min() > slot else sizes > slot
            at = first[has] + slot
            points = at if target.points is None else target.points[at]
            self._apply(factors.left[has], factors.right[has], target.layers[stratum], points)

    def _apply(self, left: Array, right: Array, layers: list[Array], points: Array) -> None:
        """Update each of `points` by its own factors."""
        values = np.stack([layer[:, points].T for layer in layers], axis=1, dtype=np.float64)
        deviations = values
        if self.centred:
            deviations = values - values[..., :1]
            deviations -= deviations.mean(axis=-1, keepdims=True)
        change = deviations @ left @ right
        if self.space.rotation is not None:
            change = (deviations + change) @ self.space.rotation - deviations
        values += change
        for number, layer in enumerate(layers):
            layer[:, points] = values[:, number].T
