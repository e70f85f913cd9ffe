"""Observation files of any kind, as `sets` that `analyze` takes.

A gridded file goes to `images`. Any other becomes a `table`, through `text_table` or
`netcdf_table`, whose `columns` are read by `stations` and `positions`. The `vocabulary` says what
each name means, `options` what the user has added, and `plausibility` which values cannot be true.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache
from pathlib import Path

import cftime
import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.roles import units_of
from fastenkf.io.ensemble import EnsembleFiles, check_distinct
from fastenkf.io.netcdf import is_netcdf, open_stored
from fastenkf.io.observations.images import read_images
from fastenkf.io.observations.names import folded
from fastenkf.io.observations.netcdf_table import read_netcdf_table, station_dim, with_station_dim
from fastenkf.io.observations.options import EVERY, ReadingOptions
from fastenkf.io.observations.plausibility import ForecastRange
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.stations import StationReader
from fastenkf.io.observations.table import Table
from fastenkf.io.observations.text_table import read_text_table
from fastenkf.io.observations.vocabulary import Vocabulary
from fastenkf.io.template import MEMBER
from fastenkf.io.times import choose_time, is_index, time_dims, time_gaps, wanted_date


def read_observations(
    paths: Sequence[Path], forecast: EnsembleFiles, options: ReadingOptions
) -> tuple[list[ObservationSet], list[str]]:
    """The sets of all files, and notes on the files for the user."""
    check_distinct(paths, "--obs")
    reader = _Reader(forecast, options)
    sets = [one for path in paths for one in reader.read(path)]
    for name in reader.vocabulary.unmet():
        raise InputError(f"--obs-map names {name!r}, which no observation file has")
    known = {folded(name) for name in (EVERY, *forecast.layouts, *(one.name for one in sets))}
    for option, settings in (("--obs-std", options.std), ("--obs-units", options.units)):
        for name in settings:
            if folded(name) not in known:
                raise InputError(f"{option} names {name!r}, which is neither observed nor forecast")
    return sets, reader.notes


class _Reader:
    def __init__(self, forecast: EnsembleFiles, options: ReadingOptions) -> None:
        self.forecast, self.options = forecast, options
        self.vocabulary = Vocabulary(forecast.template, forecast.layouts, options.mapping)
        self.range_of = cache(self._range_of)
        self.notes: list[str] = []
        self.date = forecast.date

    def read(self, path: Path) -> list[ObservationSet]:
        if not is_netcdf(path):
            return self._stations(
                read_text_table(path, self.vocabulary.is_header, self.options.encoding)
            )
        with open_stored(path) as stored:
            stored = with_station_dim(stored)
            dim = station_dim(stored, self.vocabulary)
            stored = self._at_wanted_times(stored, path, dim)
            if dim is None:
                return read_images(stored, path, self.vocabulary, self.options, self.range_of)
            return self._stations(read_netcdf_table(stored, path, dim, self.vocabulary))

    def _at_wanted_times(self, stored: xr.Dataset, path: Path, keep: Hashable) -> xr.Dataset:
        """With a window, the stations' times within it, or an image's nearest; else one time."""
        window, date = self.options.window, self._observed_date()
        if window is None or date is None or is_index(self.options.time or ""):
            return self._at_one_time(stored, path, keep)
        for dim, gaps in time_gaps(stored, keep, date).items():
            if keep is not None:
                # The nearest time stays in any case, so that its rows are dropped and counted.
                return stored.isel({dim: gaps <= max(window, gaps.min())})
            if gaps.min() > window:
                raise InputError(f"{path} holds no time within --obs-window of {date}")
            stored = stored.isel({dim: [gaps.argmin()]})
        return self._at_one_time(stored, path, keep)

    def _at_one_time(self, stored: xr.Dataset, path: Path, keep: Hashable) -> xr.Dataset:
        """The time that the user names, else the only one, else the forecast's."""
        dims = time_dims(stored, keep)
        wanted = None
        if any(stored.sizes[dim] > 1 for dim in dims):
            wanted = self.options.time or (str(self.date) if self.date else None)
        chosen = choose_time(stored, path, wanted, "--obs-time", keep)
        if chosen.date and self.date and str(chosen.date) != str(self.date):
            self.notes.append(f"{path} is of {chosen.date}, the forecast of {self.date}")
        return stored.isel(chosen.index)

    def _observed_date(self) -> cftime.datetime | None:
        wanted = self.options.time
        if not wanted or is_index(wanted):
            return self.date
        return wanted_date(wanted, self.date.calendar if self.date else "standard", "--obs-time")

    def _stations(self, table: Table) -> list[ObservationSet]:
        date = self._observed_date()
        sets = StationReader(table, self.vocabulary, self.options, self.range_of, date).read()
        self.notes.extend(f"{table.path}: {note}" for note in table.notes)
        return sets

    def _range_of(self, variable: str) -> ForecastRange:
        self.forecast.find_undeclared_fills([variable])
        first = self.forecast.read([variable], {MEMBER: slice(0, 1)})[variable]
        return ForecastRange.of(variable, units_of(self.forecast.template[variable]), first)
