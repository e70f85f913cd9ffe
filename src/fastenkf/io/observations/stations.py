"""A station table, long or wide, as one set of observations per variable."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import cftime
import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.units import conversion
from fastenkf.io.observations.columns import Columns, stated_units
from fastenkf.io.observations.options import (
    ReadingOptions,
    fill_errors,
    setting_for,
    unused_default,
)
from fastenkf.io.observations.plausibility import ForecastRange
from fastenkf.io.observations.positions import impossible_positions, read_levels, read_positions
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.table import Column, Table
from fastenkf.io.observations.vocabulary import Vocabulary
from fastenkf.io.times import parse_date
from fastenkf.observations import PointObs


class _Cells(NamedTuple):
    """Where in the table the values of one variable are."""

    name: str
    variable: str
    column: Column
    rows: Array


class StationReader:
    """Reads one table. `range_of` describes a forecast variable; `date` is the time observed."""

    def __init__(
        self, table: Table, vocabulary: Vocabulary, options: ReadingOptions,
        range_of: Callable[[str], ForecastRange], date: cftime.datetime | None,
    ) -> None:  # fmt: skip
        self.table, self.vocabulary, self.options = table, vocabulary, options
        self.range_of, self.date = range_of, date
        self.columns = Columns(table, vocabulary, options.missing)
        self.ids, self.times = self.columns.joined("id"), self.columns.joined("time")

    def read(self) -> list[ObservationSet]:
        """The sets. What else the user should know is added to the table's notes."""
        found = self._long() if self.columns.is_long else self._wide()
        sets = [self._read_set(cells) for cells in found]
        times = set(self.times or ()) - {""}
        if self.times is None and self.options.window is not None:
            self.table.notes.append("it has no time column, so --obs-window drops nothing")
        if times and self.options.window is None:
            first, last = min(times), max(times)
            if first != last:
                note = f"rows of all times are used, {first} to {last}; see --obs-window"
                self.table.notes.append(note)
            elif self.date and parse_date(first, self.date.calendar) not in (None, self.date):
                self.table.notes.append(f"its rows are of {first}, not {self.date}")
        return sets

    def _long(self) -> Iterator[_Cells]:
        names, value = np.array(self.columns.need("variable").text()), self.columns.need("value")
        counts = Counter(names.tolist())
        variables = {name: found for name in counts if (found := self.vocabulary.variable(name))}
        if counts and not variables:
            raise self.vocabulary.no_variable(self.table.path, counts)
        for variable in dict.fromkeys(variables.values()):
            spellings = [name for name, same in variables.items() if same == variable]
            yield _Cells(spellings[0], variable, value, np.flatnonzero(np.isin(names, spellings)))
        if others := [f"{n:,} of {name!r}" for name, n in counts.items() if name not in variables]:
            listed = ", ".join(others[:12]) + ", ..." * (len(others) > 12)
            self.table.notes.append(f"rows dropped that name no forecast variable: {listed}")

    def _wide(self) -> Iterator[_Cells]:
        free = self.columns.having(None)
        variables = self.vocabulary.observed([column.header for column in free])
        found = {column: variables[column.header] for column in free if column.header in variables}
        if (
            not found
            and len(self.vocabulary.layouts) == 1
            and (value := self.columns.find("value"))
        ):
            found = {value: next(iter(self.vocabulary.layouts))}
        if not found:
            raise self.vocabulary.no_variable(
                self.table.path, [c.header for c in self.table.columns]
            )
        for column, variable in found.items():
            twins = [other for other, same in found.items() if same == variable]
            if len(twins) > 1 and not self.vocabulary.mapped(column.header):
                raise self.columns.ambiguous(twins, variable)
            yield _Cells(column.name, variable, column, np.arange(len(self.table.lines)))

    def _read_set(self, cells: _Cells) -> ObservationSet:
        name, variable, column, rows = cells
        layout = self.vocabulary.layouts[variable]
        coords = read_positions(self.columns, layout, rows)
        level = read_levels(self.columns, variable, rows, self.options.level)
        values, std, notes = self._measurements(cells)
        reasons = {
            "no position": np.isnan(coords).any(axis=1) | (level is not None and np.isnan(level)),
            "impossible position": impossible_positions(coords, layout),
            "missing": np.isnan(values),
            "impossible value": self.range_of(variable).impossible(values),
            "other time": self._untimely(rows),
        }
        usable, dropped = np.ones(len(rows), bool), {}
        for reason, where in reasons.items():
            dropped[reason] = np.flatnonzero(where & usable)
            usable &= ~where
        self._check_errors(column, rows[usable], std[usable])
        dropped["repeat"] = self._repeats(rows, usable, coords, level, values, std)
        usable[dropped["repeat"]] = False
        return ObservationSet(
            self.table.path, name,
            PointObs(coords, np.where(usable, values, np.nan), std, variable=variable, level=level),
            values, dropped, lines=self.table.lines[rows], notes=notes,
            ids=None if self.ids is None else [self.ids[row] for row in rows.tolist()],
        )  # fmt: skip

    def _measurements(self, cells: _Cells) -> tuple[Array, Array, list[str]]:
        """Values and errors in the forecast's units, and a note of each conversion."""
        name, variable, column, rows = cells
        usual, errors = self.range_of(variable), self.columns.errors_of(column)
        values = self.columns.numbers(column, rows)
        own = None if errors is None else self.columns.numbers(errors, rows)
        default = setting_for(self.options.std, name, variable)
        std = fill_errors(own, default, self.table.path, name) + np.zeros(len(rows))
        notes = unused_default(own, default, values)
        told = setting_for(self.options.units, name, variable)
        stated = np.full(len(rows), told or stated_units(column, usual.units), object)
        if not told and (per_row := self.columns.find("units")) is not None:
            texts = np.array(per_row.text(), object)[rows]
            stated = np.where(texts == "", stated, texts)
        for units in dict.fromkeys(stated[~np.isnan(values)]):
            group = stated == units
            what = f"{self.table.place(rows[group][0], column)}: {name!r}"
            convert = usual.conversion_from(units, what, values[group])
            values[group] = convert(values[group])
            factor = np.full(len(rows), convert.factor)
            if errors is not None and own is not None and errors.units:
                of_errors = conversion(errors.units, usual.units, f"the error of {what}")
                factor[~np.isnan(own)] = of_errors.factor
            std[group] *= factor[group]
            notes += convert.notes
        return values, std, notes

    def _check_errors(self, column: Column, rows: Array, std: Array) -> None:
        wrong = np.flatnonzero(~((std > 0) & np.isfinite(std)))
        if len(wrong):
            found = std[wrong[0]]
            reason = f"the error must be positive and finite, not {found:g}"
            if np.isnan(found):
                reason = "the error is missing; --obs-std sets one for such rows"
            raise self.table.error(rows[wrong[0]], self.columns.errors_of(column) or column, reason)

    def _untimely(self, rows: Array) -> Array:
        if self.options.window is None or self.times is None:
            return np.zeros(len(rows), bool)
        if self.date is None:
            raise InputError("--obs-window needs a date to centre on; give one with --obs-time")
        far = {"": True}
        for row in rows.tolist():
            if (text := self.times[row]) not in far:
                if (date := parse_date(text, self.date.calendar)) is None:
                    reason = f"{text!r} is not a date written year first, like 2017-01-31 12:00"
                    raise self.table.error(row, self.columns.having("time")[0], reason)
                far[text] = abs((date - self.date).total_seconds()) > self.options.window
        return np.array([far[self.times[row]] for row in rows.tolist()], bool)

    def _repeats(self, rows: Array, usable: Array, *numbers: Array | None) -> Array:
        """The usable rows that equal an earlier one in station, time, place, value and error."""
        texts = [text for text in (self.ids, self.times) if text is not None]
        codes = [_numbered(text)[rows] for text in texts]
        keys = np.column_stack([key for key in (*numbers, *codes) if key is not None])[usable]
        order = np.lexsort(keys.T)
        repeated = order[1:][(keys[order[1:]] == keys[order[:-1]]).all(axis=1)]
        return np.sort(np.flatnonzero(usable)[repeated])


def _numbered(texts: list[str]) -> Array:
    """A number for each text, the same for equal ones."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(text, len(numbers)) for text in texts], np.int64)
