"""Quick passes over missing values. Arrays that are changed must be C-contiguous floats."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastenkf._kernels import gaps as kernels
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import Moments, empty_moments

MOST_FILLS = 2
_POINTS_PER_TASK = 1 << 14


def blank_fills(values: Array, fills: Array) -> tuple[Array | None, float, float]:
    """Turn fills into NaN.

    Returns the one number that stood in all gaps, or None if they differed; and the least and the
    greatest of zero and the other values.
    """
    gap = np.empty(1, values.dtype)
    alike, low, high = kernels.blank_fills(values.reshape(-1), *_pair(fills), gap)
    return gap if alike else None, low, high


def fill_gaps(values: Array, fills: Array, gap: Array) -> bool:
    """The inverse of `blank_fills`. If a value equals a fill, it changes nothing and is false."""
    return kernels.fill_gaps(values.reshape(-1), *_pair(fills), gap)


def set_masked(members: Array, masked: Array, value: float, threads: int = 1) -> None:
    assert members.flags.c_contiguous
    _over_points(kernels.set_masked, members, masked, threads, value)


def masked_are_nan(members: Array, masked: Array, threads: int = 1) -> bool:
    return all(_over_points(kernels.masked_are_nan, np.ascontiguousarray(members), masked, threads))


def zero_gaps(members: Array, threads: int = 1) -> tuple[Moments, Array | None] | None:
    """The moments and the points that are NaN in every member, which become zero, in one pass.

    If any other value is not finite, it changes nothing and returns None.
    """
    assert members.flags.c_contiguous
    flat, shape = members.reshape(len(members), -1), members.shape[1:]
    mean, variance = empty_moments((flat.shape[1],))
    masked = np.zeros(flat.shape[1], bool)
    task = partial(kernels.inspect, flat, mean, variance, masked.view(np.uint8))
    found = map_ranges(task, len(masked), _POINTS_PER_TASK, threads)
    if kernels.NOT_FINITE in found:
        set_masked(members, masked, np.nan, threads)
        return None
    moments = Moments(mean.reshape(shape), variance.reshape(shape))
    return moments, masked.reshape(shape) if kernels.SOME_MASKED in found else None


def _pair(fills: Array) -> tuple[float, float]:
    first, second = fills.tolist() + [np.nan] * (MOST_FILLS - len(fills))
    return first, second


def _over_points(
    kernel: Callable[..., Any], members: Array, masked: Array, threads: int, *more: float
) -> list[Any]:
    flat, mask = members.reshape(len(members), -1), np.ravel(masked).view(np.uint8)
    assert len(mask) == flat.shape[1]
    return map_ranges(partial(kernel, flat, mask, *more), len(mask), _POINTS_PER_TASK, threads)
