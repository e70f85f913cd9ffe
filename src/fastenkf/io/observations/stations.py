"""A station table, long or wide, as one set of observations per variable and kind of level."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cftime
import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.containers.conventions import LevelGiven
from fastenkf.io.observations.columns import Columns
from fastenkf.io.observations.levels import RowLevels, TableLevels
from fastenkf.io.observations.measurements import in_form_of_model, read_measurements
from fastenkf.io.observations.names import split_header, unit_suffix
from fastenkf.io.observations.options import ReadingOptions, setting_for
from fastenkf.io.observations.plausibility import RangeOf
from fastenkf.io.observations.positions import impossible_positions, read_positions
from fastenkf.io.observations.repeats import repeated_rows
from fastenkf.io.observations.row_times import TIME_ROLES, read_row_times
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.table import Column, Table
from fastenkf.io.observations.vocabulary import Target, Vocabulary
from fastenkf.io.times import within
from fastenkf.observations import PointObs

# A report may give one measurement in several forms. The first of them that it has is used.
_FORMS = (
    (["air_temperature"], ["virtual_temperature"], ["air_potential_temperature"]),
    (["specific_humidity"], ["humidity_mixing_ratio"], ["dew_point_temperature"],
     ["relative_humidity"]),
    (["eastward_wind", "northward_wind"], ["wind_speed", "wind_from_direction"]),
    (["surface_air_pressure"], ["altimeter_setting"], ["air_pressure_at_mean_sea_level"]),
)  # fmt: skip


class _Cells(NamedTuple):
    """Where in the table the values of one variable are."""

    name: str
    target: Target
    column: Column
    rows: Array
    level_given: LevelGiven


def _units_in(name: str) -> str:
    return split_header(name)[1] or unit_suffix(name)


class StationReader:
    """Reads one table. `range_of` describes a forecast variable; `date` is the time observed."""

    def __init__(
        self, table: Table, vocabulary: Vocabulary, options: ReadingOptions, range_of: RangeOf,
        date: cftime.datetime | None,
    ) -> None:  # fmt: skip
        self.table, self.vocabulary, self.options = table, vocabulary, options
        self.range_of = range_of
        self.columns = Columns(table, vocabulary, options)
        self.levels = TableLevels(self.columns)
        self.ids = self.columns.joined("id")
        self.seconds = read_row_times(self.columns, date)

    def read(self) -> list[ObservationSet]:
        """The sets. What else the user should know is added to the table."""
        found = list(self._long() if self.columns.is_long else self._wide())
        sets = []
        for cells in found:
            redundant = self._redundant(cells, found)
            if redundant is not None and (redundant | ~self._given(cells))[cells.rows].all():
                self.table.notes.append(f"{cells.name!r} is left out: other columns say the same")
                continue
            parts = self.levels.read(cells.target, cells.rows, cells.level_given)
            if not parts:
                self._leave_out(f"{cells.name} at such levels", cells.column, cells.rows)
            calm = self._calm(cells, found)
            sets += [self._read_set(cells, levels, redundant, calm) for levels in parts]
        # A column may be filled only aloft, or only at the surface.
        filled = [one for one in sets if not np.isnan(one.values).all()]
        names = {one.name for one in filled}
        return [one for one in sets if one in filled or one.name not in names]

    def _long(self) -> Iterator[_Cells]:
        names, value = self.columns.need("variable").text, self.columns.need("value")
        counts = dict(zip(names.labels, np.bincount(names.codes).tolist(), strict=False))
        known = [name for name in counts if self.vocabulary.is_observable(name)]
        if counts and not known:
            raise self.vocabulary.no_variable(self.table.path, counts)
        self.table.unpredicted.update({n: counts[n] for n in counts.keys() - set(known)})
        spellings: dict[tuple[Target, LevelGiven, str], list[_Cells]] = {}
        for name in known:
            units = setting_for(self.options.units, name) or _units_in(name)
            for cells in self._cells(name, value, np.flatnonzero(names.among([name]))):
                spellings.setdefault((cells.target, cells.level_given, units), []).append(cells)
        for first, *others in spellings.values():
            rows = np.concatenate([one.rows for one in (first, *others)])
            yield first._replace(rows=np.sort(rows)) if others else first

    def _wide(self) -> list[_Cells]:
        vocabulary, is_typed = self.vocabulary, self.table.is_typed
        free = [c for c in self.columns.having(None) if not is_typed or c.meaning is not None]
        chosen = [c for c in free if vocabulary.mapped(c.header)] or [
            c for c in free if is_typed or vocabulary.is_observable(c.header)
        ]
        rows = np.arange(len(self.table.lines))
        if not chosen and len(vocabulary.layouts) == 1 and (value := self.columns.find("value")):
            (target,) = map(vocabulary.stored, vocabulary.layouts)
            return [_Cells(value.name, target, value, *one) for one in self.levels.parts(rows)]
        if not chosen and not is_typed:
            raise vocabulary.no_variable(self.table.path, [c.header for c in self.table.columns])
        found = [cells for column in chosen for cells in self._cells(column.name, column, rows)]
        for cells in [] if is_typed else found:
            place = cells.target, cells.level_given
            twins = [one.column for one in found if (one.target, one.level_given) == place]
            if len(twins) > 1 and not vocabulary.mapped(cells.column.header):
                raise self.columns.ambiguous(twins, cells.target.variable)
        return found

    def _cells(self, name: str, column: Column, every_row: Array) -> Iterator[_Cells]:
        """What these rows observe. Those that the forecast cannot predict are counted."""
        header, per_row = (
            name if self.columns.is_long else column.header,
            self.columns.find("units"),
        )
        for rows, given in self.levels.parts(every_row):
            units = setting_for(self.options.units, name) or column.units or _units_in(name)
            if per_row is not None and len(rows):
                units = setting_for(self.options.units, name) or per_row.text[rows[0]] or units
            given = "surface" if column.at_surface else given
            target = self.vocabulary.target(header, units, given, column.meaning)
            if target is not None and not target.lacks:
                yield _Cells(name, target, column, rows, given)
            elif target is not None:
                self._leave_out(f"{name} (it lacks {', '.join(target.lacks)})", column, rows)
            elif self.columns.is_long or self.table.is_typed:
                self._leave_out(name, column, rows)

    def _leave_out(self, what: str, column: Column, rows: Array) -> None:
        cells = column.cells
        count = np.count_nonzero(~np.isnan(cells[rows])) if isinstance(cells, np.ndarray) else None
        self.table.unpredicted[what] += len(rows) if count is None else int(count)

    def _given(self, cells: _Cells) -> Array:
        """Which of the table's rows have a good value among these cells."""
        given = np.zeros(len(self.table.lines), bool)
        given[cells.rows] = ~np.isnan(self.columns.numbers(cells.column, cells.rows))
        return given & ~self.columns.flagged(cells.column)

    def _redundant(self, cells: _Cells, found: list[_Cells]) -> Array | None:
        """The rows of a wide table that give this quantity in a better form too."""
        target = cells.target
        if (
            self.columns.is_long
            or not target.quantity
            or self.vocabulary.mapped(cells.column.header)
        ):
            return None
        forms = next((one for one in _FORMS if any(target.variable in f for f in one)), ())
        rank = next((k for k, form in enumerate(forms) if target.variable in form), 0)
        redundant = None
        for form in forms[:rank]:
            better = {
                one.target.variable: one
                for one in found
                if one.target.variable in form and one.target.at_surface == target.at_surface
                if one.level_given == cells.level_given and self._has_errors(one)
            }
            if len(better) == len(form):
                given = np.all([self._given(one) for one in better.values()], axis=0)
                redundant = given if redundant is None else redundant | given
        return redundant

    def _has_errors(self, cells: _Cells) -> bool:
        default = setting_for(self.options.std, cells.name, cells.target.variable)
        return default is not None or self.columns.errors_of(cells.column) is not None

    def _calm(self, cells: _Cells, found: list[_Cells]) -> Array | None:
        """A calm is reported with a direction of 0, which is none."""
        if self.columns.is_long or cells.target.variable != "wind_from_direction":
            return None
        speeds = (one for one in found if one.target.variable == "wind_speed")
        for speed in (one for one in speeds if one.target.at_surface == cells.target.at_surface):
            return np.asarray(
                self.columns.numbers(speed.column, np.arange(len(self.table.lines))) == 0
            )
        return None

    def _read_set(
        self, cells: _Cells, levels: RowLevels, redundant: Array | None, calm: Array | None
    ) -> ObservationSet:
        (name, target, column, *_), (rows, level, *_) = cells, levels
        usual, window = self.range_of(target.variable), self.options.window
        if column.meaning:
            usual = usual.with_units_of_the_sea()
        coords = read_positions(self.columns, target.layout, rows)
        flagged = self.columns.flagged(column)[rows]
        measured = read_measurements(self.columns, column, name, usual, rows, flagged)
        values, std, notes = in_form_of_model(self.columns, column, usual, levels, measured)
        seconds = None if self.seconds is None else self.seconds[rows]
        numbers = level if isinstance(level, np.ndarray) else None
        reasons = {
            "no position": np.isnan(coords.T).any(axis=0)
            | (numbers is not None and np.isnan(numbers)),
            "impossible position": impossible_positions(coords, target.layout),
            "missing": np.isnan(values) | (calm is not None and calm[rows]),
            "flagged": flagged,
            "impossible value": usual.impossible(values),
            "other time": False if window is None or seconds is None else ~within(seconds, window),
            "no error": self.table.is_typed and np.isnan(std),
            "other form": redundant is not None and redundant[rows],
        }
        usable, dropped = np.ones(len(rows), bool), {}
        for reason, where in reasons.items():
            dropped[reason] = np.flatnonzero(where & usable if np.any(where) else False)
            usable[dropped[reason]] = False
        kept = np.flatnonzero(usable)
        self._check_errors(column, rows, np.where(usable, std, 1.0))
        # Times that could not be read still tell reports apart.
        texts = [self.ids, self.columns.joined(*TIME_ROLES) if seconds is None else None]
        keys = [*coords.T, numbers, values, std, seconds]
        keys += [text.codes[rows] for text in texts if text is not None]
        some = slice(None) if len(kept) == len(rows) else kept
        dropped["repeat"] = kept[repeated_rows([key[some] for key in keys if key is not None])]
        usable[dropped["repeat"]] = False
        given = PointObs(
            coords, np.where(usable, values, np.nan), std,
            variable=target.variable, level=level, level_units=levels.units,
        )  # fmt: skip
        return ObservationSet(
            self.table.path, name, given, values, target.layout, usual.units, dropped,
            dict(self.table.unlisted), self.table.lines[rows],
            None if self.ids is None else self.ids.take(rows), seconds, notes, target.quantity,
        )  # fmt: skip

    def _check_errors(self, column: Column, rows: Array, std: Array) -> None:
        wrong = np.flatnonzero(~((std > 0) & np.isfinite(std)))
        if len(wrong):
            found = std[wrong[0]]
            reason = f"the error must be positive and finite, not {found:g}"
            if np.isnan(found):
                reason = "the error is missing; --obs-std sets one for such rows"
            raise self.table.error(rows[wrong[0]], self.columns.errors_of(column) or column, reason)
