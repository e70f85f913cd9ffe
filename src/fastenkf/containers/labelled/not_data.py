"""Values that stand in a variable without being data: undeclared fills, land, and flags.

A placeholder is the same in every member. Among such constants, it shows by being a usual mark,
by being impossible for the variable, or by covering one side of the dataset's land mask. Any other
constant, such as a dry patch of rain, is data.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array

_MARKS = np.array(
    [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -888888, -32767, -32768,
     1e20, -1e20, 9.999e20, 1e30, -1e30, -1e34, 1e35, 1e36, 1e37, -9.99e8, -9.99e33, 9.96921e36],
    np.float32,
)  # fmt: skip
_MASK_NAME = re.compile(
    r"([tuvwf]|land|sea|ocean|ls|land_?sea|wet|water)?_?mask(_?(rho|psi|[tuvwcs]|[23]d|util))?"
    r"|lsm|x?land|land_?(sea|frac\w*)|wet(_[uvc])?|sft[lo]f|kmt|mbathy"
    r"|(land|sea)_(binary_mask|area_fraction)"
)
# Of these there may be none over a whole coast, and never less.
_AMOUNT = re.compile(r"(?<![dtg])rain|pre?cip|snow|hail|graupel|cloud|^(pr|tp|rr|prcp|prate)\b")
# In these, members agree on exactly zero only where there is no water.
_OF_THE_SEA = re.compile(
    r"sea_(water|surface)_\w*(temperature|salinity)|\b(sst|sss|tos|sos|thetao|so|salt|salinity"
    r"|votemper|vosaline|psu)\b|(ocean|sea|water)[ _](potential[ _])?temp"
)
_KELVIN = re.compile(r"k|kelvins?|deg(rees?)?[ _]?k(elvin)?")
_CELSIUS = re.compile(r"(°|deg(rees?)?[ _]?)?c(elsius)?")
_PRESSURE_OR_DENSITY = re.compile(r"[hk]?pa|mb|[md]?bar|millibars?|kg[ .]?(/m\^?3|m(\*\*|\^)?-3)")
_DEPTH = re.compile(r".*depth.*|s_rho|st_ocean|z_[tl]|nz1?")

_WITNESSES = 8  # members that must agree
_AT_ONCE = 1 << 20  # values of one member

# One member's values in a range of the first axis, as floats with NaN for what is declared missing.
MemberReader = Callable[[int, slice], Array]


@dataclass(frozen=True, eq=False)
class Placeholders:
    """The points of one variable that hold no data, and some of the values that stand there."""

    shape: tuple[int, ...]
    bits: Array  # packed along the last axis
    values: tuple[float, ...]

    def mask(self, key: Sequence[slice] = ()) -> Array:
        """True where a member, or this part of it, holds no data."""
        *outer, last = *key, *[slice(None)] * (len(self.shape) - len(key))
        unpacked = np.unpackbits(self.bits[tuple(outer)], axis=-1, count=self.shape[-1])
        return unpacked[..., last].view(bool)

    def at(self, index: Array) -> Array:
        """The mask at flat indices in a member."""
        rows, columns = np.divmod(index, self.shape[-1])
        found = self.bits.reshape(-1, self.bits.shape[-1])[rows, columns >> 3]
        return (found >> (7 - (columns & 7)) & 1).astype(bool)


def is_flag(attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable holds codes, which cannot be averaged, whatever its type."""
    return any(key in attrs for key in ("flag_values", "flag_masks", "flag_meanings"))


