"""Observation files of any kind, as `sets` that `analyze` takes.

One of the `formats` turns a file into tables and CF datasets. A gridded dataset goes to `images`,
and any other becomes a `table` too, whose `columns` are read by `stations`, `positions`, `levels`,
`measurements` and `row_times`. The `vocabulary` says what each name means, `options` what the user
has added, `flags` and `plausibility` which values are bad, and `repeats` which come twice.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cache
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.grid import on_sphere
from fastenkf.io.ensemble import check_distinct
from fastenkf.io.observations.forecast import Forecast
from fastenkf.io.observations.formats import read_parts
from fastenkf.io.observations.formats.source import open_source
from fastenkf.io.observations.images import ImageReader
from fastenkf.io.observations.names import folded
from fastenkf.io.observations.netcdf_table import read_netcdf_table, station_dim
from fastenkf.io.observations.options import EVERY, ReadingOptions
from fastenkf.io.observations.plausibility import ForecastRange
from fastenkf.io.observations.repeats import drop_repeats_between
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.stations import StationReader
from fastenkf.io.observations.table import Table
from fastenkf.io.observations.vocabulary import Vocabulary
from fastenkf.io.times import choose_time, is_index, time_dims, time_gaps, wanted_date, within


def read_sets(
    paths: Sequence[Path], forecast: Forecast, options: ReadingOptions
) -> tuple[list[ObservationSet], list[str]]:
    """The sets of all files, and notes on the files for the user."""
    check_distinct(paths, "--obs")
    reader = _Reader(forecast, options)
    sets = [one for path in paths for one in reader.read(path)]
    reader.check_names()
    if not sets and reader.unpredicted:
        raise reader.vocabulary.no_variable(paths[0], reader.unpredicted)
    for variable, layout in {one.variable: one.layout for one in sets}.items():
        in_degrees = on_sphere(layout.grid)
        drop_repeats_between([one for one in sets if one.variable == variable], in_degrees)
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
        self.date = forecast.date
        if options.time and not is_index(options.time):
            calendar = self.date.calendar if self.date else "standard"
            self.date = wanted_date(options.time, calendar, "--obs-time")

    def read(self, path: Path) -> list[ObservationSet]:
        sets, self.unpredicted = [], Counter()
        with open_source(path, self.vocabulary, self.options) as source:
            for part in read_parts(source):
                if isinstance(part, Table):
                    sets += self._stations(part, self.date)
                else:
                    sets += self._dataset(part, path)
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

    def _dataset(self, stored: xr.Dataset, path: Path) -> list[ObservationSet]:
        self.names.update(map(str, stored.variables))
        self.placing.update(filter(self.vocabulary.role, self.names))
        dim = station_dim(stored, self.vocabulary)
        stored, own_date = self._at_wanted_times(stored, path, dim)
        date = (own_date if is_index(self.options.time or "") else None) or self.date
        if dim is not None:
            table = read_netcdf_table(stored, path, dim, self.vocabulary, self.options)
            return self._stations(table, date)
        if own_date and self.forecast.date and str(own_date) != str(self.forecast.date):
            self.notes.append(f"{path} is of {own_date}, the forecast of {self.forecast.date}")
        return ImageReader(stored, path, self.vocabulary, self.options, self.range_of, date).read()

    def _at_wanted_times(
        self, stored: xr.Dataset, path: Path, keep: Hashable
    ) -> tuple[xr.Dataset, cftime.datetime | None]:
        """With a window, the stations' times within it, or an image's nearest; else one time."""
        window = self.options.window
        if window is None or self.date is None or is_index(self.options.time or ""):
            return self._at_one_time(stored, path, keep)
        for dim, seconds in time_gaps(stored, keep, self.date).items():
            inside, gaps = within(seconds, window), np.abs(seconds)
            if keep is None and gaps.min() > window:
                raise InputError(f"{path} holds no time within --obs-window of {self.date}")
            # The nearest time stays in any case, so that its values are dropped and counted.
            nearest = np.lexsort([gaps, ~inside])[:1]
            if keep is not None:
                return stored.isel({dim: inside if inside.any() else nearest}), None
            stored = stored.isel({dim: nearest})
        return self._at_one_time(stored, path, keep)

    def _at_one_time(
        self, stored: xr.Dataset, path: Path, keep: Hashable
    ) -> tuple[xr.Dataset, cftime.datetime | None]:
        """The time that the user names, else the only one, else the forecast's."""
        wanted = None
        if any(stored.sizes[dim] > 1 for dim in time_dims(stored, keep)):
            wanted = self.options.time or (str(self.date) if self.date else None)
        chosen = choose_time(stored, path, wanted, "--obs-time", keep)
        return stored.isel(chosen.index), chosen.date

    def _stations(self, table: Table, date: cftime.datetime | None) -> list[ObservationSet]:
        self.names.update(column.name for column in table.columns)
        reader = StationReader(table, self.vocabulary, self.options, self.range_of, date)
        sets = reader.read()
        self.placing.update(column.name for column, role in reader.columns.roles.items() if role)
        self.unpredicted += table.unpredicted
        self.observed.update(name.partition(" ")[0] for name in table.unpredicted)
        self.observed.update(filter(self.vocabulary.is_computed, self.names))
        self.notes.extend(f"{table.path}: {note}" for note in table.notes)
        return sets

    def _range_of(self, variable: str) -> ForecastRange:
        if quantity := self.vocabulary.conventions.quantities.get(variable):
            return ForecastRange(variable, quantity.units, *quantity.limits, {}, is_limit=True)
        first = self.forecast.first_member(variable)
        return ForecastRange.of(variable, self.forecast.template[variable].attrs, first)
