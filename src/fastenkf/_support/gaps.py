"""Quick passes over missing values. Arrays that are changed must be C-contiguous floats."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastenkf._kernels import gaps as kernels
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges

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


def _pair(fills: Array) -> tuple[float, float]:
    first, second = fills.tolist() + [np.nan] * (MOST_FILLS - len(fills))
    return first, second


def _over_points(
    kernel: Callable[..., Any], members: Array, masked: Array, threads: int, *more: float
) -> list[Any]:
    flat, mask = members.reshape(len(members), -1), np.ravel(masked).view(np.uint8)
    assert len(mask) == flat.shape[1]
    return map_ranges(partial(kernel, flat, mask, *more), len(mask), _POINTS_PER_TASK, threads)
