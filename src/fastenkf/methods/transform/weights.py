"""A global update: solved once, then applied to any block of the state."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastenkf._kernels import statistics
from fastenkf._kernels import transform as kernels
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import Moments
from fastenkf.methods.transform.modes import Factors, decompose
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme

_VALUES_PER_BLOCK = 96  # whole blocks of the kernel at every vector width
_VALUES_PER_TASK = 1 << 19


@dataclass(eq=False)
class Weights:
    """The members `(N, values)` gain the product of `matrices` and their deviations."""

    matrices: tuple[Array, ...]  # (N, N); or (N, rank) and (rank, N), where that is cheaper
    centred: bool = True  # else the values are deviations already
    counts: Counter[str] = field(default_factory=Counter)
    dfs: list[float] | None = None

    @classmethod
    def of(cls, factors: Factors, rotation: Array | None = None, centred: bool = True) -> Weights:
        left, right = factors
        members, rank = left.shape
        if rotation is not None:
            identity = np.eye(members)
            left, right = (identity + left @ right) @ rotation - identity, identity
        if centred:
            # Now the result is the same for deviations from any origin.
            left = left - left.mean(axis=0)
        if rotation is None and 2 * rank < members:
            return cls((right.T, left.T), centred)
        return cls(((left @ right).T,), centred)

    def apply(
        self, forecast: Array, analysis: Array, threads: int = 1, found: Moments | None = None
    ) -> None:
        """Update `(N, values)` of either precision and order. `analysis` may be `forecast`.

        `found` receives the moments of the analysis, piece by piece while that is in the cache.
        """
        outer, *rest = (np.ascontiguousarray(matrix, forecast.dtype) for matrix in self.matrices)
        inner = rest[0] if rest else None

        def task(start: int, stop: int) -> None:
            kernels.update(outer, inner, self.centred, forecast, analysis, start, stop)
            if found is not None:
                statistics.moments(analysis, *found, start, stop)

        step = _VALUES_PER_BLOCK * (3 + _VALUES_PER_TASK // (_VALUES_PER_BLOCK * len(forecast)))
        map_ranges(task, forecast.shape[1], step, threads)

    def applied_to(self, forecast: Array) -> Array:
        analysis = np.array(forecast, order="C")
        self.apply(analysis, analysis)
        return analysis


def global_weights(
    scheme: Scheme, space: ObservationSpace, set_sizes: Sequence[int] = (), centred: bool = True
) -> Weights:
    """The update by all observations; with `set_sizes`, also each set's degrees of freedom."""
    space = space.whitened()
    counts: Counter[str] = Counter()
    dfs = None
    if scheme.is_direct:
        modes = decompose(space.deviations, space.innovations)
        factors, gain = scheme.in_modes(modes), scheme.gain(modes.eigenvalues)
        if len(set_sizes) == 1:
            dfs = [float(gain @ modes.eigenvalues)]
        elif set_sizes:
            sets = np.split(space.deviations, np.cumsum(set_sizes)[:-1])
            dfs = [float(np.square(rows @ modes.vectors).sum(axis=0) @ gain) for rows in sets]
    else:
        factors = scheme.factors(space, counts)
    # Observations of something that has no spread carry no information, so nothing is rotated.
    rotation = space.rotation if space.rotation is not None and space.deviations.any() else None
    weights = Weights.of(factors, rotation, centred)
    weights.counts, weights.dfs = counts, dfs
    return weights
