"""Which quantity an observation file means by a name: as people, DART and IODA write them."""

from __future__ import annotations

import re
from collections.abc import Collection

from fastenkf._support.units import known_unit
from fastenkf.containers.conventions import LevelGiven, Meaning

# Patterns for the words of a name in lower case, joined by "_".
_NAMES = {
    "air_temperature": r"t|ta|tair|t_air|tmp[cf]?|(air_?)?temp(erature)?|dry_bulb(_temperature)?",
    "virtual_temperature": r"tv|virtual_temperature",
    "air_potential_temperature": r"theta|thta|(air_)?potential_temperature",
    "dew_point_temperature": r"td|tdew|dwp[cf]|d[wp]pt|dpt|dew_?(point|pt)(_temp(erature)?)?",
    "specific_humidity": r"q|hus|spfh|shum|specific_humidity",
    "humidity_mixing_ratio": r"mixr|((humidity|water_vapou?r)_)?mixing_ratio",
    "relative_humidity": r"rh|relh|hur|rhum|rel_?hum|relative_humidity",
    "eastward_wind": r"ua?|u_?wi?nd(_component)?|ugrd|wind_(u|east(ward)?)|(east(ward)?|zonal)_wind"
    r"|u_component_of_wind",
    "northward_wind": r"va?|v_?wi?nd(_component)?|vgrd|wind_(v|north(ward)?)"
    r"|(north(ward)?|meridional)_wind|v_component_of_wind",
    "wind_speed": r"ws|w?spd|ff|sknt|speed|wind_?(speed|spd)",
    "wind_from_direction": r"wd|w?dir|dd|drct|direction|wind_?(from_)?dir(ection)?",
    "geopotential_height": r"geopotential_(height|hgt)",
    "air_pressure": r"p|pres|(air_)?pressure",
    "surface_air_pressure": r"ps|sp|psfc|(surface|sfc|station)_(air_)?pres(sure)?",
    "altimeter_setting": r"alti|altim|(surface_)?altimeter(_setting)?",
    "air_pressure_at_mean_sea_level": r"m?slp|p?msl|psl|(mean_)?sea_level_pressure"
    r"|air_pressure_at_(mean_)?sea_level|pressure_reduced_to_mean_sea_level",
}
# DART's types begin with the platform. Its ocean and soil types are not meant.
_PLATFORM = re.compile(
    r"(radiosonde|dropsonde|aircraft|acars|amdar|tamdar|sat|airs|profiler|pilot|wind_profiler"
    r"|vadwnd|(?P<surface>metar|land_sfc|marine_sfc|mesonet|synop|qkswnd))_"
)
_AT_SURFACE = re.compile(r"^(2|10)_?m_|(_at)?_?(2|10)(_?m|_meter)?(?=$|_)")
# WRF stores something else under these names than an instrument reports.
_FALSE_FRIENDS = ("t", "u", "v", "p")


def meaning_of(name: str, units: str, level: LevelGiven, stored: Collection[str]) -> Meaning | None:
    if _is_stored(name, units, level, stored):
        return None
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", name)
    words, at_surface = "_".join(re.findall(r"[^\W_]+", spaced.lower())), False
    if platform := _PLATFORM.match(words):
        words, at_surface = words[platform.end() :], bool(platform["surface"])
    if (found := _quantity(words)) is None:
        found, at_surface = _quantity(_AT_SURFACE.sub("", words, count=1)), True
    if found == "air_pressure" and (at_surface or level in ("surface", None)):
        found = "surface_air_pressure"
    elif (found, level) in (("air_pressure", "pressure"), ("geopotential_height", "length")):
        return None  # it is the level itself
    return None if found is None else Meaning(found, at_surface)


def _quantity(words: str) -> str | None:
    return next((name for name, form in _NAMES.items() if re.fullmatch(form, words)), None)


def _is_stored(name: str, units: str, level: LevelGiven, stored: Collection[str]) -> bool:
    key = name.lower()
    if key not in {one.lower() for one in stored}:
        return False
    if key in _FALSE_FRIENDS:
        unit = known_unit(units)
        has_offset = key == "t" and unit is not None and unit.offset != 0  # such as °C
        return level == "index" and not has_offset
    # A station's pressure depends on its elevation, and its wind is not along the grid.
    return key != "psfc" and (key not in ("u10", "v10") or name in stored)
