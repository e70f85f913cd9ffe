"""Limits on the analysed values."""

from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_number


def clip(values: Array, low: float, high: float) -> None:
    """Clip in place. The bounds are rounded inwards, so that they hold in float32 too."""
    with np.errstate(over="ignore"):
        floor, ceiling = ends = np.array([low, high]).astype(values.dtype)
    inwards = np.nextafter(ends, ends[::-1])
    floor = inwards[0] if float(floor) < low else floor
    ceiling = inwards[1] if float(ceiling) > high else ceiling
    np.clip(values, floor, ceiling, out=values)


def read_bounds(name: str, pair: Any) -> tuple[float, float] | None:
    if pair is None:
        return None
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(f"{name} must be (low, high), not {pair!r}", argument="bounds") from None
    low = -np.inf if low is None else check_number(f"the low end of {name}", low)
    high = np.inf if high is None else check_number(f"the high end of {name}", high)
    if low > high or low == np.inf or high == -np.inf:
        raise InputError(f"{name} leaves no value possible: low is {low} and high is {high}")
    return low, high
