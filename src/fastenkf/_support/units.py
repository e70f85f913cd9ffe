"""The units that observations come in, as tables and model files spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import TypeVar

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError

Values = TypeVar("Values", float, Array)


@dataclass(frozen=True)
class Unit:
    """`value * scale + offset` is in the base unit of `kind`."""

    name: str
    kind: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Conversion:
    """Call it on values. Differences and errors are multiplied by its `factor` instead."""

    source: Unit
    target: Unit

    def __call__(self, values: Values) -> Values:
        source, target = self.source, self.target
        if source == target:
            return values
        return (values * source.scale + (source.offset - target.offset)) / target.scale

    @property
    def factor(self) -> float:
        return self.source.scale / self.target.scale

    @property
    def notes(self) -> list[str]:
        """What to tell the user, if anything changes."""
        source, target = self.source, self.target
        return [] if source == target else [f"converted from {source.name} to {target.name}"]


# Patterns match the spelling that `_plain` leaves.
_SPELLINGS = {
    Unit("K", "temperature"): r"(deg(rees?)?)?(k|kelvins?)",
    Unit("degC", "temperature", 1.0, 273.15): r"(deg(rees?)?)?(c|celsius|celcius|centigrade)",
    Unit("degF", "temperature", 5 / 9, 459.67 * 5 / 9): r"(deg(rees?)?)?(f|fahrenheit)",
    Unit("Pa", "pressure"): r"pa|pascals?",
    Unit("hPa", "pressure", 100.0): r"hpa|hectopascals?|mb|mbar|millibars?",
    Unit("kPa", "pressure", 1e3): r"kpa|kilopascals?",
    Unit("dbar", "pressure", 1e4): r"dbar|decibars?",
    Unit("inHg", "pressure", 3386.389): r"inhg",
    Unit("m", "length"): r"m|met(er|re)s?|gpm",
    Unit("km", "length", 1e3): r"km|kilomet(er|re)s?",
    Unit("cm", "length", 1e-2): r"cm|centimet(er|re)s?",
    Unit("mm", "length", 1e-3): r"mm|millimet(er|re)s?",
    Unit("ft", "length", 0.3048): r"ft|feet|foot",
    Unit("in", "length", 0.0254): r"in|inch(es)?",
    Unit("m/s", "speed"): r"(m|met(er|re)s?)(/s(ec(ond)?)?|s(ec(ond)?)?-1)|mps",
    Unit("cm/s", "speed", 1e-2): r"(cm|centimet(er|re)s?)(/s(ec(ond)?)?|s-1)",
    Unit("km/h", "speed", 1 / 3.6): r"km(/hr?|h(-1)?)|kph",
    Unit("knots", "speed", 1852 / 3600): r"kn|kts?|knots?",
    Unit("mph", "speed", 0.44704): r"mph",
    Unit("mm/h", "rain rate"): r"mm(/h(r|our)?|h(r|our)?-1)",
    Unit("mm/day", "rain rate", 1 / 24): r"mm(/d(ay)?|d(ay)?-1)",
    Unit("kg m-2 s-1", "rain rate", 3600.0): r"kgm-2s-1|kg/m2/s|mm(/s|s-1)",
    Unit("kg/kg", "ratio"): r"1|kg(/kg|kg-1)|fraction|\(?0-1\)?",
    Unit("g/kg", "ratio", 1e-3): r"g(/kg|kg-1)",
    Unit("%", "ratio", 1e-2): r"%|percent|pct",
    Unit("m2/s2", "geopotential"): r"m2(/s2|s-2)",
    Unit("degrees", "angle"): r"deg(rees?)?(true|t|n|e|north|east)?",
    Unit("s", "duration"): r"s|sec(onds?)?",
    Unit("min", "duration", 60.0): r"min(utes?)?",
    Unit("h", "duration", 3600.0): r"h|hr|hours?",
    Unit("days", "duration", 86400.0): r"d|days?",
}


def known_unit(text: str) -> Unit | None:
    plain = _plain(text)
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, plain)), None)


def units_of_kind(kind: str) -> list[Unit]:
    return [unit for unit in _SPELLINGS if unit.kind == kind]


def degrees_per(units: str) -> float:
    """What turns a latitude or longitude in these units into degrees north or east."""
    plain = _plain(units)
    if re.fullmatch(r"rad(ians?)?", plain):
        return 180 / math.pi
    # The "s" of "degrees" is a plural; that of "degree_S" and "degS" is south.
    if re.search(r"(?i:degrees)$|degs$|DEGS$", units.strip()) and not units.endswith("eeS"):
        return 1.0
    return -1.0 if re.fullmatch(r"(decimal)?(deg(rees?)?)?(w|west|s|south)", plain) else 1.0


def conversion(given: str, wanted: str, what: str) -> Conversion:
    """From the units `given` to those `wanted`. It changes nothing if either is unstated."""
    if not given or not wanted or _plain(given) == _plain(wanted):
        same = Unit(wanted, "any")
        return Conversion(same, same)
    source, target = known_unit(given), known_unit(wanted)
    if source is None or target is None or source.kind != target.kind:
        raise InputError(f"{what} is in {given!r}, which cannot be converted to {wanted!r}")
    return Conversion(source, target)


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and unit of "500km"; None if the text does not start with a number."""
    match = re.fullmatch(
        r"\s*([-+]?(?:inf|nan|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))\s*(.*)", text, re.I
    )
    return (float(match[1]), match[2].strip()) if match else None


def _plain(text: str) -> str:
    """Lower case, without the separators and signs of power that writers differ in."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower()
    text = text.replace("°", "deg").replace("−", "-").replace(" per ", "/")
    return re.sub(r"[\s_*^.·{}]", "", text)
