"""Choosing one time of a file, in any calendar."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.roles import dims_with_role, role_of, units_of
from fastenkf.io.netcdf import unpacked

_DATE = re.compile(
    r"(\d{4})(?:[-/. ](\d\d?)[-/. ](\d\d?)|(\d\d)(\d\d))"
    r"(?:[T_ ]*(\d\d?)(?::?(\d\d)(?::?(\d\d)(?:[.,]\d+)?)?)?)?"
    r" *(?:Z|UTC|GMT|([+-]\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ChosenTime:
    """The time chosen from a file."""

    index: dict[Hashable, int]  # along each time dimension
    date: cftime.datetime | None
    dates: tuple[cftime.datetime | None, ...] = ()  # of all the file's times


def parse_date(text: str, calendar: str = "standard") -> cftime.datetime | None:
    """A date written year first, in UTC; None for any other text."""
    match = _DATE.fullmatch(text.strip())
    if match is None:
        return None
    year, month, day, packed_month, packed_day, *clock, zone_hours, zone_minutes = match.groups()
    day_parts = int(year), int(month or packed_month), int(day or packed_day)
    hour, minute, second = (int(part or 0) for part in clock)
    zone = timedelta(hours=abs(int(zone_hours or 0)), minutes=int(zone_minutes or 0))
    try:
        date = cftime.datetime(*day_parts, hour, minute, second, calendar=calendar)
    except ValueError:
        return None
    return date + zone if (zone_hours or "").startswith("-") else date - zone


def is_index(wanted: str) -> bool:
    """Whether a time option is an index. Eight digits or more are a date."""
    return re.fullmatch(r"-?\d{1,7}", wanted) is not None


def wanted_date(wanted: str, calendar: str, option: str) -> cftime.datetime:
    if (date := parse_date(wanted, calendar)) is None:
        raise InputError(f"{option} takes an index or a date like 2017-01-01T12, not {wanted!r}")
    return date


def read_dates(variable: xr.Variable) -> list[cftime.datetime | None]:
    """The flattened dates of a stored time variable, numeric or text; None where there is none."""
    if variable.dtype.kind in "SUO":
        return [parse_date(text) for text in read_text(variable)]
    values = unpacked(variable).values.astype(np.float64).ravel()
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    try:
        dates = cftime.num2date(np.nan_to_num(values), units_of(variable), calendar)
    except (ValueError, OverflowError, AttributeError):
        return [None] * len(values)
    return [None if np.isnan(v) else _to_the_second(d) for v, d in zip(values, dates, strict=True)]


def read_text(variable: xr.Variable) -> list[str]:
    """The flattened strings of a stored variable, whose last dimension may count characters."""
    values = variable.values
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.ravel()]
    return [text.partition("\0")[0].strip() for text in texts]


def time_dims(stored: xr.Dataset, keep: Hashable | None) -> list[Hashable]:
    used = {dim for name in stored.data_vars for dim in stored.variables[name].dims}
    return [dim for dim in dims_with_role(stored, "time") if dim != keep and dim in used]


def choose_time(
    stored: xr.Dataset, path: Path, wanted: str | None, option: str, keep: Hashable | None = None
) -> ChosenTime:
    """The time that `wanted` names, by index or date; it may be None if there is only one.

    The dimension `keep` is left alone. `option` is named in errors.
    """
    dims = time_dims(stored, keep)
    shape = [stored.sizes[dim] for dim in dims]
    dates = _dates(stored, dims)
    listed = [str(date) if date else str(i) for i, date in enumerate(dates)]
    shown = ", ".join(listed if len(listed) <= 4 else [*listed[:2], "...", listed[-1]])
    if not dates:
        raise InputError(f"{path} holds no times: its time dimension has length 0")
    if wanted is None:
        if len(dates) > 1:
            raise InputError(f"{path} holds {len(dates)} times ({shown}); choose with {option}")
        position = 0
    elif is_index(wanted):
        if not -len(dates) <= int(wanted) < len(dates):
            raise InputError(f"{option} is {wanted}, but {path} holds times 0 to {len(dates) - 1}")
        position = int(wanted) % len(dates)
    else:
        date = wanted_date(wanted, dates[0].calendar if dates[0] else "standard", option)
        if str(date) not in listed:
            held = f"it holds {shown}" if any(dates) else "it has no dates, so give an index"
            raise InputError(f"{path} does not hold the time {date}: {held} ({option})")
        position = listed.index(str(date))
    index = map(int, np.unravel_index(position, shape)) if dims else ()
    return ChosenTime(dict(zip(dims, index, strict=True)), dates[position], tuple(dates))


def time_gaps(
    stored: xr.Dataset, keep: Hashable | None, date: cftime.datetime
) -> dict[Hashable, Array]:
    """The seconds from `date` to each time, if the file has one dimension of known dates."""
    dims = time_dims(stored, keep)
    # Through text, because the calendars may differ.
    dates = [parse_date(str(one), date.calendar) for one in _dates(stored, dims)]
    if len(dims) != 1 or not any(dates):
        return {}
    return {dims[0]: np.array([(d - date).total_seconds() if d else np.inf for d in dates])}


def seconds_after(
    date: cftime.datetime, numbers: Array, units: str, calendar: str, what: str
) -> Array:
    """The whole seconds from `date` to times that count `units`, such as "days since 1950-1-1"."""
    try:
        same = cftime.datetime(*date.timetuple()[:6], calendar=calendar.lower())
        origin = cftime.num2date(0, units, calendar.lower())
        step = (cftime.num2date(1000, units, calendar.lower()) - origin).total_seconds() / 1000
    except (ValueError, OverflowError, AttributeError, TypeError, KeyError):
        raise InputError(
            f"{what}: times in {units!r} of the {calendar} calendar cannot be compared with {date}"
        ) from None
    with np.errstate(over="ignore"):
        return np.rint(numbers.astype(np.float64) * step + (origin - same).total_seconds())


def within(seconds: Array, window: float) -> Array:
    """Which of these times, counted from the analysis, belong to it.

    One on the edge between two cycles belongs to the earlier.
    """
    return ((seconds > -window) & (seconds <= window)) | (seconds == 0)


def _dates(stored: xr.Dataset, dims: list[Hashable]) -> list[cftime.datetime | None]:
    """The date at each flat index of `dims`: the valid time rather than the forecast's start."""
    sizes = {dim: stored.sizes[dim] for dim in dims}
    clocks = {n: v for n, v in stored.variables.items() if role_of(stored, n) == "time"}

    def preference(name: Hashable) -> tuple[bool, bool]:
        is_start = clocks[name].attrs.get("standard_name") == "forecast_reference_time"
        return is_start, clocks[name].dtype.kind != "S"

    for name in sorted(clocks, key=preference):
        clock = clocks[name]
        own = clock.dims[:-1] if clock.dtype == "S1" else clock.dims
        if set(own) <= set(dims) and all(sizes[dim] == 1 for dim in dims if dim not in own):
            dates = read_dates(clock.transpose(*(dim for dim in dims if dim in own), ...))
            if all(dates):
                return dates
    return [None] * int(np.prod(list(sizes.values())))


def _to_the_second(date: cftime.datetime) -> cftime.datetime:
    return (date + timedelta(seconds=0.5)).replace(microsecond=0)
