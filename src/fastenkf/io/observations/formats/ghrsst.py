"""GHRSST's sea surface temperatures: swaths (L2P), grids (L3) and analyses (L4)."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf._support.units import known_unit
from fastenkf.containers.labelled.roles import units_of
from fastenkf.io.netcdf import unpacked
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.meanings import IN_SITU
from fastenkf.io.observations.positions import near_forecast
from fastenkf.io.observations.row_times import ANY_DATE
from fastenkf.io.observations.table import Column, Scene, Table, check_rows
from fastenkf.io.times import seconds_after

_FIELDS = ("sea_surface_temperature", "analysed_sst")
_ERRORS = ("sses_standard_deviation", "analysis_error", "analysed_sst_uncertainty")
_OTHERS = ("sses_bias", "sst_dtime", "quality_level", "mask")
_CLOCK = f"seconds since {ANY_DATE}"
_LEAST_QUALITY = 4
_LAND_OR_ICE = 2 | 8  # bits of an analysis's mask
_BYTES_PER_PIXEL = 64


def recognises(source: Source) -> bool:
    stored = source.stored
    if stored is None or not {"lat", "lon"} <= set(stored.variables):
        return False
    is_marked = "gds_version_id" in stored.attrs or "sses_bias" in stored or "sst_dtime" in stored
    name = _field(stored)
    return name is not None and (is_marked or name == _FIELDS[1])


def read(source: Source) -> Iterator[Table | Scene]:
    stored = source.stored
    assert stored is not None
    name = str(_field(stored))
    plane = list(dict.fromkeys([*stored["lat"].dims, *stored["lon"].dims]))
    others = [dim for dim in stored[name].dims if dim not in plane]
    if not set(plane) <= set(stored[name].dims) or not all(
        stored[one].dtype.kind in "fiu" for one in ("lat", "lon")
    ):
        raise InputError(f"{source.path}: lat and lon do not place the pixels of {name!r}")
    kept = [
        one for one in (name, *_ERRORS, *_OTHERS, "lat", "lon", "time") if one in stored.variables
    ]
    stored = xr.Dataset({one: stored.variables[one].to_base_variable() for one in kept})
    size = math.prod(stored.sizes[dim] for dim in plane)
    is_grid = len(plane) == 2 and stored["lat"].ndim == stored["lon"].ndim == 1
    if any(not stored.sizes[dim] for dim in stored[name].dims):
        raise InputError(f"{source.path} holds no pixels")
    for one in source.at_wanted_times(stored) if stored[name].size > size else [stored]:
        if any(one.sizes.get(dim, 1) > 1 for dim in others):
            raise InputError(f"{source.path}: {name!r} has more than one value at a pixel")
        one = one.isel(dict.fromkeys(others, 0), missing_dims="ignore")
        pixels = _Pixels(source, _cropped(source, one) if is_grid else one, name)
        yield pixels.scene() if is_grid else pixels.table()


def _field(stored: xr.Dataset) -> str | None:
    return next((one for one in _FIELDS if one in stored and stored[one].dtype.kind in "fiu"), None)


def _cropped(source: Source, stored: xr.Dataset) -> xr.Dataset:
    """A global grid may have a billion pixels, of which a region needs few."""
    degrees = [unpacked(stored.variables[name]) for name in ("lat", "lon")]
    near = near_forecast(source.vocabulary, *(one.values for one in degrees))
    for along, wanted in zip(degrees, near, strict=True):
        wanted[:2] |= wanted.sum() < 2
        edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
        parts = [stored.isel({along.dims[0]: slice(*run)}) for run in edges] or [stored]
        stored = parts[0]
        if len(parts) > 1:
            require_memory(f"reading {source.path}", 8 * sum(part.nbytes for part in parts))
            joined = {
                key: xr.Variable.concat([part.variables[key] for part in parts], along.dims[0])
                for key, one in stored.variables.items()
                if along.dims[0] in one.dims
            }
            stored = xr.Dataset({**stored.variables, **joined})
    return stored


class _Pixels:
    """The temperatures of one time, less their bias."""

    def __init__(self, source: Source, stored: xr.Dataset, name: str) -> None:
        self.source, self.stored, self.name = source, stored, name
        self.field = stored.variables[name]
        require_memory(f"reading {source.path}", _BYTES_PER_PIXEL * self.field.size)
        self.units = units_of(self.field) or "K"
        self.notes: list[str] = []
        self.values = unpacked(self.field).values.astype(np.float64)
        if (bias := self._read("sses_bias")) is not None:
            self.values -= np.nan_to_num(bias)
            self.notes.append("sses_bias is subtracted")
        if "sea_surface_skin" in str(self.field.attrs.get("standard_name")):
            self.notes.append("it is the skin's temperature, about 0.2 K below the water's")
        self.errors = next((one for one in map(self._read, _ERRORS) if one is not None), None)
        if self.errors is not None:
            self.errors = np.where(self.errors > 0, self.errors, np.nan)
        self.counts: dict[str, int] = {}
        self._drop(self._flagged(), "flagged")

    def table(self) -> Table:
        lat, lon = (np.asarray(self._read(one)) for one in ("lat", "lon"))
        self._drop(np.isnan(lat + lon), "no position")
        self._drop(~np.logical_and(*near_forecast(self.source.vocabulary, lat, lon)), "outside")
        seen = ~np.isnan(self.values)
        check_rows(self.source.path, int(seen.sum()))
        column = Column(self.name, self.values[seen], self.units, meaning=IN_SITU, at_surface=True)
        column.errors = None if self.errors is None else Column(_ERRORS[0], self.errors[seen])
        columns = [
            Column("lat", lat[seen], role="lat"),
            Column("lon", lon[seen], role="lon"),
            column,
        ]
        if (seconds := self._seconds()) is not None:
            columns.append(Column("time", seconds[seen], _CLOCK, role="time"))
        return Table(
            self.source.path, columns, np.flatnonzero(seen) + 1, self.notes, "pixel",
            has_read_flags=True, unlisted=self.counts,
        )  # fmt: skip

    def scene(self) -> Scene:
        dims, errors = self.field.dims, self.errors
        fields: dict[Hashable, tuple[object, ...]] = {}
        if errors is not None and not np.isnan(errors).all():
            fields[f"{self.name}_error"] = dims, errors
            if not self.source.options.std:
                self._drop(np.isnan(errors), "no error")
        if (seconds := self._seconds()) is not None:
            clock = {"units": _CLOCK, "standard_name": "time"}
            fields["time"] = (
                (dims, seconds, clock)
                if "sst_dtime" in self.stored
                else ((), seconds.flat[0], clock)
            )
        fields[self.name] = dims, self.values, {"units": self.units}
        coords = {one: self.stored.variables[one] for one in ("lat", "lon")}
        return Scene(xr.Dataset(fields, coords), self.name, IN_SITU, self.counts, self.notes)

    def _read(self, name: str) -> Array | None:
        if (variable := self.stored.variables.get(name)) is None:
            return None
        if variable.dtype.kind not in "fiu" or not set(variable.dims) <= set(self.field.dims):
            raise InputError(f"{self.source.path}: {name!r} does not fit {self.name!r}")
        return unpacked(variable).set_dims(self.field.sizes).values

    def _drop(self, where: Array, reason: str) -> None:
        hit = where & ~np.isnan(self.values)
        self.counts[reason], self.values[hit] = int(np.count_nonzero(hit)), np.nan

    def _flagged(self) -> Array:
        bad = np.zeros(self.values.shape, bool)
        if (quality := self._read("quality_level")) is not None:
            meanings = str(self.stored["quality_level"].attrs.get("flag_meanings")).split()
            # Some producers call the level before the best "probably cloudy".
            least = _LEAST_QUALITY + ("probably_cloudy" in meanings[_LEAST_QUALITY:])
            bad |= self.source.rejected(["quality_level"], quality, quality >= least)
        elif self.name == _FIELDS[0]:
            self.notes.append("it has no quality_level, so cloudy pixels may be among those used")
        if self.name == _FIELDS[1] and (mask := self._read("mask")) is not None:
            is_open = np.nan_to_num(mask).astype(np.int64) & _LAND_OR_ICE == 0
            bad |= self.source.rejected(["mask"], mask, is_open)
        return bad

    def _seconds(self) -> Array | None:
        """Of each pixel, on `_CLOCK`."""
        start, path = self._read("time"), self.source.path
        if start is None or " since " not in (units := units_of(self.stored["time"])):
            return None
        seconds = seconds_after(ANY_DATE, start, units, "standard", str(path))
        if (later := self._read("sst_dtime")) is None:
            return seconds
        unit = known_unit(units_of(self.stored["sst_dtime"]) or "s")
        if unit is None or unit.kind != "duration":
            raise InputError(f"{path}: 'sst_dtime' is not in seconds or another unit of time")
        return np.asarray(seconds + later.astype(np.float64) * unit.scale)
