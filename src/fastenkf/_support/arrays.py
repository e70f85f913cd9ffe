"""Whatever a user calls an array, as one that the kernels can read."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastenkf._support.errors import InputError

Array: TypeAlias = NDArray[Any]

_HUGE_PAGE = 1 << 21
_STAGGER = 9 * 64


def as_numbers(name: str, given: Any) -> Array:
    """`given` as an array of real numbers, in its own dtype and with its mask if it has one."""
    array: Array
    try:
        if isinstance(given, (list, tuple)) and any(np.ma.isMaskedArray(item) for item in given):
            array = np.ma.stack(given)
        else:
            array = given if np.ma.isMaskedArray(given) else np.asarray(given)
        if array.dtype.kind == "O" and array.ndim:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        kind = array.dtype if array.ndim else type(given).__name__
        raise InputError(f"{name} must hold real numbers, not {kind}")
    return array


def float_dtype(array: Array) -> np.dtype[Any]:
    """Native float32 for single precision, else native float64."""
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return np.dtype(np.float32 if single else np.float64)


def as_floats(name: str, given: Any, dtype: Any = None) -> Array:
    """`given` as contiguous native floats, with NaN where masked. Copies only if it must."""
    array = as_numbers(name, given)
    dtype = dtype or float_dtype(array)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(dtype, copy=False), np.nan)
    array = np.asarray(array, dtype=dtype, order="C")
    return array if array.flags.aligned else array.copy()


def first_index(where: Array) -> tuple[int, ...]:
    """The index of the first true entry, for an error message."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(where), where.shape))


def empty_aligned(shape: tuple[int, ...], dtype: Any, *, staggered: bool = False) -> Array:
    """An empty array that starts on a cache line or a huge page, as far as its size warrants.

    Then no vector straddles two lines, and no part of it is faulted in by small pages. A
    `staggered` one starts a few lines into its page, so as not to share cache sets with the others.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 1 << 16:
        return np.empty(shape, dtype)
    boundary = _HUGE_PAGE if size >= 2 * _HUGE_PAGE else 64  # NumPy asks for none below that
    shift = _STAGGER if staggered else 0
    boundary = max(boundary, 4096) if staggered else boundary
    block = np.empty(size + boundary + shift, np.uint8)
    return np.ndarray(shape, dtype, block, -block.ctypes.data % boundary + shift)
