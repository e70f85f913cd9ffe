"""Observation files of any kind, as `sets` that `analyze` takes.

One of the `formats` turns a file into tables and CF datasets. A gridded dataset goes to `images`,
and any other becomes a `table` too, whose `columns` are read by `stations`, `positions`, `levels`,
`measurements` and `row_times`. The `vocabulary` says what each name means, `options` what the user
has added, `flags` and `plausibility` which values are bad, and `repeats` which come twice.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import cftime
import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.grid import on_sphere
from fastenkf.io.ensemble import check_distinct
from fastenkf.io.observations.components import notes_on_components
from fastenkf.io.observations.forecast import Forecast
from fastenkf.io.observations.formats import read_parts
from fastenkf.io.observations.formats.source import open_source
from fastenkf.io.observations.images import ImageReader
from fastenkf.io.observations.moments import at_wanted_times
from fastenkf.io.observations.names import folded
from fastenkf.io.observations.netcdf_table import read_netcdf_table, station_dim
from fastenkf.io.observations.options import EVERY, SURFACE, ReadingOptions
from fastenkf.io.observations.plausibility import ForecastRange
from fastenkf.io.observations.repeats import drop_repeats_between
from fastenkf.io.observations.row_times import notes_on_times
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.stations import StationReader
from fastenkf.io.observations.table import Scene, Table
from fastenkf.io.observations.vocabulary import Vocabulary
from fastenkf.io.times import is_index, wanted_date


def read_sets(
    paths: Sequence[Path], forecast: Forecast, options: ReadingOptions,
    verifying: Sequence[Path] = (),
) -> tuple[list[ObservationSet], list[str]]:  # fmt: skip
    """The sets of all files, and notes for the user. Those of `verifying` are only scored."""
    reader, sets = _Reader(forecast, options), []
    for own, flag in ((paths, "--obs"), (verifying, "--verify")):
        check_distinct(own, flag)
        found = [one for path in own for one in reader.read(path)]
        if own and not found and reader.unpredicted:
            raise reader.vocabulary.no_variable(own[-1], reader.unpredicted)
        for variable, layout in {one.variable: one.layout for one in found}.items():
            same = [one for one in found if one.variable == variable]
            drop_repeats_between(same, on_sphere(layout.grid))
        for one in found:
            one.observations = replace(one.observations, assimilate=flag == "--obs")
        sets += found
    reader.check_names()
    return sets, list(dict.fromkeys(reader.notes))


class _Reader:
    def __init__(self, forecast: Forecast, options: ReadingOptions) -> None:
        self.forecast, self.options = forecast, options
        self.vocabulary = Vocabulary(forecast.template, forecast.layouts, options.mapping)
        self.range_of = cache(self._range_of)
        self.notes: list[str] = []
        self.names: set[str] = set()  # of all columns and fields so far
        self.placing: set[str] = set()  # of those that say where and when
        self.observed: set[str] = set()  # of those that hold observations
        self.unpredicted: Counter[str] = Counter()  # of the last file
        self.ends: list[cftime.datetime] = []  # of the times of its tables
        self.date = forecast.date
        if options.time and not is_index(options.time):
            calendar = self.date.calendar if self.date else "standard"
            self.date = wanted_date(options.time, calendar, "--obs-time")

    def read(self, path: Path) -> list[ObservationSet]:
        sets, self.unpredicted, self.ends = [], Counter(), []
        with open_source(path, self.vocabulary, self.options, self.date) as source:
            for part in read_parts(source):
                if isinstance(part, Table):
                    sets += self._stations(part, self.date)
                elif isinstance(part, Scene):
                    sets += self._scene(part, path)
                else:
                    sets += self._dataset(part, path)
        self.names |= source.flags
        date = None if is_index(self.options.time or "") else self.date
        self.notes.extend(f"{path}: {note}" for note in notes_on_times(self.ends, date))
        self.observed.update(name.partition(" ")[0] for name in self.unpredicted)
        self.observed.update(one.name for one in sets)
        if others := [f"{n:,} of {name!r}" for name, n in sorted(self.unpredicted.items()) if n]:
            listed = ", ".join(others[:40]) + ", ..." * (len(others) > 40)
            self.notes.append(f"{path}: left out, as the forecast cannot predict them: {listed}")
        return sets

    def check_names(self) -> None:
        """An option for a name that nothing has is a slip, which would else pass unnoticed."""
        for name in self.vocabulary.unmet():
            raise InputError(f"--obs-map names {name!r}, which no observation file has")
        observed = {EVERY, *self.vocabulary.observables, *self.observed}
        placing = {"time", "level", *self.placing}
        for option, settings, known, lack in (
            ("--obs-std", self.options.std, observed, "is neither observed nor forecast"),
            (
                "--obs-units",
                self.options.units,
                observed | placing,
                "is neither observed nor forecast",
            ),
            ("--obs-keep", self.options.keep, self.names, "no observation file has"),
        ):
            for name in settings:
                if folded(name) not in map(folded, known):
                    raise InputError(f"{option} names {name!r}, which {lack}")

    def _dataset(self, stored: xr.Dataset, path: Path) -> Iterator[ObservationSet]:
        self.names.update(map(str, stored.variables))
        self.placing.update(filter(self.vocabulary.role, self.names))
        dim, options = station_dim(stored, self.vocabulary), self.options
        for part, own_date in at_wanted_times(stored, path, dim, self.date, options):
            date = (own_date if is_index(options.time or "") else None) or self.date
            if dim is not None:
                table = read_netcdf_table(part, path, dim, self.vocabulary, options)
                yield from self._stations(table, date)
                continue
            is_other = own_date and self.forecast.date and str(own_date) != str(self.forecast.date)
            if is_other and not options.every_image:
                self.notes.append(f"{path} is of {own_date}, the forecast of {self.forecast.date}")
            yield from ImageReader(part, path, self.vocabulary, options, self.range_of, date).read()

    def _scene(self, scene: Scene, path: Path) -> Iterator[ObservationSet]:
        target = self.vocabulary.target(scene.name, "", SURFACE, scene.meaning)
        if target is None or target.quantity:
            self.unpredicted[scene.name] += int(scene.stored[scene.name].count())
            return
        given = scene.stored, path, self.vocabulary, self.options, self.range_of, self.date
        yield ImageReader(*given).read_scene(scene, target)

    def _stations(self, table: Table, date: cftime.datetime | None) -> list[ObservationSet]:
        self.names.update(column.name for column in table.columns)
        reader = StationReader(table, self.vocabulary, self.options, self.range_of, date)
        sets = reader.read()
        self.placing.update(column.name for column, role in reader.columns.roles.items() if role)
        for one in sets if not self.vocabulary.conventions.quantities else ():
            table.notes.extend(notes_on_components(self.forecast.template, one))
        self.unpredicted += table.unpredicted
        self.ends += table.ends
        self.observed.update(filter(self.vocabulary.is_computed, self.names))
        self.notes.extend(f"{table.path}: {note}" for note in table.notes)
        return sets

    def _range_of(self, variable: str) -> ForecastRange:
        if quantity := self.vocabulary.conventions.quantities.get(variable):
            return ForecastRange(variable, quantity.units, *quantity.limits, {}, is_limit=True)
        first = self.forecast.extremes(variable)
        return ForecastRange.of(variable, self.forecast.template[variable].attrs, first)
