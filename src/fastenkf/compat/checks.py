"""Reads the plain arrays that the other packages' interfaces take."""

from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_floats, first_index
from fastenkf._support.errors import InputError


def read_finite(name: str, given: Any, *shape: int | None, dtype: Any = np.float64) -> Array:
    """`given` as finite floats of `shape`, in which None stands for any length."""
    array = as_floats(name, given, dtype)
    if array.shape != shape:
        check_shape(name, array, *shape)
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite at index {first_index(~np.isfinite(array))}")
    return array


def check_shape(name: str, array: Array, *shape: int | None) -> None:
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        expected = str(shape).replace("None", "any")
        raise InputError(f"{name} has shape {array.shape}, but must have shape {expected}")


def check_members(name: str, members: int) -> None:
    if members < 2:
        raise InputError(f"{name} must have at least 2 members, not {members}")
