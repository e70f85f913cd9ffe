"""What a forecast's variables hold, by CF standard name, where a file observes a type of quantity.

Many models state no standard names, so their usual names count too.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

from fastenkf.containers.labelled.layout import Layout
from fastenkf.grid import axes_of, on_sphere
from fastenkf.io.observations.names import folded

IN_SITU, PRACTICAL = "sea_water_temperature", "sea_water_practical_salinity"
POTENTIAL, CONSERVATIVE = "sea_water_potential_temperature", "sea_water_conservative_temperature"
ABSOLUTE = "sea_water_absolute_salinity"

# The usual names of a variable with levels, and of one at the surface.
_AIR = {
    "air_temperature": ("t|ta|tmp|temp|air|temperature", "t2m?|2t|tas|t_2m|tmp2m|trefht"),
    "air_potential_temperature": ("theta", ""),
    "virtual_temperature": ("tv", ""),
    "dew_point_temperature": ("td", "d2m|2d|td2m?|td_2m|tdps"),
    "specific_humidity": ("q|hus|spfh|shum", "huss|sh2|q2m|qrefht"),
    "relative_humidity": ("r|rh|hur|rhum|relhum", "hurs|r2|rh2m?"),
    "eastward_wind": ("u|ua|uwnd|ugrd|ureconstructzonal", "u10m?|10u|uas|u_10m"),
    "northward_wind": ("v|va|vwnd|vgrd|ureconstructmeridional", "v10m?|10v|vas|v_10m"),
    "wind_speed": ("ws", "si10|10si|sfcwind"),
    "wind_from_direction": ("wdir", "wdir10"),
    "geopotential_height": ("gh|zg|z3", ""),
    "surface_air_pressure": ("", "ps|sp|psfc|surface_pressure"),
    "air_pressure_at_mean_sea_level": ("", "msl|psl|m?slp|pr?msl"),
}
_SEA = {
    IN_SITU: ("to", "sst|tos|sosstsst|sea_surface_(foundation_|subskin_)?temperature"),
    POTENTIAL: ("t|temp|temperature|theta|thetao|votemper|toce|tn|ptemp|pot_temp", ""),
    CONSERVATIVE: ("bigthetao|thetao_con|ct", ""),
    PRACTICAL: ("s|salt?|so|salinity|vosaline|soce|sn|sea_water_salinity",
                "sss|sos|sosaline|sea_surface_salinity"),
    ABSOLUTE: ("so_abs|sa", ""),
    "eastward_sea_water_velocity": ("u|uo|uvel|u_eastward", ""),
    "northward_sea_water_velocity": ("v|vo|vvel|v_northward", ""),
    "sea_surface_height": ("", r"ssh|zos|zeta|eta(_t|n)?|sossheig|sea_surface_height_above_geoid"),
}  # fmt: skip
# What an instrument measures, and the forms in which a model may hold it.
_FORMS = {IN_SITU: (POTENTIAL, CONSERVATIVE, IN_SITU), PRACTICAL: (PRACTICAL, ABSOLUTE)}
_OF_THE_SEA = r"salt|so|salinity|vosaline|soce|so_abs|(big)?thetao|votemper|toce"


class Held(NamedTuple):
    meaning: str
    at_surface: bool
    is_stated: bool  # by its attributes, and not only by its name


class Meanings:
    def __init__(self, forecast: xr.Dataset, layouts: Mapping[str, Layout]) -> None:
        self._forecast, self._layouts = forecast, layouts
        self.is_ocean = any(map(self._is_of_the_sea, layouts))
        self.held = {name: found for name in layouts if (found := self._held(name))}

    def holding(self, meaning: str, at_surface: bool) -> list[str]:
        """The variables that fit best. The sea's top cell is at its surface, but not the air's."""
        for form in _FORMS.get(meaning, [meaning]) if not at_surface else ():
            if found := self._having(form, False):
                return found
        is_flat = not (_AIR | _SEA).get(meaning, ("any",))[0]
        if (at_surface or is_flat) and (found := self._having(meaning, True)):
            return found
        return self.holding(meaning, False) if at_surface and meaning in _SEA else []

    def _having(self, meaning: str, at_surface: bool) -> list[str]:
        found = [name for name, one in self.held.items() if one[:2] == (meaning, at_surface)]
        return [name for name in found if self.held[name].is_stated] or found

    def _is_of_the_sea(self, name: str) -> bool:
        layout, stated = self._layouts[name], self._attribute(name, "standard_name")
        measures = [layout.vertical.plain, *(one.measure for one in layout.vertical.recipes)]
        is_deep = any(one and one.kind == "length" and one.positive == "down" for one in measures)
        is_warmth = folded(name) in ("t", "temp", "temperature", "theta")
        is_named = re.fullmatch(_OF_THE_SEA, folded(name)) is not None
        return is_named or stated.startswith("sea_water") or (is_deep and is_warmth)

    def _held(self, name: str) -> Held | None:
        layout, key = self._layouts[name], folded(name)
        stated = self._attribute(name, "standard_name").removeprefix("unknown")
        title = f"{self._attribute(name, 'long_name')} {self._attribute(name, 'description')}"
        if re.search("perturb|anomal|tendenc|increment", title):
            return None
        tables = (_SEA, _AIR) if self.is_ocean else (_AIR, _SEA)
        for table in tables:
            for meaning, (aloft, flat) in table.items():
                is_flat = bool(
                    flat and re.fullmatch(flat, key if stated == meaning else stated or key)
                )
                is_flat |= (
                    stated == meaning
                    and (not aloft or layout.level_dim is None)
                    and bool(not aloft or re.search(r"surface|(^|_)(2|10)_?m", title))
                )
                if is_flat:
                    return Held(meaning, True, bool(stated))
                is_named = aloft and re.fullmatch(aloft, stated or key)
                is_guess = not stated and (table is not tables[0] or not _is_aligned(key, layout))
                if layout.levels is not None and (stated == meaning or (is_named and not is_guess)):
                    titled = _by_title(meaning, title)
                    return Held(titled or meaning, False, bool(stated or titled))
        return None

    def _attribute(self, name: str, key: str) -> str:
        return folded(str(self._forecast.variables[name].attrs.get(key, "")))


def _by_title(meaning: str, title: str) -> str | None:
    """The form of a temperature or salinity that a variable's long name states."""
    forms = {
        "air_temperature": {"potential": "air_potential_temperature"},
        PRACTICAL: {"absolute": ABSOLUTE},
    }.get(meaning, {})
    if meaning in _FORMS[IN_SITU]:
        forms = {"conservative": CONSERVATIVE, "potential": POTENTIAL, "in_?situ": IN_SITU}
    return next((form for word, form in forms.items() if re.search(word, title)), None)


def _is_aligned(key: str, layout: Layout) -> bool:
    """A bare u or v follows the grid, which points east and north only if it is of meridians."""
    is_component = re.fullmatch("[uv](o|vel)?", key) is not None
    return not is_component or (on_sphere(layout.grid) and axes_of(layout.grid) is not None)
