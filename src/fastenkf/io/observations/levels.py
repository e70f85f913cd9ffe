"""At which levels the rows of a table lie: pressures, heights, depths, layers or the surface."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.units import conversion, known_unit
from fastenkf.containers.conventions import LevelGiven
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.roles import units_along
from fastenkf.containers.labelled.vertical import says_above_ground
from fastenkf.grid.levels import Measure
from fastenkf.io.observations import seawater
from fastenkf.io.observations.cells import Cells
from fastenkf.io.observations.columns import Columns
from fastenkf.io.observations.names import folded, unit_suffix, without_unit
from fastenkf.io.observations.options import SURFACE, no_level, read_level
from fastenkf.io.observations.table import Column
from fastenkf.io.observations.vocabulary import LEVEL_NAMES, Target

_NAME_THE_COLUMN = ", or name their column with --obs-map COLUMN=level"
# Of a row's levels the first counts. A "plain" one is a value of the forecast's layer coordinate,
# a "layer" counts the layers from 0, and a "length" runs in the direction of the forecast's levels.
_KINDS = ("plain", "layer", "pressure", "depth", "height", "length")
_MOST_HPA = 1100.0
_MAST = 10.0  # m above the ground, up to which an instrument is at the surface


class RowLevels(NamedTuple):
    """Some rows, with their levels as `PointObs` takes them. A missing one is NaN."""

    rows: Array
    level: Array | str | None
    units: str | None = None
    depths: Array | None = None  # in m, if the levels tell them


class _Source(NamedTuple):
    """A column of levels, or those of its rows that are in one unit."""

    column: Column
    kind: str
    units: str
    holds: Array | None = None

    @property
    def family(self) -> LevelGiven:
        return _family(self.kind)


class TableLevels:
    def __init__(self, columns: Columns) -> None:
        self.columns, self.table, self.vocabulary = columns, columns.table, columns.vocabulary
        self.default, self.default_units = read_level(columns.options.level)
        own = columns.having("level", "layer")
        chosen = [one for one in own if self.vocabulary.mapped(one.header)] or own
        sources = [source for column in chosen for source in self._sources(column)]
        self.sources = sorted(sources, key=lambda one: _KINDS.index(one.kind))
        self.at_surface = np.zeros(len(self.table.lines), bool)
        if self.table.at_surface is not None:
            self.at_surface |= self.table.at_surface
        for column in chosen:
            self.at_surface |= _says_surface(column)
        if self.default == SURFACE and not self.sources:
            self.at_surface[:] = True

    def parts(self, rows: Array) -> Iterator[tuple[Array, LevelGiven]]:
        """These rows on layers, at true levels and at the surface, which WRF's T tells apart."""
        low = self.at_surface[rows]
        if not low.all() or not len(rows):
            yield from self._parts_aloft(rows[~low] if low.any() else rows)
        if low.any():
            yield rows[low], SURFACE

    def _parts_aloft(self, rows: Array) -> Iterator[tuple[Array, LevelGiven]]:
        families = [one.family for one in self.sources]
        if not families and self.default is not None:
            families = [_family(_kind("", Measure.known(self.default_units)))]
        true = next((one for one in families if one != "index"), None)
        if true is None or "index" not in families or not self.vocabulary.conventions.quantities:
            yield rows, families[0] if families else None
            return
        counted = [self._numbers(one, rows) for one in self.sources if one.family == "index"]
        on_layer = ~np.isnan(counted).all(axis=0)
        if on_layer.any():
            yield rows[on_layer], "index"
        if not on_layer.all():
            yield rows[~on_layer], true

    def read(self, target: Target, rows: Array, given: LevelGiven) -> list[RowLevels]:
        """One entry per kind of level; none if a typed table's levels do not fit the variable."""
        layout, quantity = target.layout, target.quantity
        if quantity and quantity.is_surface:
            return self._elevations(target, rows)
        if quantity and given is None and not target.at_surface:
            self._note("it gives no levels, so its rows are taken as reports at the surface")
        if quantity and (target.at_surface or given in (SURFACE, None)):
            return [RowLevels(rows, SURFACE)]
        if not quantity and (layout.levels is None or target.at_surface):
            self._note_unused_levels(target, rows)
            sole = None if layout.levels is None else np.full(len(rows), layout.levels.flat[0])
            return [RowLevels(rows, sole)]
        if given == SURFACE:
            return [self._surface(target, rows)]
        fitting = [one for one in self.sources if self._fits(one, target)]
        for one, other in pairwise(fitting):
            if one.kind == other.kind and one.column is not other.column:
                raise self.columns.ambiguous([one.column, other.column], "level")
        if not fitting and self.table.is_typed and self.default is None:
            return []
        return self._by_source(target, rows, fitting)

    def _by_source(self, target: Target, rows: Array, fitting: list[_Source]) -> list[RowLevels]:
        found: list[RowLevels] = []
        for source in fitting:
            numbers = self._numbers(source, rows)
            known = ~np.isnan(numbers)
            if known.all():
                return [*found, self._convert(source, target, rows, numbers)]
            if known.any():
                found.append(self._convert(source, target, rows[known], numbers[known]))
            rows = rows[~known]
        layers, default = target.layout.levels, self.default
        if default is None and layers is not None and layers.size == 1:
            default = layers.item()
        if default is None and not fitting:
            raise self._lack(target)
        if default == SURFACE:
            return [*found, self._surface(target, rows)]
        level = np.full(len(rows), np.nan if default is None else default)
        rest = RowLevels(rows, level, self.default_units)
        if found and (default is None or found[0].units == rest.units):
            return [_joined(found[0], rest), *found[1:]]
        return [*found, rest]

    def _sources(self, column: Column) -> Iterator[_Source]:
        told = self.columns.told_units(column)
        per_row = None if told else self.columns.find("level_units")
        if per_row is None or without_unit(folded(column.name)) in ("pressure", "height", "depth"):
            suffix = unit_suffix(column.name)
            yield self._source(column, told or column.units or suffix * bool(Measure.known(suffix)))
            return
        for label in per_row.text.labels:
            units = "" if self.columns.is_missing(label) else label
            source = self._source(column, units or column.units)
            yield source._replace(holds=per_row.text.among([label]))

    def _source(self, column: Column, units: str) -> _Source:
        if column.role == "layer":
            return _Source(column, "layer", "")
        measure = Measure.known(units, str(column.attrs.get("positive", "")).lower() or None)
        is_mapped = self.vocabulary.mapped(column.header) and not self.table.is_typed
        key = "" if is_mapped and not measure else without_unit(folded(column.name))
        return _Source(column, "plain" if units and not measure else _kind(key, measure), units)

    def _numbers(self, source: _Source, rows: Array) -> Array:
        if source.holds is None:
            return self.columns.numbers(source.column, rows)
        numbers, own = np.full(len(rows), np.nan), source.holds[rows]
        numbers[own] = self.columns.numbers(source.column, rows[own])
        return numbers

    def _fits(self, source: _Source, target: Target) -> bool:
        """A height is no level among pressures or indices, nor the reverse."""
        layout, name = target.layout, target.layout.level_name
        if source.family == "index" or self._measured_as(source, layout):
            return True
        if target.quantity:
            return False
        if self.vocabulary.mapped(source.column.header):
            return True
        if folded(str(name)) == without_unit(folded(source.column.name)):
            return True
        # Bare numbers may be of any kind, unless they evidently count the layers.
        if name not in self.vocabulary.forecast.variables or layout.level_kinds:
            return False
        coordinate = self.vocabulary.forecast.variables[name]
        steps = np.abs(np.diff(np.ravel(coordinate.values).astype(np.float64)))
        title = f"{coordinate.attrs.get('standard_name')} {coordinate.attrs.get('long_name')}"
        title += f" {coordinate.attrs.get('units')}"
        is_index = re.search("number|index|sigma|density|hybrid|_coordinate", title.lower())
        if is_index or layout.vertical.lack or (len(steps) and (steps == 1).all()):
            return False
        unit = known_unit(units_along(self.vocabulary.forecast, name))
        return unit is None and not self.table.is_typed

    def _measured_as(self, source: _Source, layout: Layout) -> str | None:
        """The kind of the variable's levels that it tells. In the sea, pressure tells depth."""
        if source.family in layout.level_kinds:
            return source.family
        is_sea = source.kind == "pressure" and self.vocabulary.meanings.is_ocean
        return "length" if is_sea and "length" in layout.level_kinds else None

    def _convert(self, source: _Source, target: Target, rows: Array, numbers: Array) -> RowLevels:
        layout, kind = target.layout, self._measured_as(source, target.layout)
        if source.kind == "layer":
            along = layout.axes[layout.level_name].numbers
            return RowLevels(rows, np.interp(numbers, range(len(along)), along, np.nan, np.nan))
        if kind is None:
            return self._plain(source, target, rows, numbers)
        plain = layout.vertical.plain
        plain = plain if plain and plain.kind == kind else None
        measure = self._measure(source, layout, numbers)
        is_above_ground = source.column.attrs.get("standard_name") == "height" and not plain
        if kind == "length" and layout.vertical.is_above_ground:
            if self._is_altitude(source, layout):
                return RowLevels(rows, numbers * measure.unit, "m up", np.abs(numbers))
            is_above_ground, measure = False, measure._replace(positive=None)
        if is_above_ground and not (numbers <= _MAST).all():
            reason = "is a height above the ground; give the altitude above sea level"
            raise self.table.error(rows[np.argmax(numbers)], source.column, reason)
        if is_above_ground:
            return RowLevels(rows, SURFACE)
        if measure.kind != kind:
            lat = self.columns.degrees(self.columns.need("lat"), rows)
            numbers = seawater.depth_of(numbers * (measure.unit / 1e4), lat)
            measure = Measure("length", 1.0, "down")
        depths = None
        if kind == "length" or not (plain or measure).is_logarithmic:
            depths = np.abs(numbers) * (measure.unit / (1.0 if kind == "length" else 1e4))
        if plain is not None:
            measure = measure._replace(positive=measure.positive or plain.positive)
            plain = plain._replace(positive=plain.positive or measure.positive)
            return RowLevels(rows, numbers * (measure.factor / plain.factor), None, depths)
        if kind == "pressure":
            unit, units = (100.0, "hPa") if measure.is_logarithmic else (1e4, "dbar")
            return RowLevels(rows, numbers * (measure.unit / unit), units, depths)
        units = f"m {measure.positive or ''}".strip()
        return RowLevels(rows, numbers * measure.unit, units, depths)

    def _is_altitude(self, source: _Source, layout: Layout) -> bool:
        """Whether to take it from sea level, where the forecast counts from the ground."""
        column = source.column
        if says_above_ground(column.attrs) or source.kind != "height":
            return False
        is_own = without_unit(folded(column.name)) == folded(str(layout.level_name))
        if not layout.vertical.has_altitudes:
            advice = "from sea level it needs the forecast's terrain, surface_altitude"
        elif is_own and not self.table.is_typed:
            advice = "call it altitude if it counts from sea level"
        else:
            return True
        self._note(
            f"{column.header!r} is taken from the ground, as the forecast's levels are; {advice}"
        )
        return False

    def _measure(self, source: _Source, layout: Layout, numbers: Array) -> Measure:
        """What a column counts in, where it does not say."""
        plain, stated = layout.vertical.plain, Measure.known(source.units)
        own = plain if plain and plain.kind == source.family else None
        if source.kind != "pressure":
            positive = {"depth": "down", "height": "up"}.get(source.kind)
            if positive == "down" and (numbers <= 0).all():
                positive = "up"
            if not stated and folded(source.column.name) == folded(str(layout.level_name)):
                positive = positive if source.kind == "depth" else None
            if own and not stated:
                self._refuse_metres(source, layout, own, numbers)
            return Measure("length", (stated or own or Measure()).unit, positive)
        if stated:
            return stated
        if own:
            return own._replace(unit=own.unit * self._slip(source, layout, numbers))
        units = "hPa" if numbers.max(initial=0) <= _MOST_HPA else "Pa"
        units = "dbar" if self.vocabulary.meanings.is_ocean else units
        self._note(f"{source.column.header!r} states no units, and is taken to be in {units}")
        return Measure.read(units, "")

    def _refuse_metres(self, source: _Source, layout: Layout, own: Measure, numbers: Array) -> None:
        """Bare depths may well be in metres where the forecast counts centimetres, as POP does."""
        name, most = source.column.name, np.abs(numbers).max(initial=0)
        if own.unit >= 1 or layout.levels is None or folded(name) == folded(str(layout.level_name)):
            return
        if 0 < most <= 2 * np.abs(layout.levels).max() * own.unit:
            units = units_along(self.vocabulary.forecast, layout.level_name)
            raise InputError(
                f"{self.table.path}: {name!r} states no units, and {most:g} may be in m or, as the "
                f"forecast's levels are, in {units}; say which with --obs-units {name}=m"
            )

    def _slip(self, source: _Source, layout: Layout, numbers: Array) -> float:
        """The factor for bare pressures in hPa where the forecast's are in Pa, or the reverse."""
        plain, name = layout.vertical.plain, source.column.name
        if not plain or not plain.is_logarithmic or layout.levels is None or not len(numbers):
            return 1.0
        lowest, highest = layout.levels.min(), layout.levels.max()
        if plain.unit == 100 and numbers.min() > _MOST_HPA >= highest:
            self._note(f"{name!r} states no units, and is taken to be in Pa")
            return 0.01
        if plain.unit != 1 or not numbers.max() <= _MOST_HPA < highest:
            return 1.0
        if numbers.max() >= lowest:
            raise InputError(
                f"{self.table.path}: {name!r} states no units, and {numbers.max():g} may be in hPa "
                f"or, as the forecast's levels are, in Pa; say which with --obs-units {name}=hPa"
            )
        self._note(f"{name!r} states no units, and is taken to be in hPa")
        return 100.0

    def _plain(self, source: _Source, target: Target, rows: Array, numbers: Array) -> RowLevels:
        """Values of the layer coordinate."""
        layout, column = target.layout, source.column
        own = units_along(self.vocabulary.forecast, layout.level_name)
        what = f"{self.table.path}: column {column.header!r}"
        numbers = conversion(source.units, own, what)(numbers)
        plain, depths = layout.vertical.plain, None
        if not source.units:
            numbers = numbers * self._slip(source, layout, numbers)
        if plain and not plain.is_logarithmic:
            depths = np.abs(numbers) * plain.unit / (1.0 if plain.kind == "length" else 1e4)
        elif source.kind == "depth":
            depths = np.abs(numbers)
        if layout.vertical.is_nominal and not own and source.family != "index":
            self._note(f"{column.header!r} is taken as the model's level, not as a {source.kind}")
        if not plain and layout.level_kinds and layout.levels is not None and len(numbers):
            usual = "hPa" if "pressure" in layout.level_kinds else "m"
            advice = f"if they are true levels, say so with --obs-units {column.name}={usual}"
            if np.median(numbers) > max(2 * layout.levels.max(), layout.levels.max() + 1):
                raise InputError(
                    f"{what} states no units, and lies beyond the model's layers, "
                    f"{layout.levels.min():g} to {layout.levels.max():g}; {advice}"
                )
            if Measure.known(own):
                self._note(f"{column.header!r} is taken as the layers' nominal level; {advice}")
        return RowLevels(rows, numbers, None, depths)

    def _surface(self, target: Target, rows: Array) -> RowLevels:
        layers = target.layout.levels
        if target.layout.level_kinds or layers is None or layers.size == 1:
            return RowLevels(rows, SURFACE, None, np.zeros(len(rows)))
        if self.default in (None, SURFACE):
            raise InputError(
                f"{self.table.path} observes the surface, but the layers of {target.variable!r} "
                "have no units that tell where that is; name the layer with --obs-level"
            )
        return RowLevels(rows, np.full(len(rows), self.default), None, np.zeros(len(rows)))

    def _elevations(self, target: Target, rows: Array) -> list[RowLevels]:
        """Of stations that report a pressure. One that is reduced to sea level can do without."""
        column = self.columns.find("elevation")
        if column is None and self.columns.is_long:
            column = next((one.column for one in self.sources if one.kind == "height"), None)
        if column is None:
            return [RowLevels(rows, SURFACE)]
        metres = self.columns.metres(column, rows)
        if np.isnan(metres).all():
            return [RowLevels(rows, SURFACE)]
        is_reduced = target.variable != "surface_air_pressure"
        return [RowLevels(rows, np.nan_to_num(metres) if is_reduced else metres, "m")]

    def _lack(self, target: Target) -> InputError:
        path, layout = self.table.path, target.layout
        advice = _NAME_THE_COLUMN
        if self.sources:
            why = layout.vertical.lack or "the forecast has no levels of that kind"
            advice += f". {self.sources[0].column.header!r} is none, because {why}"
        levels = np.zeros(1) if layout.levels is None else layout.levels
        return no_level(path, target.variable, levels, advice)

    def _note_unused_levels(self, target: Target, rows: Array) -> None:
        for column in [] if self.table.is_typed else self.columns.having("level"):
            texts = {column.text.labels[k] for k in np.unique(column.text.codes[rows])}
            if len(texts - {""}) > 1 and column not in self.columns.promoted:
                what = f"so rows of every {column.header!r} are used"
                self._note(f"{target.variable!r} has no levels, {what}")

    def _note(self, note: str) -> None:
        self.table.notes.append(note)


