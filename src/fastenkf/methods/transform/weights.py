"""A global update: solved once, then applied to any block of the state."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastenkf.arrays import Array
from fastenkf.methods.transform.modes import Factors, decompose
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme
from fastenkf.parallel import map_ranges

_VALUES_PER_BLOCK = 1 << 16
_BLOCKS_PER_TASK = 16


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

    def apply(self, forecast: Array, analysis: Array, threads: int = 1) -> None:
        """Update `(N, values)` of either precision. `analysis` may be `forecast`."""
        matrices = [matrix.astype(forecast.dtype, copy=False) for matrix in self.matrices[::-1]]
        members, size = forecast.shape
        width = max(256, _VALUES_PER_BLOCK // members)

        def update(start: int, stop: int) -> None:
            # Reused, since fresh temporaries of this size can cost a page fault per page.
            scratch = np.empty((2, members * min(width, stop - start)), forecast.dtype)
            for at in range(start, stop, width):
                columns = slice(at, min(at + width, stop))
                block = change = forecast[:, columns]
                spare, other = scratch[:, : block.size].reshape(2, members, -1)
                if self.centred:
                    # Measured from a member, a large mean costs no accuracy and a constant stays.
                    change = np.subtract(block, block[0], out=other)
                for matrix in matrices:
                    change = np.matmul(matrix, change, out=spare[: len(matrix)])
                    spare, other = other, spare
                np.add(block, change, out=analysis[:, columns])

        map_ranges(update, size, _BLOCKS_PER_TASK * width, threads)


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
