"""Values as NetCDF stores them: scaled integers, fill values and valid ranges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np

from fastenkf._support.arrays import Array

ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
)


@dataclass(frozen=True, eq=False)
class Packing:
    """The CF rule `value = stored * scale + offset`, with what counts as missing."""

    stored: np.dtype[Any]  # native; unsigned where the file says so in an attribute
    scale: float
    offset: float
    fills: Array
    low: float  # of valid stored values
    high: float

    @classmethod
    def of(cls, dtype: np.dtype[Any], attrs: Mapping[str, Any]) -> Packing:
        declared = stored = np.dtype(dtype).newbyteorder("=")
        if declared.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            stored = np.dtype(f"u{declared.itemsize}")
        scale, offset = _number(attrs, "scale_factor", 1.0), _number(attrs, "add_offset", 0.0)

        def as_stored(given: Array) -> Array:
            return given.view(stored) if given.dtype == declared else given

        fills = [*as_stored(_numbers(attrs, "_FillValue"))]
        if not fills and stored == declared and stored.itemsize > 1:
            fills.append(netCDF4.default_fillvals[stored.str[1:]])
        fills.extend(as_stored(_numbers(attrs, "missing_value")))

        limits = np.finfo(stored) if stored.kind == "f" else np.iinfo(stored)
        valid = [float(limits.min), float(limits.max)]
        for key, ends in (("valid_range", (0, 1)), ("valid_min", (0,)), ("valid_max", (1,))):
            given = as_stored(_numbers(attrs, key))
            # CF wants these in stored units. Files that give floats for integers mean values.
            if len(given) == len(ends) and (given.dtype.kind == "f") == (stored.kind == "f"):
                for end, limit in zip(ends, given, strict=True):
                    valid[end] = float(limit)
        with np.errstate(over="ignore"):
            marks = np.array(fills, stored if stored.kind == "f" else np.float64)
        return cls(stored, scale, offset, marks[~np.isnan(marks)], *valid)

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1.0, 0.0)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest float that holds the values well within a step of the packing."""
        if self.stored.kind == "f":
            return self.stored
        steps = 256.0**self.stored.itemsize + abs(self.offset / self.scale)
        return np.dtype(np.float32 if steps < 2**19 else np.float64)

    def unpack(self, raw: Array) -> Array:
        """The values, with NaN where they are missing."""
        raw = self._native(raw)
        with np.errstate(over="ignore"):
            missing = np.isin(raw, self.fills) | (raw < self.low) | (raw > self.high)
        scaled = raw.astype(np.float64) * self.scale + self.offset if self.is_scaled else raw
        values = np.array(scaled, self.dtype)
        # An infinity is an error for the analysis to report, not a gap.
        values[missing & ~np.isinf(raw)] = np.nan
        return values

    def repack(self, raw: Array, values: Array) -> tuple[Array, int]:
        """`raw` with the values that have changed, and how many of those did not fit its range.

        Those are stored as the nearest valid value. No value becomes a fill value.
        """
        changed = (values != self.unpack(raw)) & ~np.isnan(values)
        exact = (values[changed].astype(np.float64) - self.offset) / self.scale
        nearest = exact if self.stored.kind == "f" else np.rint(exact)
        low, high = self._free(self.low, 1), self._free(self.high, -1)
        clipped = int(np.count_nonzero((nearest < low) | (nearest > high)))
        new = np.clip(nearest, low, high).astype(self.stored)
        for fill in self.fills:
            hit = new == fill
            new[hit] = np.where(exact[hit] > fill, self._free(fill, 1), self._free(fill, -1))
        packed = self._native(raw).copy()
        packed[changed] = new
        return packed.view(raw.dtype.newbyteorder("=")), clipped

    def _native(self, raw: Array) -> Array:
        return np.asarray(raw, raw.dtype.newbyteorder("=")).view(self.stored)

    def _free(self, start: float, direction: int) -> float:
        """The first stored value from `start`, going up or down, that is not a fill value."""
        while start in self.fills:
            if self.stored.kind == "f":
                start = np.nextafter(self.stored.type(start), self.stored.type(direction * np.inf))
            else:
                start += direction
        return start


def _numbers(attrs: Mapping[str, Any], key: str) -> Array:
    """An attribute as a vector; empty if it is absent or is text that holds no numbers."""
    given = np.atleast_1d(attrs.get(key, []))
    try:
        return given if given.dtype.kind in "fiu" else given.astype(np.float64)
    except ValueError:
        return np.empty(0)


def _number(attrs: Mapping[str, Any], key: str, default: float) -> float:
    # Through its shortest decimal form, so that a single-precision 0.01 means 0.01.
    return next((float(str(number)) for number in _numbers(attrs, key)), default) or default
