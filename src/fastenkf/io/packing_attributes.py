"""What a variable's attributes say about its packing, in whatever type they were written."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np

from fastenkf._support.arrays import Array

# The NetCDF library rounds what is written to this many digits or bits.
_BITS_PER_UNIT = {
    "_QuantizeBitGroomNumberOfSignificantDigits": math.log2(10),
    "_QuantizeGranularBitRoundNumberOfSignificantDigits": math.log2(10),
    "_QuantizeBitRoundNumberOfSignificantBits": 1.0,
}
ATTRIBUTES = (
    "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "valid_range",
    "valid_min", "valid_max", "least_significant_digit", *_BITS_PER_UNIT,
)  # fmt: skip


def fill_values(
    attrs: Mapping[Any, Any], declared: np.dtype[Any], stored: np.dtype[Any], scale: float,
    offset: float,
) -> Array:  # fmt: skip
    """Tools that pack or convert a variable often leave its fill value in the former type."""
    fills: list[Any] = []
    for key in ("_FillValue", "missing_value"):
        given = _stored_numbers(attrs, key, declared, stored)
        numbers = given.tolist()
        if stored.kind == "f":
            if given.dtype.itemsize != stored.itemsize:
                numbers += [float(str(one)) for one in given]
            fills += numbers
        else:
            if given.dtype.kind == "f":
                meant = [(one - offset) / scale for one in numbers if abs(one) >= 99]
                numbers += [np.rint(one) for one in meant if abs(one - np.rint(one)) < 0.01]
            fits = range(np.iinfo(stored).min, np.iinfo(stored).max + 1)
            fills += [int(one) for one in numbers if one % 1 == 0 and int(one) in fits]
        if key == "_FillValue" and not fills and stored == declared and stored.itemsize > 1:
            fills += [netCDF4.default_fillvals.get(stored.str[1:], math.nan)]
    marks = np.array(list(dict.fromkeys(fills)), stored)
    return marks[~np.isnan(marks)]


def valid_range(
    attrs: Mapping[Any, Any], declared: np.dtype[Any], stored: np.dtype[Any], scale: float,
    offset: float,
) -> tuple[float, float]:  # fmt: skip
    least, most = type_limits(stored)
    valid, are_values = [-math.inf, math.inf], False
    for key, ends in (("valid_range", (0, 1)), ("valid_min", (0,)), ("valid_max", (1,))):
        given = _stored_numbers(attrs, key, declared, stored)
        if len(given) == len(ends) and not np.isnan(given).any():
            are_values |= given.dtype.kind == "f" and stored.kind != "f"
            for end, limit in zip(ends, given, strict=True):
                valid[end] = float(limit)
    if valid[0] > valid[1]:
        return least, most
    # CF wants stored units. Floats for integers mean values, unless they span the integers' type.
    if are_values and not (most - least) / 2 <= valid[1] - valid[0] <= most - least:
        valid = sorted((limit - offset) / scale for limit in valid)
        valid = [valid[0] - 0.5, valid[1] + 0.5]
    if stored.kind == "f":
        valid = [float(stored.type(limit)) for limit in valid]
    else:
        valid = [float(np.ceil(valid[0])), float(np.floor(valid[1]))]
    low, high = max(least, valid[0]), min(most, valid[1])
    return (low, high) if low <= high else (least, most)


def rounding(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    """The step and the relative error to which a quantized variable of floats is stored."""
    step = slack = 0.0
    for digits in numbers_of(attrs, "least_significant_digit")[:1].tolist():
        if abs(digits) < 30:
            step = 2.0 ** -math.ceil(math.ceil(digits) * math.log2(10))
    for key, bits in _BITS_PER_UNIT.items():
        for count in numbers_of(attrs, key)[:1].tolist():
            # The first of a count of digits may be a 1, which is worth less than the others.
            slack = (1 if bits == 1 else 5) * 2.0 ** -(bits * count) if 1 <= count < 60 else 0.0
    return step, slack


def type_limits(stored: np.dtype[Any]) -> tuple[float, float]:
    if stored.kind == "f":
        return float(np.finfo(stored).min), float(np.finfo(stored).max)
    most = np.iinfo(stored).max
    # A double rounds the largest integers of eight bytes up.
    return float(np.iinfo(stored).min), float(most if most < 2**53 else np.nextafter(most, 0))


def _stored_numbers(
    attrs: Mapping[Any, Any], key: str, declared: np.dtype[Any], stored: np.dtype[Any]
) -> Array:
    """An attribute, with the negative integers of an unsigned variable as they are meant."""
    given = numbers_of(attrs, key)
    if stored != declared and given.dtype.kind == "i":
        return np.where(given < 0, given.astype(stored), given.astype(np.uint64))
    return given


def numbers_of(attrs: Mapping[Any, Any], key: str) -> Array:
    """An attribute as a vector; empty if it is absent or is text that holds no numbers."""
    given = np.ravel(attrs.get(key, []))
    try:
        return given if given.dtype.kind in "fiu" else given.astype(np.float64)
    except (ValueError, TypeError):
        return np.empty(0)


def number_of(attrs: Mapping[Any, Any], key: str, default: float) -> float:
    # Through its shortest decimal form, so that a single-precision 0.01 means 0.01.
    number = next((float(str(number)) for number in numbers_of(attrs, key)), default) or default
    return number if math.isfinite(number) else math.nan
