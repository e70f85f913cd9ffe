"""What the spectral filter needs of an orthonormal basis."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from fastenkf._kernels import bases as kernels
from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.parallel import map_ranges

# Small fields are transformed in batches of about this many values, to spread the call's cost.
_VALUES_PER_TASK = 1 << 16


class Basis(ABC):
    """An orthonormal map from the `size` values of a field to as many real coefficients.

    Fields and coefficients are the rows of `(count, size)` arrays. Coefficients are in whichever
    order is fastest. A *mode array* holds one factor per mode in that order, such as a variance.
    """

    # How many modes are complex, taking two coefficients each; −1 in a real basis.
    pairs = -1

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.size = math.prod(shape)

    @cached_property
    def batch(self) -> int:
        """How many fields make one task."""
        return max(_VALUES_PER_TASK // self.size, self._fewest_fields())

    def _fewest_fields(self) -> int:
        return 1

    def forward(
        self, values: Array, out: Array, mean: Array | None = None, threads: int = 1
    ) -> None:
        """Write the coefficients of `values` − `mean` to `out`, which may be `values`.

        `mean` is first rounded to the precision of `out`, here and in `inverse`.
        """
        self._in_tasks(values, out, mean, threads)

    def inverse(self, fields: Array, mean: Array | None = None, threads: int = 1) -> None:
        """Turn coefficients into values plus `mean`, in place."""
        self._in_tasks(None, fields, mean, threads)

    def _in_tasks(
        self, values: Array | None, fields: Array, mean: Array | None, threads: int
    ) -> None:
        """A task is a few batches, if the threads still have several each. No bit depends on it."""
        if mean is not None and mean.dtype != fields.dtype:
            mean = _rounded(mean, fields.dtype)
        count, step = len(fields), max(self.batch, 16 * _VALUES_PER_TASK // self.size)
        if threads > 1:
            step = min(step, max(self.batch, count // (4 * threads)))
        if 0 < count <= step:
            self._transform(values, fields, mean)
            return

        def task(start: int, stop: int) -> None:
            own = None if values is None else values[start:stop]
            self._transform(own, fields[start:stop], mean)

        map_ranges(task, count, step, threads)

    @abstractmethod
    def _transform(self, values: Array | None, fields: Array, mean: Array | None) -> None:
        """`forward` one batch; without `values`, `inverse` it."""

    def smooth(self, modes: Array, width: int) -> None:
        """Average a mode array over `width` neighbouring modes per axis, in place."""
        moving_average(modes.reshape(self.shape), width, periodic=False)

    def empty_modes(self, *leading: int) -> Array:
        return np.empty((*leading, self.size))

    def to_modes(self, per_mode: Array) -> Array:
        """A real array in the public layout as a mode array."""
        return self.from_public(per_mode.reshape(1, -1))[0]

    def per_coefficient(self, modes: Array) -> Array:
        """The real part of a mode array, repeated for each coefficient of a mode."""
        return modes

    def to_public(self, coefficients: Array) -> Array:
        """Rows of coefficients in the layout that users know."""
        return coefficients

    def from_public(self, coefficients: Array) -> Array:
        """The inverse of `to_public`, as a new array."""
        return coefficients.copy()


def _rounded(mean: Array, dtype: np.dtype[Any]) -> Array:
    rounded = empty_aligned(mean.shape, dtype, staggered=True)
    rounded[...] = mean
    return rounded


def moving_average(values: Array, width: int, *, periodic: bool) -> None:
    """Smooth a contiguous float64 array along every axis, in place."""
    for axis, length in enumerate(values.shape):
        if length > 1 and width > 1:
            lines = values.reshape(math.prod(values.shape[:axis]), length, -1)
            kernels.moving_average(lines, width, periodic)
