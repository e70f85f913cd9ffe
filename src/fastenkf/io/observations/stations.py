"""A station table, long or wide, as one set of observations per variable."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import cftime
import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.io.observations.cells import Coded
from fastenkf.io.observations.columns import Columns, stated_units
from fastenkf.io.observations.options import (
    ReadingOptions,
    fill_errors,
    setting_for,
    unused_default,
)
from fastenkf.io.observations.plausibility import ForecastRange
from fastenkf.io.observations.positions import impossible_positions, read_levels, read_positions
from fastenkf.io.observations.repeats import repeated_rows
from fastenkf.io.observations.row_times import TIME_ROLES, read_row_times
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.table import Column, Table
from fastenkf.io.observations.vocabulary import Vocabulary
from fastenkf.io.times import within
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
        self.range_of = range_of
        self.columns = Columns(table, vocabulary, options)
        self.ids = self.columns.joined("id")
        self.seconds = read_row_times(self.columns, date)

    def read(self) -> list[ObservationSet]:
        """The sets. What else the user should know is added to the table's notes."""
        found = self._long() if self.columns.is_long else self._wide()
        return [self._read_set(cells) for cells in found]

    def _long(self) -> Iterator[_Cells]:
        names, value = self.columns.need("variable").text, self.columns.need("value")
        counts = dict(zip(names.labels, np.bincount(names.codes).tolist(), strict=False))
        variables = {name: found for name in counts if (found := self.vocabulary.variable(name))}
        if counts and not variables:
            raise self.vocabulary.no_variable(self.table.path, counts)
        for variable in dict.fromkeys(variables.values()):
            spellings = [name for name, same in variables.items() if same == variable]
            yield _Cells(spellings[0], variable, value, np.flatnonzero(names.among(spellings)))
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
        layout, window = self.vocabulary.layouts[variable], self.options.window
        coords = read_positions(self.columns, layout, rows)
        level = read_levels(self.columns, variable, rows, self.options.level)
        flagged = self.columns.flagged(column)[rows]
        values, std, notes = self._measurements(cells, flagged)
        seconds = None if self.seconds is None else self.seconds[rows]
        reasons = {
            "no position": np.isnan(coords.T).any(axis=0) | (level is not None and np.isnan(level)),
            "impossible position": impossible_positions(coords, layout),
            "missing": np.isnan(values),
            "flagged": flagged,
            "impossible value": self.range_of(variable).impossible(values),
            "other time": False if window is None or seconds is None else ~within(seconds, window),
        }
        usable, dropped = np.ones(len(rows), bool), {}
        for reason, where in reasons.items():
            dropped[reason] = np.flatnonzero(where & usable)
            usable[dropped[reason]] = False
        kept = np.flatnonzero(usable)
        self._check_errors(column, rows[kept], std[kept])
        # Times that could not be read still tell reports apart.
        texts = [self.ids, self.columns.joined(*TIME_ROLES) if seconds is None else None]
        keys = [*coords.T, level, values, std, seconds]
        keys += [text.codes[rows] for text in texts if text is not None]
        dropped["repeat"] = kept[repeated_rows([key[kept] for key in keys if key is not None])]
        usable[dropped["repeat"]] = False
        return ObservationSet(
            self.table.path, name,
            PointObs(coords, np.where(usable, values, np.nan), std, variable=variable, level=level),
            values, layout, layout.units, dropped, lines=self.table.lines[rows], notes=notes, seconds=seconds,
            ids=None if self.ids is None else self.ids.take(rows),
        )  # fmt: skip

    def _measurements(self, cells: _Cells, flagged: Array) -> tuple[Array, Array, list[str]]:
        """Values and errors in the forecast's units, and a note of each conversion."""
        name, variable, column, rows = cells
        usual, errors = self.range_of(variable), self.columns.errors_of(column)
        values = self.columns.numbers(column, rows)
        own = None if errors is None else self.columns.numbers(errors, rows)
        default = setting_for(self.options.std, name, variable)
        std = fill_errors(own, default, self.table.path, name) + np.zeros(len(rows))
        notes = unused_default(own, default, values)
        told = setting_for(self.options.units, name, variable)
        stated = Coded(np.zeros(len(rows), np.int32), [""])
        if not told and (per_row := self.columns.find("units")) is not None:
            stated = per_row.text.take(rows)
        for code in np.flatnonzero(np.bincount(stated.codes[~np.isnan(values)])):
            units = stated.labels[code] or told or stated_units(column, usual.units)
            group = stated.codes == code
            what = f"{self.table.place(rows[np.argmax(group)], column)}: {name!r}"
            convert = usual.conversion_from(units, what, values[group & ~flagged], column.attrs)
            values[group] = convert(values[group])
            factor = np.full(len(rows), convert.factor)
            if errors is not None and own is not None and errors.units:
                factor[~np.isnan(own)] = usual.error_factor(errors.units, f"the error of {what}")
            std[group] *= factor[group]
            notes += convert.notes
        return values, std, list(dict.fromkeys(notes))

    def _check_errors(self, column: Column, rows: Array, std: Array) -> None:
        wrong = np.flatnonzero(~((std > 0) & np.isfinite(std)))
        if len(wrong):
            found = std[wrong[0]]
            reason = f"the error must be positive and finite, not {found:g}"
            if np.isnan(found):
                reason = "the error is missing; --obs-std sets one for such rows"
            raise self.table.error(rows[wrong[0]], self.columns.errors_of(column) or column, reason)
