"""When each row of a table was observed, from one column or several."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta

import cftime
import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.io.observations.cells import BadCell, Coded, numbered
from fastenkf.io.observations.columns import Columns
from fastenkf.io.observations.names import folded
from fastenkf.io.observations.table import Column
from fastenkf.io.observations.written_times import (
    Day,
    full_year,
    read_days,
    read_zone,
    split_time,
    stated_order,
    stated_zone,
)
from fastenkf.io.times import seconds_after

TIME_ROLES = ("time", "year", "month", "day", "day_of_year", "hour", "minute", "second", "zone")
ANY_DATE = cftime.datetime(2000, 1, 1, calendar="standard")  # to count from, if there is no other
_DAY = 86_400.0
_MOST_SECONDS = 1000 * 365 * _DAY
# A bare number is one of these only if that brings it within a year of the forecast.
_COUNTS = (
    "seconds since 1970-01-01",
    "milliseconds since 1970-01-01",
    "days since 1899-12-30",  # spreadsheets
)
_NUMBER = re.compile(r"\d+([.,]\d*)?")


def read_row_times(columns: Columns, date: cftime.datetime | None) -> Array | None:
    """The seconds from `date` to each row. Only a window makes unreadable times an error."""
    window, notes = columns.options.window, columns.table.notes
    try:
        seconds = _RowTimes(columns, date or ANY_DATE).read()
    except InputError:
        if window is not None:
            raise
        times = columns.joined(*TIME_ROLES)
        if times and len(labels := set(times.labels) - {""}) > 1:
            notes.append(f"rows of all {len(labels):,} times are used; see --obs-window")
        return None
    if seconds is None:
        if window is not None:
            notes.append("it has no time column, so --obs-window drops nothing")
    elif window is not None and date is None:
        raise InputError("--obs-window needs a date to centre on; give one with --obs-time")
    elif window is None and len(known := seconds[np.abs(seconds) < _MOST_SECONDS]):
        ends = known.min(), known.max()
        columns.table.ends = [(date or ANY_DATE) + timedelta(seconds=s) for s in ends]
    return seconds


def notes_on_times(dates: list[cftime.datetime], date: cftime.datetime | None) -> list[str]:
    """If rows of these dates are used without a window."""
    if len(set(dates)) > 1:
        return [f"rows of all times are used, {min(dates)} to {max(dates)}; see --obs-window"]
    return (
        [f"its rows are of {dates[0]}, not {date}"] if dates and date and dates[0] != date else []
    )


class _RowTimes:
    """Reads the times of a table's rows, as seconds after `date`."""

    def __init__(self, columns: Columns, date: cftime.datetime) -> None:
        self.columns, self.table, self.date = columns, columns.table, date
        self.rows = np.arange(len(self.table.lines))

    def read(self) -> Array | None:
        """NaN for a row without a time; None if the table has none."""
        columns, stamps = self.columns, self.columns.preferred("time")
        if not len(self.rows):
            return np.empty(0) if stamps else None
        if counted := [one for one in stamps if " since " in self._units(one)]:
            return self._counted(counted[0], self._units(counted[0]))
        clocks = [one for one in stamps if self._is_clock(one, beside_date=len(stamps) > 1)]
        dates = [one for one in stamps if one not in clocks]
        if dates:
            dated = self._choose(dates)
            if units := self._count_units(dated):
                day, zones = self._counted(dated, units), None
                if "1970" in units:  # in UTC by definition
                    return day
                clock = (day - self._midnight(self.date.timetuple()[:3])) % _DAY
                day = day - clock
            else:
                day, clock, zones = self._written(dated)
        elif columns.having("year") and columns.having("day", "day_of_year"):
            dated, day, zones = columns.need("year"), self._from_parts(), None
            clock = np.full(len(day), np.nan)
        elif stamps or columns.having("hour"):
            first = (stamps or columns.having("hour"))[0]
            raise self.table.error(
                0, first, f"{first.text[0]!r} is not a date, and no column has one"
            )
        else:
            return None
        telling = [dated]
        # Spreadsheets add a midnight to dates, which a column of times of day then replaces.
        if not np.nan_to_num(clock).any() and (clocks := clocks or columns.preferred("hour")):
            telling.insert(0, self._choose(clocks))
            clock, own_zones = self._clock(telling[0])
            zones = own_zones if own_zones and any(own_zones.labels) else zones
        else:
            clock = np.nan_to_num(clock)
        local = np.rint(day + clock)
        return local - self._offsets(local, zones, telling)

    def _units(self, column: Column) -> str:
        return self.columns.told_units(column) or column.units

    def _label(self, column: Column) -> str:
        return self.columns.told_units(column) or f"{column.name} ({column.units})"

    def _sample(self, column: Column) -> str:
        return next((one for one in column.text.labels if not self.columns.is_missing(one)), "")

    def _is_clock(self, column: Column, beside_date: bool) -> bool:
        sample = self._sample(column)
        if _NUMBER.fullmatch(sample):
            whole = len(re.split("[.,]", sample)[0])
            is_sole = not beside_date and not self.columns.having("year")
            return whole <= 4 or (whole <= 6 and not is_sole and "date" not in folded(column.name))
        with suppress(ValueError):
            return not split_time(sample).day
        return False

    def _choose(self, columns: list[Column]) -> Column:
        """Of columns that say the same, the one in UTC or with the time of day."""
        for is_better in (
            lambda one: bool(self._sample(one)),
            lambda one: ":" in self._sample(one),
            lambda one: stated_zone(self._label(one)) in ("utc", "gmt", "z"),
        ):
            columns = list(filter(is_better, columns)) or columns
        if len(columns) > 1:
            raise self.columns.ambiguous(columns, "time")
        return columns[0]

    def _counted(self, column: Column, units: str) -> Array:
        calendar = str(column.attrs.get("calendar", "standard"))
        numbers = self.columns.numbers(column, self.rows)
        return seconds_after(self.date, numbers, units, calendar, self.table.place(0, column))

    def _count_units(self, column: Column) -> str | None:
        """What a column of bare numbers counts, unless they are dates such as 2024030512."""
        sample = self._sample(column)
        if not _NUMBER.fullmatch(sample):
            return None
        with suppress(ValueError):
            if len(day := split_time(sample).day) == 8 and abs(int(day[:4]) - self.date.year) <= 1:
                return None
        number = np.array(float(sample.replace(",", ".")))
        gaps = {one: abs(seconds_after(self.date, number, one, "standard", "")) for one in _COUNTS}
        return next((units for units, gap in gaps.items() if gap < 366 * _DAY), None)

    def _written(self, column: Column) -> tuple[Array, Array, Coded]:
        """Each row's midnight, its seconds since then and its zone."""
        text, parts = column.text, []
        try:
            for label in text.labels:
                parts.append(split_time("" if self.columns.is_missing(label) else label))
        except ValueError:
            with self._blaming(column, text, len(parts)):
                raise
        days = Coded.of(part.day for part in parts).take(text.codes)
        given = [code for code, label in enumerate(days.labels) if label]
        order, advice = stated_order(self._label(column)), f"--obs-units {column.name}"
        try:
            found = read_days([days.labels[code] for code in given], order, self.date.year, advice)
        except BadCell as bad:
            row = days.first_row(given[bad.row])
            raise self.table.error(row, column, f"{text[row][:80]!r} {bad.reason}") from None
        midnights = np.full(len(days.labels), np.nan)
        for code, day in zip(given, found, strict=True):
            with self._blaming(column, days, code):
                midnights[code] = self._midnight(day)
        seconds = np.array([part.seconds for part in parts])[text.codes]
        return midnights[days.codes], seconds, Coded.of(one.zone for one in parts).take(text.codes)

    def _from_parts(self) -> Array:
        roles = ("year", "month", "day") if self.columns.having("day") else ("year", "day_of_year")
        parts = [self.columns.need(role) for role in roles]
        codes, firsts = numbered(part.text.codes for part in parts)
        midnights = np.full(len(firsts), np.nan)
        for code, row in enumerate(firsts.tolist()):
            cells = [re.sub(r"[.,]0*$", "", part.text[row]) for part in parts]
            if any(map(self.columns.is_missing, cells)):
                continue
            try:
                year = full_year(int(cells[0]), self.date.year)
                if len(cells) == 2:
                    midnights[code] = self._midnight((year, 1, 1)) + _DAY * (float(cells[1]) - 1)
                else:
                    (day,) = read_days([f"{year:04} {cells[1]} {cells[2]}".lower()], None, year, "")
                    midnights[code] = self._midnight(day)
            except (ValueError, BadCell):
                raise self.table.error(
                    row, parts[0], f"{' '.join(cells)!r} is not a date"
                ) from None
        return midnights[codes]

    def _clock(self, column: Column) -> tuple[Array, Coded | None]:
        """The seconds since midnight, and the zones if they are written with them."""
        if not _NUMBER.fullmatch(self._sample(column)):
            return self._written(column)[1:]
        numbers, labels = self.columns.numbers(column, self.rows), column.text.labels
        width = max(len(label) if label.isdigit() else 0 for label in labels)
        is_fraction = (numbers % 1 > 0).any()
        if width > 2 or "hhmm" in self._label(column).lower():
            hours, rest = np.divmod(numbers * (100 if width <= 4 else 1), 10_000)
            minutes, seconds = np.divmod(rest, 100)
            clock = np.where(
                (minutes < 60) & ~is_fraction, 3600 * hours + 60 * minutes + seconds, -1
            )
            clock[np.isnan(numbers)] = np.nan
        elif is_fraction and self.columns.roles[column] == "time":
            reason = "may be hours, hours and minutes or a part of a day; write it as 12:30"
            raise self.table.error(0, column, f"{self._sample(column)!r} {reason}")
        else:
            clock = 3600 * numbers
            for role, length in (("minute", 60), ("second", 1)):
                if part := self.columns.find(role):
                    clock = clock + length * self.columns.numbers(part, self.rows)
        for row in np.flatnonzero((clock < 0) | (clock > _DAY))[:1]:
            raise self.table.error(row, column, f"{column.text[row]!r} is not a time of day")
        return clock, None

    def _offsets(self, local: Array, zones: Coded | None, telling: list[Column]) -> Array:
        """Each row's seconds ahead of UTC: by its own zone, a column of zones or the header."""
        told = [stated_zone(self.columns.told_units(one)) for one in telling]
        stated = next(filter(None, [*told, *(stated_zone(self._label(c)) for c in telling)]), "")
        if not (zones and any(zones.labels)):
            column = self.columns.find("zone")
            zones = column.text if column else Coded(np.zeros(len(local), np.int32), [""])
        offsets = np.zeros(len(local))
        for code, label in enumerate(zones.labels):
            try:
                zone = read_zone(label or stated)
            except ValueError:
                advice = f"say which with --obs-units {telling[0].name}=UTC+9 or =Asia/Tokyo"
                with self._blaming(telling[0], zones, code, advice):
                    zone = read_zone(next(filter(None, told), label or stated))
            rows = (zones.codes == code) & np.isfinite(local)
            if (fixed := zone.utcoffset(None)) is not None:
                offsets[rows] = fixed.total_seconds()
                continue
            with self._blaming(telling[0], zones, code):
                start = datetime(*self.date.timetuple()[:6], tzinfo=zone)
                moments, which = np.unique(local[rows], return_inverse=True)
                ahead = [(start + timedelta(seconds=s)).utcoffset() for s in moments.tolist()]
            offsets[rows] = np.array([one.total_seconds() if one else 0 for one in ahead])[which]
        return offsets

    def _midnight(self, day: Day) -> float:
        """Infinite for a true day that the forecast's calendar lacks."""
        with suppress(ValueError):
            if day[0]:
                start = cftime.datetime(*day, calendar=self.date.calendar)
                return float((start - self.date).total_seconds())
        try:
            datetime(*day)
        except ValueError:
            raise ValueError("is not a date") from None
        return np.inf

    @contextmanager
    def _blaming(self, column: Column, coded: Coded, code: int, advice: str = "") -> Iterator[None]:
        try:
            yield
        except (ValueError, OverflowError) as error:
            row = coded.first_row(code)
            reason = f"{column.text[row][:80]!r} {error}{'; ' * bool(advice)}{advice}"
            raise self.table.error(row, column, reason) from None
