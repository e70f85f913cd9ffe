"""Local updates that the kernel does not make, solved as stacks of dense problems."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fastenkf._kernels.local import Reach
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.localization.neighbours import count_neighbours, list_neighbours
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme

_VALUES_PER_STACK = 1 << 16


@dataclass(frozen=True, eq=False)
class Stacks:
    """The arguments of `local.update_sites`."""

    scheme: Scheme
    space: ObservationSpace
    reach: Reach
    layers: list[Array]
    points: Array | None
    point_starts: Array | None
    centred: bool

    def update(self, sites: Array, threads: int) -> Counter[str]:
        lengths = count_neighbours(self.reach, sites)
        # A stack is padded to its longest list, so lists of like length go together.
        order = np.argsort(lengths, kind="stable")[np.count_nonzero(lengths == 0) :]
        members, longest = self.space.deviations.shape[1], int(lengths.max(initial=0))
        correlated = 0 if self.space.correlations is None else longest
        values = (members + len(self.layers) + correlated) * (members + longest)

        def task(start: int, stop: int) -> Counter[str]:
            return self._update_stack(sites[order[start:stop]], lengths[order[stop - 1]])

        counts: Counter[str] = Counter()
        for found in map_ranges(task, len(order), 1 + _VALUES_PER_STACK // values, threads):
            counts.update(found)
        return counts

    def _update_stack(self, sites: Array, longest: int) -> Counter[str]:
        counts: Counter[str] = Counter()
        _, index, weights = list_neighbours(self.reach, sites, longest)
        problems = self.space.take(index, weights).whitened()
        left, right = self.scheme.factors(problems, counts)
        starts = self.point_starts
        first = sites if starts is None else starts[sites]
        sizes = 1 if starts is None else starts[sites + 1] - first
        sizes = sizes * problems.deviations.any(axis=(1, 2))
        for slot in range(sizes.max()):
            has = slice(None) if sizes.min() > slot else sizes > slot
            at = first[has] + slot
            self._apply(left[has], right[has], at if self.points is None else self.points[at])
        return counts

    def _apply(self, left: Array, right: Array, points: Array) -> None:
        """Update each of `points` by its own factors."""
        values = np.stack([layer[:, points].T for layer in self.layers], axis=1, dtype=np.float64)
        deviations = values
        if self.centred:
            deviations = values - values[..., :1]
            deviations -= deviations.mean(axis=-1, keepdims=True)
        change = deviations @ left @ right
        if self.space.rotation is not None:
            change = (deviations + change) @ self.space.rotation - deviations
        values += change
        for number, layer in enumerate(self.layers):
            layer[:, points] = values[:, number].T
