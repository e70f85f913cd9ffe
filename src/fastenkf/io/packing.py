"""Values as NetCDF stores them: scaled integers, rounded floats, fill values and valid ranges."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.io import packing_attributes as read

Bounds: TypeAlias = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Packing:
    """The CF rule `value = stored * scale + offset`, with what counts as missing."""

    stored: np.dtype[Any]  # native; unsigned where the file says so in an attribute
    scale: float
    offset: float
    fills: Array  # of the stored type
    low: float  # of valid stored values
    high: float
    step: float = 0.0  # stored values are multiples of it
    slack: float = 0.0  # the share by which the NetCDF library may round them
    is_single: bool = False  # whether other readers unpack in single precision

    @classmethod
    def of(cls, dtype: np.dtype[Any], attrs: Mapping[Any, Any]) -> Packing:
        declared = stored = np.dtype(dtype).newbyteorder("=")
        if declared.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            stored = np.dtype(f"u{declared.itemsize}")
        scale, offset = (
            read.number_of(attrs, "scale_factor", 1.0),
            read.number_of(attrs, "add_offset", 0.0),
        )
        with np.errstate(all="ignore"):
            fills = read.fill_values(attrs, declared, stored, scale, offset)
            low, high = read.valid_range(attrs, declared, stored, scale, offset)
        step, slack = read.rounding(attrs) if stored.kind == "f" else (1.0, 0.0)
        given = [read.numbers_of(attrs, key) for key in ("scale_factor", "add_offset")]
        is_single = any(one.dtype == np.float32 for one in given)
        return cls(stored, scale, offset, fills, low, high, step, slack, is_single)

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1.0, 0.0)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The smallest float that holds the values well within a step of the packing."""
        if self.stored.kind == "f":
            return np.promote_types(self.stored, np.float32)
        steps = 256.0**self.stored.itemsize + abs(self.offset / self.scale)
        fits = steps < 2**19 and 1e-30 < abs(self.scale) < 1e30
        return np.dtype(np.float32 if fits else np.float64)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the stored numbers are the values, but for exact fill values."""
        is_exact = not (self.is_scaled or self.step or self.slack)
        return is_exact and not self._has_range and self.stored == self.dtype

    def unpack(self, raw: Array, out: Array | None = None) -> Array:
        """The values, with NaN where they are missing."""
        raw = self._native(raw)
        with np.errstate(all="ignore"):
            scaled = raw.astype(np.float64) * self.scale + self.offset if self.is_scaled else raw
            values = np.empty(raw.shape, self.dtype) if out is None else out
            values[...] = scaled.astype(self.dtype, copy=False)
            missing = self._is_fill(raw)
        if self._has_range:
            # An infinity is an error for the analysis to report, not a gap.
            missing |= ((raw < self.low) | (raw > self.high)) & ~np.isinf(raw)
        np.copyto(values, np.nan, where=missing)
        return values

    def repack(self, raw: Array, values: Array, bounds: Bounds | None = None) -> tuple[Array, int]:
        """`raw` with the values that have changed, and how many of those did not fit its range.

        Those are stored as the nearest valid value. No value becomes a fill value, and rounding
        takes none beyond `bounds`.
        """
        low, high = self._free(self.low, 1), self._free(self.high, -1)
        inner = self._within(bounds or (None, None), low, high)
        if (packed := self._rounded(raw, values, *inner)) is not None:
            return packed.view(raw.dtype.newbyteorder("=")), 0
        packed = self._native(raw).copy()
        with np.errstate(all="ignore"):
            changed = (values != self.unpack(raw)) & ~np.isnan(values)
            if inner != (low, high):
                changed |= ((packed < inner[0]) | (packed > inner[1])) & ~np.isnan(values)
            exact = (values[changed].astype(np.float64) - self.offset) / self.scale
            nearest = np.rint(exact / self.step) * self.step if self.step else exact
            clipped = int(np.count_nonzero((nearest < low) | (nearest > high)))
            new = np.clip(nearest, *inner).astype(self.stored)
            for fill in self.fills.tolist() if self._is_fill(new).any() else ():
                hit = self._is_near(new, fill)
                up, down = self._free(fill, 1), self._free(fill, -1)
                goes_up = ((exact[hit] > fill) & (up <= inner[1])) | (down < inner[0])
                # One step beyond a 64-bit range fits no array, so it is clipped first.
                above, below = (self.stored.type(min(max(one, low), high)) for one in (up, down))
                new[hit] = np.where(goes_up, above, below)
            if self.stored.kind == "f" and (self.step or self.slack):
                # Other readers know a fill value only if it is exact.
                for fill in self.fills.tolist()[::-1]:
                    packed[self._is_near(packed, fill)] = fill
        packed[changed] = new
        return packed.view(raw.dtype.newbyteorder("=")), clipped

    def _rounded(self, raw: Array, values: Array, low: float, high: float) -> Array | None:
        """The quick way for integers, if all values land from `low` to `high` and on no fill."""
        if self.stored.kind == "f" or self.stored.itemsize > 4:
            return None
        with np.errstate(all="ignore"):
            nearest = np.subtract(values, self.offset, dtype=np.float64)
            np.rint(np.divide(nearest, self.scale, out=nearest), out=nearest)
            least = np.fmin.reduce(nearest, axis=None, initial=high)
            most = np.fmax.reduce(nearest, axis=None, initial=low)
            fills = self.fills[(least <= self.fills) & (self.fills <= most)]
            if least < low or most > high or any((nearest == fill).any() for fill in fills):
                return None
            return np.where(np.isnan(values), self._native(raw), nearest.astype(self.stored))

    @cached_property
    def _has_range(self) -> bool:
        return (self.low, self.high) != read.type_limits(self.stored)

    def _native(self, raw: Array) -> Array:
        return np.asarray(raw, raw.dtype.newbyteorder("=")).view(self.stored)

    def _is_fill(self, raw: Array) -> Array:
        found = np.zeros(raw.shape, bool)
        for fill in self.fills.tolist():
            found |= self._is_near(raw, fill)
        return found

    def _is_near(self, raw: Array, fill: float) -> Array:
        """Whether these are the fill value, which the writer of a rounded file has rounded too."""
        found = raw == self.stored.type(fill)
        if self.stored.kind == "f" and self.step:
            found |= raw == self.stored.type(np.rint(fill / self.step) * self.step)
        if self.slack:
            found |= np.abs(raw - fill) <= self.slack * abs(fill)
        return found

    def _next(self, start: float, direction: int) -> float:
        """The neighbouring stored value, which may lie beyond the stored type."""
        beyond = start + direction * max(self.step, 2 * self.slack * abs(start))
        kind = self.stored.type if self.stored.kind == "f" else np.float64
        with np.errstate(over="ignore"):
            if kind(beyond) == kind(start):
                beyond = np.nextafter(kind(start), kind(direction * np.inf))
            return float(kind(beyond))

    def _free(self, start: float, direction: int) -> float:
        """The first stored value from `start`, going up or down, that is not a fill value."""
        least, most = read.type_limits(self.stored)
        with np.errstate(all="ignore"):
            for _ in range(2 * len(self.fills)):
                if not least <= start <= most or not self._is_fill(np.array([start], self.stored)):
                    break
                start = self._next(start, direction)
        return start

    def _within(self, bounds: Bounds, low: float, high: float) -> tuple[float, float]:
        """The stored values from `low` to `high` that every reader finds within `bounds`."""
        ends = [low, high]
        for bound, inward in zip(bounds, (1, -1), strict=True):
            if bound is None or not math.isfinite(end := (bound - self.offset) / self.scale):
                continue
            direction = inward if self.scale > 0 else -inward
            end += direction * self.slack * abs(end)
            end = float(np.rint(end / self.step)) * self.step if self.step else end
            if not low <= end <= high:
                continue
            for _ in range(4):
                if all((one - bound) * inward >= 0 for one in self._readings(end)):
                    break
                end = self._next(end, direction)
            ends[direction < 0] = min(max(end, low), high)
        inner = self._free(ends[0], 1), self._free(ends[1], -1)
        return inner if inner[0] <= inner[1] else (low, high)

    def _readings(self, stored: float) -> list[float]:
        if self.stored.kind == "f" and not (self.is_scaled or self.step):
            return []  # the analysis has kept to the bounds in this very type
        stored = float(self.stored.type(stored)) if self.stored.kind == "f" else stored
        with np.errstate(all="ignore"):
            single = np.float32(stored) * np.float32(self.scale) + np.float32(self.offset)
        return [stored * self.scale + self.offset, *[float(single)] * self.is_single]
