"""JEDI's IODA files: in groups such as ObsValue, or in older ones with names like t@ObsValue."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.roles import units_of
from fastenkf.io.netcdf import unpacked
from fastenkf.io.observations.cells import Coded
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.meanings import IN_SITU, PRACTICAL
from fastenkf.io.observations.names import snake
from fastenkf.io.observations.table import Column, Table, check_rows
from fastenkf.io.times import read_text

Group: TypeAlias = Mapping[str, xr.Variable]

# By its names, old and new: a type's meaning, and its units where the file states none.
_TYPES = {
    "air_temperature": ("air_temperature", "K"),
    "virtual_temperature": ("virtual_temperature", "K"),
    "(air_)?potential_temperature": ("air_potential_temperature", "K"),
    "dew_?point_temperature": ("dew_point_temperature", "K"),
    "specific_humidity": ("specific_humidity", ""),
    "(water_vapor|humidity)_mixing_ratio": ("humidity_mixing_ratio", ""),
    "relative_humidity": ("relative_humidity", ""),
    "wind_eastward|eastward_wind": ("eastward_wind", "m/s"),
    "wind_northward|northward_wind": ("northward_wind", "m/s"),
    "wind_speed": ("wind_speed", "m/s"),
    "wind_(from_)?direction": ("wind_from_direction", "degree"),
    "(station|surface)_pressure": ("surface_air_pressure", "Pa"),
    "pressure_reduced_to_mean_sea_level": ("air_pressure_at_mean_sea_level", "Pa"),
    "altimeter_setting": ("altimeter_setting", "Pa"),
    "(sea_)?water_temperature|sea_surface_temperature": (IN_SITU, "degC"),
    "(sea_water_|sea_surface_)?salinity": (PRACTICAL, "g/kg"),
    "water_zonal_velocity": ("eastward_sea_water_velocity", "m/s"),
    "water_meridional_velocity": ("northward_sea_water_velocity", "m/s"),
}
_AT_MAST = r"_at_?(2|10)_?m$"
_MAST = 10.5  # m
_LEVELS = {
    "pressure": ("pressure", "air_pressure"),
    "height": ("height", "geopotential_height", "altitude"),
    "depth": ("depth", "depth_below_water_surface"),
}
# NCEP's marks up to 3 mean usable. For the sea surface they are 5 less GHRSST's quality level.
_WORST_MARK, _WORST_MARK_OF_SST = 3, 1


def recognises(source: Source) -> bool:
    if source.stored is None:
        return False
    is_old = any(str(name).endswith("@ObsValue") for name in source.stored.variables)
    return is_old or "ObsValue" in source.groups


def read(source: Source) -> Iterator[Table]:
    values, errors, marks = (_group(source, one) for one in ("ObsValue", "ObsError", "PreQC"))
    meta = {snake(name): one for name, one in _group(source, "MetaData").items()}
    if not all(name in meta and meta[name].ndim == 1 for name in ("latitude", "longitude")):
        raise InputError(f"{source.path} is IODA, but its MetaData has no latitude and longitude")
    locations = _Locations(source, meta)
    table = Table(
        source.path, locations.columns(), np.arange(1, locations.count + 1),
        row_word="location", has_read_flags=True,
    )  # fmt: skip
    for name, variable in values.items():
        if (numbers := locations.numbers(variable)) is None:
            table.unpredicted[name] = variable.size  # such as radiances, by channel
            continue
        key = snake(name)
        plain = re.sub(_AT_MAST, "", key)
        meaning, usual = next((v for k, v in _TYPES.items() if re.fullmatch(k, plain)), ("", ""))
        is_kelvin = meaning == IN_SITU and (numbers > 200).sum() > (numbers < 100).sum()
        units = units_of(variable) or ("K" if is_kelvin else usual)
        column = Column(name, numbers, units, meaning=meaning)
        column.at_surface = plain != key or key.startswith("sea_surface")
        if (own := locations.numbers(errors.get(name))) is not None:
            column.errors = Column(f"ObsError/{name}", own, units_of(errors[name]))
        if (codes := locations.numbers(marks.get(name))) is not None:
            worst = _WORST_MARK_OF_SST if key == "sea_surface_temperature" else _WORST_MARK
            is_good = np.isnan(codes) | ((codes >= 0) & (codes <= worst))
            column.flagged = source.rejected(["PreQC"], codes, is_good)
        table.columns.append(column)
        if meaning == PRACTICAL:
            table.salinity = np.where((numbers > 1) & (numbers < 50), numbers, np.nan)
    if any(column.meaning == "surface_air_pressure" for column in table.columns):
        table.at_surface = locations.at_ground()
    yield table


def _group(source: Source, name: str) -> Group:
    assert source.stored is not None
    if name in source.groups:
        return {str(key): one for key, one in source.group(name).variables.items()}
    parts = {str(key).partition("@"): one for key, one in source.stored.variables.items()}
    return {key: one for (key, _, group), one in parts.items() if group == name}


class _Locations:
    def __init__(self, source: Source, meta: Group) -> None:
        self.source, self.meta, self.count = source, meta, meta["latitude"].size
        check_rows(source.path, self.count)

    def numbers(self, variable: xr.Variable | None) -> Array | None:
        """One per location, or None. JEDI's own marks of a missing value need not be declared."""
        if variable is None or variable.shape != (self.count,) or variable.dtype.kind not in "fiu":
            return None
        numbers = unpacked(variable).values.astype(np.float64)
        is_mark = (np.abs(numbers) > 1e18) | (np.abs(np.abs(numbers) - 2**31) < 8)
        return np.where(is_mark, np.nan, numbers)

    def columns(self) -> list[Column]:
        found = [
            self._column("latitude", "lat", "latitude"),
            self._column("longitude", "lon", "longitude"),
            self._column("elevation", "elevation", "station_elevation"),
            self._time(),
            self._text("id", "id", "station_identification", "station_id"),
            *(self._column(kind, "level", *names) for kind, names in _LEVELS.items()),
        ]
        if None in found[:2]:
            raise InputError(f"{self.source.path}: its latitudes and longitudes do not pair up")
        return [column for column in found if column is not None]

    def at_ground(self) -> Array:
        """In a file of surface reports: the rows whose height is the station's, or not given.

        Aircraft often give their own height as the elevation, but no station pressure.
        """
        height, ground, pressure = (
            np.full(self.count, np.nan) if column is None else np.asarray(column.cells)
            for names in (_LEVELS["height"], ["station_elevation"], _LEVELS["pressure"])
            for column in [self._column("", "level", *names)]
        )
        return np.asarray(
            (np.abs(height - ground) <= _MAST) | (np.isnan(height) & np.isnan(pressure))
        )

    def _column(self, header: str, role: str, *names: str) -> Column | None:
        for name in names:
            numbers = self.numbers(self.meta.get(name))
            if numbers is not None and (role in ("lat", "lon") or not np.isnan(numbers).all()):
                units = units_of(self.meta[name])
                if not units and role != "time":
                    is_pascals = header == "pressure" and (numbers > 1100).any()
                    units = "Pa" if is_pascals else "m" if header in ("height", "depth") else ""
                return Column(header, numbers, units, role=role)
        return None

    def _text(self, header: str, role: str, *names: str) -> Column | None:
        for variable in (self.meta[name] for name in names if name in self.meta):
            if variable.dtype.kind in "SUO" and len(texts := read_text(variable)) == self.count:
                return Column(header, Coded.of(texts), role=role)
        return None

    def _time(self) -> Column | None:
        if counted := self._column("dateTime", "time", "date_time"):
            counted.units = (
                counted.units if " since " in counted.units else "seconds since 1970-1-1"
            )
            return counted
        if written := self._text("dateTime", "time", "datetime", "date_time"):
            return written
        # The oldest files count hours from the date of the cycle.
        assert self.source.stored is not None
        cycle = re.fullmatch(
            r"(\d{4})(\d\d)(\d\d)(\d\d)", str(self.source.stored.attrs.get("date_time"))
        )
        if cycle and (hours := self._column("time", "time", "time")):
            hours.units = "hours since {}-{}-{} {}:00".format(*cycle.groups())
            return hours
        return None