def _kind(key: str, measure: Measure | None) -> str:
    named = next((kind for kind, names in LEVEL_NAMES.items() if re.fullmatch(names, key)), None)
    if measure is None:
        return named or "plain"
    if measure.kind == "pressure":
        return "pressure"
    by_sign = {"up": "height", "down": "depth"}.get(str(measure.positive))
    return by_sign or (named if named in ("height", "depth") else "length")


def _family(kind: str) -> LevelGiven:
    return "index" if kind in ("plain", "layer") else "pressure" if kind == "pressure" else "length"


def _says_surface(column: Column) -> Array:
    cells, found = column.cells, np.zeros(len(column.cells), bool)
    if isinstance(cells, np.ndarray):
        return found
    rows: Array | slice = slice(None)
    if isinstance(cells, Cells):
        rows = np.flatnonzero(cells.buffer[cells.starts] | 32 == ord("s"))
    text = cells.take(rows).coded()
    found[rows] = text.among(one for one in text.labels if one.lower() in (SURFACE, "sfc", "surf"))
    return found


def _joined(first: RowLevels, rest: RowLevels) -> RowLevels:
    """In the order of the table."""
    if isinstance(first.level, str):
        return first._replace(rows=np.union1d(first.rows, rest.rows))
    rows = np.concatenate([first.rows, rest.rows])
    order, depths = np.argsort(rows), first.depths
    if depths is not None:
        depths = np.concatenate([depths, np.zeros(len(rest.rows))])[order]
    level = np.concatenate([np.asarray(first.level), np.asarray(rest.level)])
    return RowLevels(rows[order], level[order], first.units, depths)
