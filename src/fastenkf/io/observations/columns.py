"""A table's columns by what they mean, read as numbers in the forecast's terms."""

from __future__ import annotations

import re
from collections.abc import Hashable
from functools import cache, partial

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.units import conversion, degrees_per, known_unit
from fastenkf.containers.labelled.roles import units_along
from fastenkf.io.markers import without_markers
from fastenkf.io.observations.cells import BadCell, Cells, Coded, numbered
from fastenkf.io.observations.flags import flagged_words, is_flag_of
from fastenkf.io.observations.names import folded, split_header, unit_suffix, without_unit
from fastenkf.io.observations.numerals import decimal_marks, is_missing_word, parse_numbers
from fastenkf.io.observations.options import EVERY, ReadingOptions, setting_for
from fastenkf.io.observations.table import Column, Table
from fastenkf.io.observations.vocabulary import LEVEL_NAMES, Vocabulary, is_error_of


class Columns:
    def __init__(self, table: Table, vocabulary: Vocabulary, options: ReadingOptions) -> None:
        self.table, self.vocabulary, self.options = table, vocabulary, options
        headers = [column.header for column in table.columns]
        self.is_long = not table.is_typed and "variable" in map(vocabulary.role, headers)
        roles = [column.role for column in table.columns]
        roles = roles if table.is_typed else vocabulary.roles(headers, self.is_long)
        self.roles = dict(zip(table.columns, roles, strict=True))
        self._whole: dict[Column, Array] = {}  # those that all variables of a wide table share
        degrees = [one.cells for one in self.having("lat", "lon") if isinstance(one.cells, Cells)]
        self._marks_beside = cache(partial(decimal_marks, degrees))
        self.promoted = self._levels_by_default()
        self.roles |= dict.fromkeys(self.promoted, "level")

    def _levels_by_default(self) -> list[Column]:
        """Pressures and heights may be observed, but say where if nothing else does."""
        vocabulary = self.vocabulary
        if self.table.is_typed or self.having("level") or self.options.level is not None:
            return []
        if all(layout.levels is None for layout in vocabulary.layouts.values()):
            return []
        recipes = [one for layout in vocabulary.layouts.values() for one in layout.vertical.recipes]
        fields_of_levels = {one.terms["values"] for one in recipes if "values" in one.terms}
        named = [
            column
            for column in self.having(None)
            if re.fullmatch("|".join(LEVEL_NAMES.values()), without_unit(folded(column.name)))
            if not vocabulary.mapped(column.header)
            if vocabulary.is_computed(column.header)
            or vocabulary.variable(column.header) in {None, *fields_of_levels}
        ]
        return [] if len(named) == 1 and self._is_station_pressure(named[0]) else named

    def _is_station_pressure(self, column: Column) -> bool:
        """Whether nine in ten of these pressures are those at the rows' elevations."""
        elevation, rows = self.find("elevation"), np.arange(len(self.table.lines))
        key = without_unit(folded(column.name))
        if elevation is None or not re.fullmatch(LEVEL_NAMES["pressure"], key):
            return False
        pressure, metres = self.numbers(column, rows), self.metres(elevation, rows)
        known = (pressure > 0) & (np.abs(metres) < 9000)
        if not known.any() or np.isin(pressure[known], (925, 850, 92500, 85000)).all():
            return False
        units = self.told_units(column) or stated_units(column, "Pa")
        units = units or ("hPa" if np.median(pressure[known]) < 2000 else "Pa")
        pascals = conversion(units, "Pa", f"{self.table.path}: {column.header!r}")(pressure[known])
        standard = 101_325 * (1 - 2.25577e-5 * metres[known]) ** 5.25588
        if is_at_ground := bool(np.quantile(pascals / standard, 0.1) > 0.92):
            self.table.notes.append(
                f"{column.header!r} fits the elevations, and is taken as the stations' own; "
                f"--obs-map {column.name}=level makes it their level"
            )
        return is_at_ground

    def having(self, *roles: str | None) -> list[Column]:
        return [column for column, role in self.roles.items() if role in roles]

    def preferred(self, role: str) -> list[Column]:
        """The columns that the user gives this role, else all that have it."""
        columns = self.having(role)
        return [column for column in columns if self.vocabulary.mapped(column.header)] or columns

    def find(self, role: str) -> Column | None:
        return self._only(self.having(role), role)

    def need(self, role: str) -> Column:
        if (column := self.find(role)) is None:
            raise InputError(
                f"{self.table.path} has no {role} column; name it with --obs-map COLUMN={role}"
            )
        return column

    def errors_of(self, column: Column) -> Column | None:
        if self.table.is_typed:
            return column.errors
        own = (other for other in self.table.columns if is_error_of(other.header, column.header))
        return column.errors or next(own, None) or self.find("std")

    def flagged(self, column: Column) -> Array:
        """The rows whose value in this column, or whose place or time, is marked as bad."""
        placing = self.having("lat", "lon", "level", "time")
        marks = [one.flagged for one in (column, *placing) if one.flagged is not None]
        for flag in [] if self.table.has_read_flags else self.having(None):
            if is_flag_of(flag.name, column.name) or self._is_general_flag(flag):
                marks.append(flagged_words(flag.name, flag.text, self.options, self.table.notes))
        return np.any(marks, axis=0) if marks else np.zeros(len(self.table.lines), bool)

    def _is_general_flag(self, flag: Column) -> bool:
        """A flag that the user names holds for all values, unless it is called after one."""
        return setting_for(self.options.keep, flag.name) is not None and not any(
            is_flag_of(flag.name, other.name) for other in self.having(None) if other is not flag
        )

    def told_units(self, column: Column) -> str:
        """What the user says of a column that holds no observed values."""
        told = {name: units for name, units in self.options.units.items() if name != EVERY}
        return setting_for(told, column.name, str(self.roles.get(column))) or ""

    def is_missing(self, text: str) -> bool:
        return text in self.options.missing or text in ("-999", "-9999") or is_missing_word(text)

    def joined(self, *roles: str) -> Coded | None:
        """The text of all columns of these roles, such as a station's number and name."""
        texts = [column.text for column in self.having(*roles)]
        if len(texts) < 2:
            return texts[0] if texts else None
        codes, firsts = numbered(text.codes for text in texts)
        rows = zip(*(text.take(firsts) for text in texts), strict=True)
        return Coded.of(" ".join(cells).strip() for cells in rows).take(codes)

    def numbers(self, column: Column, rows: Array) -> Array:
        """These rows of a column, with NaN for every mark of a missing value."""
        if len(rows) < len(self.table.lines) or self.roles.get(column) in (None, "value"):
            return self._numbers(column, rows)
        if column not in self._whole:
            self._whole[column] = self._numbers(column, rows)
        return self._whole[column]

    def _numbers(self, column: Column, rows: Array) -> Array:
        cells, missing = column.cells, self.options.missing
        if isinstance(cells, np.ndarray) and column.role == "time":  # −999 s is a time
            return cells[rows].astype(np.float64)
        if isinstance(cells, np.ndarray):
            return without_markers(cells[rows].astype(np.float64), missing)
        if isinstance(cells, Coded):
            cells = Cells.of(cells.labels).take(cells.codes)
        is_degrees = self.roles.get(column) in ("lat", "lon")
        try:
            numbers = parse_numbers(cells.take(rows), self._marks_beside, is_degrees, missing)
        except BadCell as bad:
            raise self.table.error(rows[bad.row], column, bad.reason) from None
        return without_markers(numbers, missing)

    def degrees(self, column: Column, rows: Array) -> Array:
        """Latitudes or longitudes, in degrees north or east."""
        numbers, factor = (
            self.numbers(column, rows),
            degrees_per(self.told_units(column) or column.units),
        )
        if factor < 0 and (numbers < 0).any():
            reason = f"a negative number in {column.units} may lie on either side"
            raise self.table.error(rows[np.argmax(numbers < 0)], column, reason)
        return numbers * factor

    def metres(self, column: Column, rows: Array) -> Array:
        units = self.told_units(column) or stated_units(column, "m")
        what = f"{self.table.path}: column {column.header!r}"
        return conversion(units, "m", what)(self.numbers(column, rows))

    def coordinate(self, column: Column, rows: Array, name: Hashable) -> Array:
        """A column in the units of the forecast's coordinate `name`."""
        wanted = units_along(self.vocabulary.forecast, name)
        what = f"{self.table.path}: column {column.header!r}"
        given = self.told_units(column) or stated_units(column, wanted)
        return conversion(given, wanted, what)(self.numbers(column, rows))

    def ambiguous(self, columns: list[Column], meaning: str) -> InputError:
        headers = " and ".join(repr(column.header) for column in columns)
        return InputError(
            f"{self.table.path}: the columns {headers} both give {meaning}; "
            f"remove one, or choose with --obs-map COLUMN={meaning}"
        )

    def _only(self, columns: list[Column], role: str) -> Column | None:
        columns = [column for column in columns if self.vocabulary.mapped(column.header)] or columns
        if len(columns) > 1:
            raise self.ambiguous(columns, role)
        return columns[0] if columns else None


def stated_units(column: Column, wanted: str, name: str = "") -> str:
    """The column's units, or those that end its name if they are of the wanted kind."""
    if in_name := split_header(name)[1] if name != column.name else "":  # of a long table
        return in_name
    suffix, own = known_unit(unit_suffix(name or column.name)), known_unit(wanted)
    return column.units or (suffix.name if suffix and own and suffix.kind == own.kind else "")
