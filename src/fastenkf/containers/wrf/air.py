"""The air at some stations, from the variables that WRF stores. All is in SI units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fastenkf._support.arrays import Array

# WRF's own values, from share/module_model_constants.F.
GRAVITY = 9.81
R_DRY, R_VAPOUR = 287.0, 461.6
THETA_BASE, PRESSURE_BASE = 300.0, 1e5

_KAPPA = 2 / 7
_EPSILON = R_DRY / R_VAPOUR
_LAPSE_RATE = 0.0065
# The saturation pressure over water is e₀·exp(a·t / (t + b)) at t °C (Bolton 1980).
_E0, _A, _B, _FREEZING = 611.2, 17.67, 243.5, 273.15
_LEAST_VAPOUR_PRESSURE = 1e-3  # gives air without any vapour a dew point

# All the stored variables that are read here.
TERMS = frozenset(
    ["T", "QVAPOR", "U", "V", "P", "PB", "PH", "PHB", "T2", "Q2", "U10", "V10", "PSFC", "HGT"]
)
# A stored variable at the stations, so many layers above the one that each station has.
Read: TypeAlias = Callable[[str, int], Array]


@dataclass(frozen=True)
class Air(ABC):
    read: Read
    stored: Collection[str]

    @abstractmethod
    def pressure(self) -> Array: ...

    @abstractmethod
    def height(self) -> Array:
        """Geopotential height above sea level."""

    @abstractmethod
    def temperature(self) -> Array: ...

    @abstractmethod
    def mixing_ratio(self) -> Array: ...

    @abstractmethod
    def grid_wind(self) -> Array:
        """The components along the grid's axes, as x + iy."""

    def potential_temperature(self) -> Array:
        return self.temperature() * (PRESSURE_BASE / self.pressure()) ** _KAPPA

    def virtual_temperature(self) -> Array:
        ratio = self.mixing_ratio()
        return self.temperature() * (1 + ratio / _EPSILON) / (1 + ratio)

    def specific_humidity(self) -> Array:
        ratio = self.mixing_ratio()
        return ratio / (1 + ratio)

    def relative_humidity(self) -> Array:
        celsius = self.temperature() - _FREEZING
        return self._vapour_pressure() / (_E0 * np.exp(_A * celsius / (celsius + _B)))

    def dew_point(self) -> Array:
        exponent = np.log(np.maximum(self._vapour_pressure(), _LEAST_VAPOUR_PRESSURE) / _E0)
        return _FREEZING + _B * exponent / (_A - exponent)

    def _vapour_pressure(self) -> Array:
        ratio = self.mixing_ratio()
        return self.pressure() * ratio / (_EPSILON + ratio)


@dataclass(frozen=True)
class AtLevel(Air):
    """On the mass level so many `above` each station's own."""

    above: int = 0

    def pressure(self) -> Array:
        return self.read("P", self.above) + self.read("PB", self.above)

    def height(self) -> Array:
        return (face_height(self.read, self.above) + face_height(self.read, self.above + 1)) / 2

    def potential_temperature(self) -> Array:
        return self.read("T", self.above) + THETA_BASE

    def temperature(self) -> Array:
        return self.potential_temperature() * (self.pressure() / PRESSURE_BASE) ** _KAPPA

    def mixing_ratio(self) -> Array:
        return self.read("QVAPOR", self.above)

    def grid_wind(self) -> Array:
        return self.read("U", self.above) + 1j * self.read("V", self.above)


@dataclass(frozen=True)
class AtSurface(Air):
    """WRF's diagnostics at 2 m and 10 m, with the pressure and height of the ground."""

    def pressure(self) -> Array:
        return self.read("PSFC", 0)

    def height(self) -> Array:
        uses_faces = "HGT" not in self.stored and "PHB" in self.stored
        return face_height(self.read, 0) if uses_faces else self.read("HGT", 0)

    def temperature(self) -> Array:
        return self.read("T2", 0)

    def mixing_ratio(self) -> Array:
        return self.read("Q2", 0)

    def grid_wind(self) -> Array:
        return self.read("U10", 0) + 1j * self.read("V10", 0)

    def pressure_at(self, elevation: Array) -> Array:
        """By the hypsometric equation, in air that cools by 6.5 K per km."""
        rise = elevation - self.height()
        at_ground = self.virtual_temperature() if "Q2" in self.stored else self.temperature()
        exponent = GRAVITY / (R_DRY * _LAPSE_RATE)
        return self.pressure() * (1 - _LAPSE_RATE * rise / at_ground) ** exponent

    def altimeter_setting(self, elevation: Array) -> Array:
        """The station's pressure, taken to sea level through the standard atmosphere."""
        power = 0.190284
        column = 101325.0**power * _LAPSE_RATE / 288.0 * elevation
        return ((self.pressure_at(elevation) - 30.0) ** power + column) ** (1 / power)


def face_height(read: Read, above: int) -> Array:
    return (read("PH", above) + read("PHB", above)) / GRAVITY