def land_mask_names(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that tell land from water."""

    def tells(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
        names = (str(name).lower(), str(attrs.get("standard_name", "")))
        meanings = str(attrs.get("flag_meanings", "")).lower().split()
        return any(map(_MASK_NAME.fullmatch, names)) or "land" in meanings

    variables = dataset.variables.items()
    return [n for n, v in variables if v.ndim and v.dtype.kind in "fiub" and tells(n, v.attrs)]


def find_placeholders(
    name: Hashable, like: xr.Variable, read: MemberReader, masks: Sequence[xr.Variable]
) -> Placeholders | None:
    """Looks at a few members of a variable, a few layers at a time.

    `like` has the variable's attributes and dimensions, with the members first, and is not read.
    `masks` are the variables of `land_mask_names`, without members.
    """
    members, shape = like.shape[0], like.shape[1:]
    if not shape or members < 2 or not like.size:
        return None
    witnesses = np.unique(np.linspace(0, members - 1, _WITNESSES).round().astype(int)).tolist()
    rules = _Rules(name, like, masks)
    step = max(1, _AT_ONCE // math.prod(shape[1:])) if len(shape) > 1 else shape[0]
    bits, seen = None, set[float]()
    for start in range(0, shape[0], step):
        part = slice(start, start + step)
        first = read(0, part)
        same, found = first == read(witnesses[-1], part), None
        rules.learn_range(first, same)
        if same.any():
            found = rules.judge(first, same, part)
        if found is None or not found.any():
            continue
        for member in witnesses[1:-1]:
            same &= first == read(member, part)
        rules.learn_range(first, same)
        if (found := rules.judge(first, same, part)).any():
            if bits is None:
                bits = np.zeros((*shape[:-1], -(-shape[-1] // 8)), np.uint8)
            bits[part] = np.packbits(found, axis=-1)
            seen |= {float(first[found].min()), float(first[found].max())}
    return None if bits is None else Placeholders(shape, bits, tuple(sorted(seen)))


def may_hold_marks(low: float, high: float) -> bool:
    """Whether `blank_stray_marks` could find any in values with these extremes."""
    return (low <= -999 or high > 1e19) and bool(_is_mark(np.array([low, high])).any())


def blank_stray_marks(values: Array) -> bool:
    """Put NaN where one member's values end in a usual mark, far from all the others.

    This finds the mark that only some members hold, which must not pass for a value. Returns
    whether there was any.
    """
    found = False
    for extreme in (np.fmin, np.fmax):
        end = extreme.reduce(values, axis=None, initial=0)
        if may_hold_marks(end, end):
            marked = values == end
            rest = values[~marked & ~np.isnan(values)].astype(np.float64)
            if not rest.size or np.abs(rest - end).min() > np.ptp(rest):
                values[marked], found = np.nan, True
    return found


class _Rules:
    """Which constants of one variable are placeholders."""

    def __init__(self, name: Hashable, like: xr.Variable, masks: Sequence[xr.Variable]) -> None:
        self.like, attrs = like, like.attrs
        self.units = str(attrs.get("units", "")).strip().lower()
        words = (name, attrs.get("standard_name", ""), attrs.get("long_name", ""), self.units)
        described = " ".join(map(str, words)).lower()
        is_temperature = _CELSIUS.fullmatch(self.units) or str(name).lower() == "temp"
        is_deep = any(_DEPTH.fullmatch(str(dim).lower()) for dim in like.dims)
        self.is_amount = bool(_AMOUNT.search(described)) and not _KELVIN.fullmatch(self.units)
        self.is_of_the_sea = bool(
            _OF_THE_SEA.search(described) or (is_temperature and is_deep)
        ) and not re.search(r"soil|ice|snow|anomal|increment|tendency|flux", described)
        self.masks = [mask for mask in masks if set(mask.dims) <= set(like.dims[1:])]
        self.low, self.high = math.nan, math.nan  # of the values that differ between members

    def learn_range(self, first: Array, same: Array) -> None:
        varying = first[~same] if same.any() else first
        self.low = float(np.fmin.reduce(varying, axis=None, initial=self.low))
        self.high = float(np.fmax.reduce(varying, axis=None, initial=self.high))

    def judge(self, first: Array, same: Array, part: slice) -> Array:
        found = np.zeros(first.shape, bool)
        constants = first[same]
        found[same] = _is_mark(constants) | self._is_declared(constants)
        if not math.isnan(self.low):
            found[same] |= self._is_impossible(constants)
            for side in () if self.is_amount else self._sides(first.shape, part):
                held = side & ~np.isnan(first)
                if held.any() and same[held].all() and np.ptp(first[held]) == 0:
                    found |= held
        return found

    def _is_declared(self, constants: Array) -> Array:
        """xarray applies no valid range, and no fill value if it was told not to decode."""
        attrs, found = self.like.attrs, np.zeros(constants.shape, bool)
        numbers = {key: np.ravel(attrs[key]) for key in _DECLARATIONS if key in attrs}
        is_packed = not {"scale_factor", "add_offset"}.isdisjoint(self.like.encoding)
        for key, given in numbers.items():
            if given.dtype.kind not in "fiu" or not given.size:
                continue
            with np.errstate(over="ignore"):
                given = given.astype(constants.dtype)
            if not key.startswith("valid"):
                found |= np.isin(constants, given)
            elif not is_packed:
                found |= (constants < given[0]) & (key != "valid_max")
                found |= (constants > given[-1]) & (key != "valid_min")
        return found

    def _is_impossible(self, constants: Array) -> Array:
        low, high, constants = self.low, self.high, constants.astype(np.float64)
        found = (constants < low - (high - low)) | (constants > high + (high - low))
        found[found] = _is_nines(constants[found]) | (
            np.abs(constants[found]) > 1e6 * max(1e3, -low, high)
        )
        if _KELVIN.fullmatch(self.units) and low > 150:
            found |= constants < 100
        elif _CELSIUS.fullmatch(self.units):
            found |= constants <= -273
        elif _PRESSURE_OR_DENSITY.fullmatch(self.units) and low > high / 4 and not self.is_amount:
            found |= constants <= 0
        if self.is_amount and low >= 0 and "db" not in self.units:
            found |= constants <= -1
        return found | (constants == 0) if self.is_of_the_sea else found

    def _sides(self, shape: tuple[int, ...], part: slice) -> Iterator[Array]:
        """Each kind of surface that a mask knows. Files disagree on which number means land."""
        dims = self.like.dims[1:]
        for mask in self.masks:
            kinds = np.nan_to_num(mask.isel({dims[0]: part}, missing_dims="ignore").values)
            laid_out = xr.Variable(mask.dims, kinds).set_dims(dims).values
            codes = np.unique(kinds)
            for code in codes if len(codes) <= 4 else codes[[0, -1]]:
                if len(codes) > 1 or mask.ndim > 2:
                    yield np.broadcast_to(laid_out == code, shape)


_DECLARATIONS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")


def _is_mark(numbers: Array) -> Array:
    """In single precision, in which many files hold them."""
    found = np.asarray((numbers <= -999) | (numbers > 1e19))
    with np.errstate(over="ignore"):
        found[found] = np.isin(numbers[found].astype(np.float32), _MARKS)
    return found


def _is_nines(numbers: Array) -> Array:
    """Such as −99, 999.9 and 99999, also as a quantized file has rounded them."""
    size = np.abs(numbers)
    with np.errstate(all="ignore"):
        share = size / 10 ** np.round(np.log10(size))
    return (size > 98.9) & (share > 0.989) & (share < 1.001) & ((share != 1) | (numbers < -1e3))
