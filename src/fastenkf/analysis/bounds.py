"""Limits on the analysed values."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_number


def read_bounds(bounds: Any, names: Collection[str]) -> dict[str, tuple[float, float]]:
    """The `bounds` argument as (low, high) for each variable that has any."""
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        return dict.fromkeys(names, _read_pair("bounds", bounds))
    for name in bounds:
        if name not in names:
            raise InputError(f"bounds names {name!r}, but the variables are {list(names)}")
    return {name: _read_pair(f"bounds[{name!r}]", pair) for name, pair in bounds.items()}


def clip(values: Array, low: float, high: float) -> None:
    """Clip in place. The bounds are rounded inwards, so that they hold in float32 too."""
    with np.errstate(over="ignore"):
        floor, ceiling = ends = np.array([low, high]).astype(values.dtype)
    inwards = np.nextafter(ends, ends[::-1])
    floor = inwards[0] if float(floor) < low else floor
    ceiling = inwards[1] if float(ceiling) > high else ceiling
    np.clip(values, floor, ceiling, out=values)


def _read_pair(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(f"{name} must be (low, high), not {pair!r}") from None
    low = -np.inf if low is None else check_number(f"the low end of {name}", low)
    high = np.inf if high is None else check_number(f"the high end of {name}", high)
    if low > high or low == np.inf or high == -np.inf:
        raise InputError(f"{name} leaves no value possible: low is {low} and high is {high}")
    return low, high
