"""What instruments see of WRF's air, by CF standard name."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers import Field
from fastenkf.containers.conventions import LevelGiven
from fastenkf.containers.wrf import meshes
from fastenkf.containers.wrf.air import TERMS, Air, AtSurface
from fastenkf.containers.wrf.probe import Probe, Site
from fastenkf.containers.wrf.readings import Aloft, AtElevation, AtGround, Reading
from fastenkf.containers.wrf.stations import Stations
from fastenkf.grid.levels import Kind


class Formula(NamedTuple):
    units: str
    limits: tuple[float, float]
    value: Callable[..., Array]  # of the air; it is interpolated between levels
    finish: Callable[[Array], Array] = np.asarray  # of that, once a wind is turned to the east
    instrument_height: float = 2.0
    is_wind: bool = False
    is_surface: bool = False  # then `value` takes the station's elevation too


def _wind(units: str, limits: tuple[float, float], finish: Callable[[Array], Array]) -> Formula:
    return Formula(units, limits, methodcaller("grid_wind"), finish, 10.0, is_wind=True)


def _from_direction(wind: Array) -> Array:
    return np.degrees(np.arctan2(-wind.real, -wind.imag)) % 360


def _log_pressure(air: Air) -> Array:
    return np.log(air.pressure())


def _sea_level_pressure(air: AtSurface, _: Array) -> Array:
    return air.pressure_at(np.zeros(()))


FORMULAS = {
    "air_temperature": Formula("K", (150, 350), methodcaller("temperature")),
    "virtual_temperature": Formula("K", (150, 350), methodcaller("virtual_temperature")),
    "air_potential_temperature": Formula("K", (180, 3000), methodcaller("potential_temperature")),
    "dew_point_temperature": Formula("K", (130, 320), methodcaller("dew_point")),
    "specific_humidity": Formula("kg kg-1", (0, 0.06), methodcaller("specific_humidity")),
    "humidity_mixing_ratio": Formula("kg kg-1", (0, 0.06), methodcaller("mixing_ratio")),
    "relative_humidity": Formula("1", (0, 1.2), methodcaller("relative_humidity")),
    "eastward_wind": _wind("m s-1", (-200, 200), np.real),
    "northward_wind": _wind("m s-1", (-200, 200), np.imag),
    "wind_speed": _wind("m s-1", (0, 200), np.abs),
    "wind_from_direction": _wind("degree", (0, 360), _from_direction),
    "geopotential_height": Formula("m", (-1000, 6e4), methodcaller("height"), np.asarray, 0.0),
    "air_pressure": Formula("Pa", (10, 1.1e5), _log_pressure, np.exp, 0.0),
    "surface_air_pressure": Formula("Pa", (3e4, 1.1e5), AtSurface.pressure_at, is_surface=True),
    "altimeter_setting": Formula("Pa", (8e4, 1.1e5), AtSurface.altimeter_setting, is_surface=True),
    "air_pressure_at_mean_sea_level": Formula(
        "Pa", (8e4, 1.1e5), _sea_level_pressure, is_surface=True
    ),
}

# By preference one that has the levels, and differs between the members.
_BESIDE = ("T", "QVAPOR", "P", "PH", "PSFC", "T2", "Q2", "U10", "HGT", "U")


class WrfQuantity:
    def __init__(self, name: str, dataset: xr.Dataset) -> None:
        self.name, self._dataset, self._formula = name, dataset, FORMULAS[name]
        self._stored = TERMS.intersection(map(str, dataset.variables))
        self.units, self.limits = self._formula.units, self._formula.limits
        self.is_surface = self._formula.is_surface
        self.period = 360.0 if self.units == "degree" else None
        ways: list[LevelGiven] = ["index", "pressure", "length", "surface"]
        read = [self._reading(way).terms for way in ways if not self.lacks(way)]
        if read and self._formula.is_wind:
            read.append([name for name in meshes.ROTATION if name in dataset.data_vars])
        self.terms: Sequence[str] = list(dict.fromkeys(name for own in read for name in own))
        self.beside = next((name for name in _BESIDE if name in self.terms), "")

    def lacks(self, level: LevelGiven) -> list[str]:
        """What the forecast must have to predict this quantity at such levels, and has not."""
        return [name for name in self._reading(level).terms if name not in self._stored]

    def place(
        self, coords: Array, levels: Array, at_surface: Array, kind: Kind | None,
        fields: Mapping[str, Field],
    ) -> Probe:  # fmt: skip
        if self.is_surface and kind != "length" and not at_surface.all():
            raise InputError(
                f"the level of {self.name!r} is the station's elevation, with level_units='m', "
                "or 'surface'",
                argument="level",
            )
        stations = Stations(self._dataset, fields, self.terms, coords)
        sites = []
        ways: list[tuple[LevelGiven, Array]] = [("surface", at_surface), (kind, ~at_surface)]
        for way, chosen in ways:
            if not len(rows := np.flatnonzero(chosen)):
                continue
            if lacking := self.lacks(way or "index"):
                raise InputError(
                    f"{self.name!r} is computed from WRF's {', '.join(lacking)} at such levels, "
                    "which the forecast does not have",
                    variable=lacking[0],
                )
            reading, own = self._reading(way or "index"), stations.at(rows)
            turn = own.turn() if self._formula.is_wind else 1.0
            sites.append(Site(rows, own.gathers(reading.terms), reading, levels[rows], turn))
        return Probe(
            sites,
            self._formula.finish,
            self.period,
            stations.inside,
            stations.centre,
            stations.layered,
        )

    def _reading(self, level: LevelGiven) -> Reading:
        return _reading(self.name, level, self._stored)


@lru_cache(maxsize=256)  # finding a reading's terms takes a run of its formula
def _reading(name: str, level: LevelGiven, stored: frozenset[str]) -> Reading:
    formula = FORMULAS[name]
    value: Any = formula.value
    if formula.is_surface and level == "length":
        return AtElevation(value, stored)
    if formula.is_surface or level in ("surface", None):
        if name == "surface_air_pressure":
            return AtGround(AtSurface.pressure, stored)
        if formula.is_surface:
            return AtGround(lambda air: value(air, air.height()), stored)
        return AtGround(value, stored)
    kind = None if level == "index" else level
    return Aloft(value, stored, kind, formula.instrument_height)
