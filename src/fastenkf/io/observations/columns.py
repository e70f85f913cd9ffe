"""A table's columns by what they mean, read as numbers in the forecast's terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.units import conversion, degrees_per, known_unit
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.roles import units_along
from fastenkf.io.markers import without_markers
from fastenkf.io.observations.names import clean, unit_suffix
from fastenkf.io.observations.numerals import BadNumber, parse_numbers
from fastenkf.io.observations.table import Column, Table
from fastenkf.io.observations.vocabulary import Vocabulary, is_error_of


class Columns:
    """`missing` holds the user's own marks of a missing value."""

    def __init__(self, table: Table, vocabulary: Vocabulary, missing: Sequence[str]) -> None:
        self.table, self.vocabulary, self.missing = table, vocabulary, missing
        self.is_long = any(vocabulary.role(column.header) == "variable" for column in table.columns)
        self.roles = {
            column: vocabulary.role(column.header, self.is_long) for column in table.columns
        }

    def having(self, *roles: str | None) -> list[Column]:
        return [column for column, role in self.roles.items() if role in roles]

    def find(self, role: str) -> Column | None:
        return self._only(self.having(role), role)

    def level_for(self, layout: Layout) -> Column | None:
        """The column of levels. A height is not one among pressures or indices, nor the reverse."""
        fitting = [
            c for c in self.having("level") if self.vocabulary.may_be_level(c.header, layout)
        ]
        return self._only(fitting, "level")

    def need(self, role: str) -> Column:
        if (column := self.find(role)) is None:
            raise InputError(
                f"{self.table.path} has no {role} column; name it with --obs-map COLUMN={role}"
            )
        return column

    def errors_of(self, column: Column) -> Column | None:
        own = (other for other in self.table.columns if is_error_of(other.header, column.header))
        return next(own, None) or self.find("std")

    def joined(self, role: str) -> list[str] | None:
        """The text of all columns of this role, such as a date and a time of day."""
        texts = [column.text() for column in self.having(role)]
        return [" ".join(cells).strip() for cells in zip(*texts, strict=True)] if texts else None

    def numbers(self, column: Column, rows: Array) -> Array:
        """These rows of a column, with NaN for every mark of a missing value."""
        if isinstance(column.cells, np.ndarray):
            return without_markers(column.cells[rows].astype(np.float64), self.missing)
        cells = [column.cells[row] for row in rows.tolist()]
        if self.missing:
            cells = ["" if clean(cell) in self.missing else cell for cell in cells]
        degrees = self.having("lat", "lon")
        beside = [other.cells for other in degrees if not isinstance(other.cells, np.ndarray)]
        try:
            return without_markers(parse_numbers(cells, beside, column in degrees), self.missing)
        except BadNumber as bad:
            raise self.table.error(rows[bad.row], column, bad.reason) from None

    def degrees(self, column: Column, rows: Array) -> Array:
        """Latitudes or longitudes, in degrees north or east."""
        numbers, factor = self.numbers(column, rows), degrees_per(column.units)
        if factor < 0 and (numbers < 0).any():
            reason = f"a negative number in {column.units} may lie on either side"
            raise self.table.error(rows[np.argmax(numbers < 0)], column, reason)
        return numbers * factor

    def coordinate(self, column: Column, rows: Array, name: Hashable) -> Array:
        """A column in the units of the forecast's coordinate `name`."""
        wanted = units_along(self.vocabulary.forecast, name)
        what = f"{self.table.path}: column {column.header!r}"
        return conversion(stated_units(column, wanted), wanted, what)(self.numbers(column, rows))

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


def stated_units(column: Column, wanted: str) -> str:
    """The column's units, or those that end its name if they are of the wanted kind."""
    suffix, own = known_unit(unit_suffix(column.name)), known_unit(wanted)
    return column.units or (suffix.name if suffix and own and suffix.kind == own.kind else "")
