"""The numbers that stand for a missing value although a file does not declare them."""

import re
from collections.abc import Sequence

import numpy as np

from fastenkf._support.arrays import Array

_MARKERS = (
    -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -888888, -32767, -32768,
)  # fmt: skip
_HUGE = 0.999e20  # fill values such as 1e20 and 9.97e36
_HUGE_FILLS = (1e20, -1e20, 9.999e20, 1e30, -1e30, -1e34, 1e35, 1e36, 1e37, -9.99e8, -9.99e33)


def without_markers(numbers: Array, more: Sequence[str]) -> Array:
    """`numbers` with NaN for the usual marks of a missing value, and for those in `more`."""
    dotted = [mark.replace(",", ".") for mark in more]
    given = [float(one) for one in dotted if re.fullmatch(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", one)]
    # In single precision, in which many files hold them.
    with np.errstate(over="ignore"):
        marked = np.isin(numbers.astype(np.float32), np.array([*_MARKERS, *given], np.float32))
    return np.where(marked | ((np.abs(numbers) > _HUGE) & np.isfinite(numbers)), np.nan, numbers)


def is_fill(numbers: Array) -> Array:
    """Which are usual marks of a missing value. A model's true values may be huge, so few count."""
    with np.errstate(over="ignore"):
        return np.isin(numbers.astype(np.float32), np.array(_MARKERS + _HUGE_FILLS, np.float32))
