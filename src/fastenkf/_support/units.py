"""Units, compared by meaning.

The usual ones are known here as people type them, in any letter case. All others go to UDUNITS,
where case matters, and which is loaded only for them.
"""

from __future__ import annotations

import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any, TypeVar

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
    Unit("hPa", "pressure", 100.0): r"hpa|hectopascals?|mb|mbars?|millibars?",
    Unit("kPa", "pressure", 1e3): r"kpa|kilopascals?",
    Unit("dbar", "pressure", 1e4): r"dbars?|decibars?",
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
    Unit("degrees", "angle"): r"(decimal)?deg(rees?|s)?(true|t|n|e|north|east)?",
    Unit("rad", "angle", 180 / math.pi): r"rad(ians?)?",
    Unit("s", "duration"): r"s|sec(s|onds?)?",
    Unit("min", "duration", 60.0): r"min(s|utes?)?",
    Unit("h", "duration", 3600.0): r"h|hrs?|hours?",
    Unit("days", "duration", 86400.0): r"d|days?",
}
# The base unit of each kind in UDUNITS. Rain is a depth of water or its mass.
_BASES = {
    "temperature": ["K"],
    "pressure": ["Pa"],
    "length": ["m"],
    "speed": ["m/s"],
    "rain rate": ["mm/h", "kg/m2/h"],
    "ratio": ["1"],
    "geopotential": ["m2/s2"],
    "angle": ["degree"],
    "duration": ["s"],
}
# What these mean in the earth sciences, where UDUNITS does not know them or means something else.
_CUSTOMARY = {
    "mm": "kg/m2",
    "sv": "1e6 m3/s",
    "cfs": "ft3/s",
    "cumecs": "m3/s",
    "du": "446.2 umol/m2",
}
_SALINITY = r"psu|pss(-?78)?|ppt|‰|0?001|1e-0?3|1|g(/kg|kg-1)"
# UDUNITS takes all three for plain numbers, but a share of the mass is not one of the volume.
_SHARES = (r"[kmunμ]?g(/k?g|k?g-1)", r"[munpμ]?mol(e?/mole?|mol-1)|pp[mbt]v?|c?m3(/c?m3|c?m-3)")
_LONGEST = 100


@lru_cache(maxsize=1024)
def known_unit(text: str) -> Unit | None:
    """The usual unit that is typed so, if any."""
    if re.search(r"\bMm\b", text):  # megametres
        return None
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


def conversion(given: str, wanted: str, what: str, *, difference: bool = False) -> Conversion:
    """From the units `given` to those `wanted`. It changes nothing if either is unstated.

    A `difference` of temperatures takes no offset.
    """
    found = _find(given.strip(), wanted.strip())
    if found is None:
        raise InputError(f"{what} is in {given!r}, which cannot be converted to {wanted!r}")
    source, target = (replace(unit, offset=0.0) if difference else unit for unit in found)
    is_same = math.isclose(source.scale, target.scale) and source.offset == target.offset
    return Conversion(target if is_same else source, target)


def same_units(one: str, other: str) -> bool:
    """Whether two spellings mean the same, or either is unstated."""
    try:
        return not conversion(one, other, "").notes
    except InputError:
        return False


def is_salinity_unit(text: str) -> bool:
    """Whether it is one of the many labels under which the sea's salinity is about 35."""
    return re.fullmatch(_SALINITY, _plain(text)) is not None


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and unit of "500km"; None if the text does not start with a number."""
    match = re.fullmatch(
        r"\s*([-+]?(?:inf|nan|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))\s*(.*)", text, re.I
    )
    return (float(match[1]), match[2].strip()) if match else None


def seconds_in(text: str) -> float | None:
    """The length of a span such as "30min"; None for any other text."""
    number, units = split_quantity(text) or (math.nan, "")
    unit = known_unit(units)
    return number * unit.scale if unit and unit.kind == "duration" and number >= 0 else None


@lru_cache(maxsize=256)
def _find(given: str, wanted: str) -> tuple[Unit, Unit] | None:
    same = Unit(wanted, "any")
    if not given or not wanted or given == wanted:
        return same, same
    source, target = known_unit(given), known_unit(wanted)
    if source and target and source.kind == target.kind:
        return source, replace(target, name="1") if wanted == "1" else target
    if source and target and {source.kind, target.kind} != {"speed", "rain rate"}:
        return None
    plain = _plain(given), _plain(wanted)
    if len({re.sub(r"\*\*|\^", "", one) for one in (given, wanted)}) == 1:
        return same, same
    if any(one.startswith("ps") for one in plain) and all(map(is_salinity_unit, (given, wanted))):
        return same, same
    if any(all(map(re.fullmatch, _SHARES, pair)) for pair in (plain, plain[::-1])):
        return None
    for theirs, ours in product(_readings(given, wanted), _readings(wanted, given)):
        if line := _straight_line(theirs, ours):
            return Unit(given, "any", *line), same
    return (same, same) if plain[0] == plain[1] else None


def _readings(text: str, other: str) -> list[Any]:
    """What `text` may mean in UDUNITS, the likeliest first."""
    try:
        import cf_units
    except ImportError:
        raise InputError(
            f"comparing the units {text!r} and {other!r} needs UDUNITS: pip install cf-units"
        ) from None
    written = unicodedata.normalize("NFKC", text.replace("º", "°"))
    written = written.translate({0x2212: "-", 0x3BC: "u", 0xB7: " ", 0x7B: None, 0x7D: None})
    written = re.sub(r"(°|\bdeg(rees?)?) ?([CFK])\b", r"deg\3", written)
    spellings = [written]
    if unit := known_unit(text):
        shift = f" @ {unit.offset / unit.scale!r}" if unit.offset else ""
        spellings[:0] = [f"({unit.scale!r} {base}){shift}" for base in _BASES[unit.kind]]
    if customary := _CUSTOMARY.get(_plain(text)):
        spellings.append(customary)
    # A symbol typed in the wrong case, as in "w/m2", takes that of the other spelling.
    cased = {word.lower(): word for word in re.findall("[A-Za-z]+", other)}
    mended = re.sub("[A-Za-z]+", lambda word: cased.get(word[0].lower(), word[0].lower()), written)
    readings = []
    for spelling in [*spellings, mended] if len(text) <= _LONGEST and text.isprintable() else []:
        with suppress(ValueError), cf_units.suppress_errors():
            readings.append(cf_units.Unit(spelling))
    return readings


def _straight_line(source: Any, target: Any) -> tuple[float, float] | None:
    """The scale and offset between two units; None for reciprocal or logarithmic ones too."""
    if not source.is_convertible(target):
        return None
    far = 2.0**20  # so that an offset does not round the scale
    offset, middle, end = (float(source.convert(x, target)) for x in (0.0, far, 2 * far))
    scale = (middle - offset) / far
    is_straight = 0 < scale < math.inf and math.isclose(end, offset + 2 * far * scale)
    return (scale, offset) if is_straight else None


def _plain(text: str) -> str:
    """Lower case, without the separators and signs of power that writers differ in."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower()
    text = text.replace("°", "deg").replace("−", "-").replace(" per ", "/")
    return re.sub(r"[\s_*^.·{}]", "", text)
