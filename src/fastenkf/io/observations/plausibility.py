"""Observed values in the forecast's units, and the ones that cannot be true."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.units import (
    Conversion,
    Unit,
    conversion,
    is_salinity_unit,
    known_unit,
    units_of_kind,
)

# Per kind, in base units: where a forecast usually lies, and what may then be observed. A forecast
# outside the first range is a perturbation or not of this Earth, and nothing is ruled out for it.
_RANGES = {
    "temperature": ((150.0, 3000.0), (100.0, 3000.0)),
    "pressure": ((45e3, 110e3), (25e3, 120e3)),
    "speed": ((-150.0, 150.0), (-300.0, 300.0)),
    "angle": ((-360.0, 360.0), (-360.0, 360.0)),
}
# In these, a value in the wrong unit lies far from any forecast. Rain can do so in the right one.
_KINDS_THAT_SHOW = ("temperature", "pressure")
_SAMPLE = 10_000  # values that are enough to show it


@dataclass(frozen=True)
class ForecastRange:
    """A forecast variable's units, and the range of its first member."""

    variable: str
    units: str
    low: float
    high: float
    attrs: Mapping[Hashable, Any]
    is_limit: bool = False  # then the range is all that an instrument can report

    @classmethod
    def of(cls, variable: str, attrs: Mapping[Hashable, Any], values: Array) -> ForecastRange:
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (np.nan, np.nan)
        return cls(variable, str(attrs.get("units", "")).strip(), float(low), float(high), attrs)

    def with_units_of_the_sea(self) -> ForecastRange:
        """Ocean models often state no units, but their temperature shows them."""
        if self.units or re.search("temp|theta|^t|sst", self.variable.lower()) is None:
            return self
        return replace(self, units="degC" if self.high < 100 else "K")

    def conversion_from(
        self, units: str, what: str, values: Array, attrs: Mapping[Hashable, Any]
    ) -> Conversion:
        """Into the forecast's units. Unstated ones must not look like another unit."""
        own = known_unit(self.units)
        finite = values[np.isfinite(values)]
        shows = own and (own.kind in _KINDS_THAT_SHOW or (self.is_limit and own.kind == "ratio"))
        if not units and own and shows and finite.size:
            middle = float(np.median(finite[:: 1 + finite.size // _SAMPLE]))
            if self.variable == "relative_humidity" and self.is_limit and middle > self.high:
                return conversion("%", self.units, what)
            gaps = {u.name: self._gap(Conversion(u, own)(middle)) for u in units_of_kind(own.kind)}
            likely = [name for name, gap in gaps.items() if gap < gaps[own.name] / 4]
            # No weather is 100 K, or half the air's pressure, beyond the whole forecast.
            far = 100 / own.scale if own.kind == "temperature" else abs(self.low) / 2
            if likely and (self.is_limit or (gaps[own.name] > far and self._is_usual(own))):
                raise InputError(
                    f"{what} states no units and lies around {middle:g}, but the forecast's "
                    f"{self.variable!r} is {self.low:g} to {self.high:g} {self.units}. Is it in "
                    f"{' or '.join(likely)}? Say which with --obs-units {self.variable}={likely[0]}"
                )
        if self._is_salinity(units):
            units = self.units
        is_difference = _is_difference("", attrs) or _is_difference(self.variable, self.attrs)
        convert = conversion(units, self.units, what, difference=is_difference)
        if own and own.name == "K" and convert.source.offset and self.low < 0:
            raise InputError(
                f"{what} is in {units}, but the forecast's {self.variable!r} is {self.low:g} to "
                f"{self.high:g} K, which is no absolute temperature. If the observations are "
                f"differences too, say so with --obs-units {self.variable}=K"
            )
        return convert

    def error_factor(self, units: str, what: str) -> float:
        """What brings an error in these units into the forecast's."""
        return 1.0 if self._is_salinity(units) else conversion(units, self.units, what).factor

    def impossible(self, values: Array) -> Array:
        """Which of these values, in the forecast's units, no instrument can have measured."""
        if self.is_limit:
            return (values < self.low) | (values > self.high)
        own = known_unit(self.units)
        if own is None or not self._is_usual(own):
            return np.isinf(values)
        low, high = _RANGES[own.kind][1]
        base = values * own.scale + own.offset
        return (base < low) | (base > high)

    def _is_salinity(self, units: str) -> bool:
        """Salinities labelled "1", "1e-3" and "g/kg" are all about 35."""
        names = f"{self.variable} {self.attrs.get('standard_name')} {self.attrs.get('long_name')}"
        is_named = re.search(r"salin|^(salt?|so|psal|sss)\b", names.lower())
        return bool(is_named and self.high > 1 and all(map(is_salinity_unit, (units, self.units))))

    def _is_usual(self, own: Unit) -> bool:
        low, high = _RANGES.get(own.kind, [(np.nan, np.nan)])[0]
        return all(low <= end * own.scale + own.offset <= high for end in (self.low, self.high))

    def _gap(self, value: float) -> float:
        return max(self.low - value, value - self.high, 0.0)


RangeOf: TypeAlias = Callable[[str], ForecastRange]


def _is_difference(name: str, attrs: Mapping[Hashable, Any]) -> bool:
    """Whether a temperature is a difference: as CF's attribute says, else as its names do."""
    if stated := re.search("difference|on_scale", str(attrs.get("units_metadata"))):
        return stated[0] == "difference"
    names = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    return re.search(r"anom|difference|departure|depression|increment|change", names) is not None
