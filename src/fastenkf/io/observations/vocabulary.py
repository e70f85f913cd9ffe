"""What a name in an observation file means: a forecast variable, a position, an error, ..."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.containers.conventions import LevelGiven, Quantity
from fastenkf.containers.known_models import conventions_of
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.roles import role_of
from fastenkf.grid import on_sphere
from fastenkf.io.observations.meanings import Meanings
from fastenkf.io.observations.names import folded, snake, split_header, unit_suffix, without_unit
from fastenkf.io.observations.written_times import ZONE_WORDS

_ERROR = r"std|stdev|stddev|std_dev|sd|sigma|err|error|uncertainty|standard_(deviation|error)"
_OF_STATION = r"((station|stn|site|obs|decimal)_?)?"
_OF_TIME = rf"((obs|observation|report|valid|{ZONE_WORDS})_)?"
_IN_ZONE = rf"(_({ZONE_WORDS})(_\d+)*)?"
_ALIASES = {
    "lat": rf"{_OF_STATION}lat(itude)?(_dd|_deg(rees)?)?(_?n|_north)?",
    "lon": rf"{_OF_STATION}(lon(g|gitude)?|lng)(_dd|_deg(rees)?)?(_?e|_east)?",
    "x": r"x|easting",
    "y": r"y|northing",
    "level": r"level|lev|lvl|plev|layer|depth|pressure_level",
    "level_units": r"(level|lev|vertical)_units?",
    "elevation": rf"{_OF_STATION}elev(ation)?|(station|stn|site|surface)_(height|alt(itude)?)",
    "variable": r"variable(_name)?|var(_?name)?|param(eter)?|element|quantity|field",
    "value": r"value|val|obs(_?val(ue)?)?|observ(ation|ed)(_value)?|measurement",
    "std": rf"(obs_?|observation_|error_|err_)?({_ERROR})",
    "units": r"units?|uom",
    "id": r"(station|stn|site|platform)(_?(id|name|code))?|id|stid|name|icao|wmo(_id)?",
    "time": rf"{_OF_TIME}(time|date|date_?time|time_?stamp|datum|zeit|uhrzeit){_IN_ZONE}|valid|utc",
    "year": rf"{_OF_TIME}(year|yr|yyyy|yy){_IN_ZONE}",
    "month": rf"{_OF_TIME}(month|mon|mo){_IN_ZONE}",
    "day": rf"{_OF_TIME}(day|dy){_IN_ZONE}",
    "day_of_year": r"day_?of_?year|doy|yday",
    "hour": rf"{_OF_TIME}(hour|hr|hh|hh_?mm){_IN_ZONE}",
    "minute": rf"{_OF_TIME}minutes?{_IN_ZONE}",
    "second": rf"{_OF_TIME}seconds?{_IN_ZONE}",
    "zone": r"time_?zone|tz|utc_offset",
}
# These mean a part of the time only right after the part before: "dd" is also a wind's direction.
_NEXT_PARTS = {
    "year": ("month", "mm|mn"),
    "month": ("day", "dd|da"),
    "hour": ("minute", "mm|mn|mi|min"),
    "minute": ("second", "ss|sec"),
}
# Elsewhere than in a long table these are as likely to be observed as to say where.
_LEVELS_OF_LONG_TABLES = r"pressure|pres|height|z"
LEVEL_NAMES = {
    "pressure": r"(air_)?pressure(_level)?|press?|plev|p",
    "depth": r"depth",
    "height": r"height|hght|altitude|geopotential_height",
}


@dataclass(frozen=True)
class Target:
    """What a name observes: a variable of the forecast, or a quantity computed from them."""

    variable: str
    layout: Layout
    quantity: Quantity | None = None
    at_surface: bool = False  # whatever level the file gives
    lacks: tuple[str, ...] = ()  # variables without which the forecast cannot predict it


class Vocabulary:
    """The names of one forecast, and those that the user maps to them."""

    def __init__(
        self, forecast: xr.Dataset, layouts: Mapping[str, Layout], mapping: Mapping[str, str]
    ) -> None:
        self.forecast, self.layouts = forecast, layouts
        self.conventions, self.meanings = conventions_of(forecast), Meanings(forecast, layouts)
        self.observables = {*layouts, *self.conventions.quantities}
        self._levels = {folded(str(one.level_name)) for one in layouts.values() if one.level_name}
        self._axes = {axis_roles(forecast, layout) for layout in layouts.values()}
        self._mapping = {name: self._target(name, target) for name, target in mapping.items()}
        self._met: set[str] = set()

    def is_header(self, cells: Sequence[str]) -> bool:
        roles = {self.role(cell) for cell in set(cells)}
        return any(roles >= set(axes) for axes in {("lat", "lon"), ("x", "y"), *self._axes} if axes)

    def mapped(self, header: str) -> str | None:
        """The role or variable that the user gives this name."""
        name = split_header(header)[0]
        for same in (str, folded):
            for source, target in self._mapping.items():
                if same(source) in (same(header), same(name)):
                    self._met.add(source)
                    return target
        return None

    def roles(self, headers: Sequence[str], long: bool) -> list[str | None]:
        """The role of each of a table's columns."""
        roles: list[str | None] = []
        for header in headers:
            role = self.role(header, long)
            if role is None and roles and roles[-1] in _NEXT_PARTS and not self.variable(header):
                part, names = _NEXT_PARTS[roles[-1]]
                role = part if re.fullmatch(names, folded(split_header(header)[0])) else None
            roles.append(role)
        return roles

    def role(self, header: str, long: bool = False) -> str | None:
        if (target := self.mapped(header)) is not None:
            return None if target in self.observables else target
        name = split_header(header)[0]
        key = folded(name)
        if name in self.layouts and not long and key not in ("lat", "lon", "value"):
            return None
        if any(key in axes for axes in self._axes):
            return key
        for plain in (key, without_unit(key)):
            if plain in self._levels or (long and re.fullmatch(_LEVELS_OF_LONG_TABLES, plain)):
                return "level"
            for role, aliases in _ALIASES.items():
                if re.fullmatch(aliases, plain):
                    is_observed = role == "elevation" and not long and self._find(name)
                    return None if is_observed else role
        return None

    def target(
        self, header: str, units: str, level: LevelGiven, meaning: str | None = None
    ) -> Target | None:
        """What values of this name observe at such levels. A typed file gives their `meaning`."""
        name, mapped = split_header(header)[0], self.mapped(header)
        if mapped is not None and mapped not in self.observables:
            return None
        for spelling in [mapped or meaning] if mapped or meaning else _spellings(name):
            if found := self.conventions.quantity_for(str(spelling), units, level):
                quantity = self.conventions.quantities.get(found.name)
                beside = quantity.beside if quantity else ""
                layout = self.layouts.get(beside) or next(iter(self.layouts.values()))
                return Target(found.name, layout, quantity, found.at_surface, tuple(found.lacks))
        if mapped or not meaning:
            variable = self.variable(header) or (meaning is not None and self._find(snake(name)))
            # WRF's P is no pressure, where a column of pressures is the level itself.
            is_other = level != "index" and self.conventions.quantity_for(name, units, None)
            return self.stored(variable) if variable and (mapped or not is_other) else None
        fitting = self.meanings.holding(meaning, level == "surface")
        if len(fitting) > 1:
            raise _undecided(name, fitting)
        if not fitting:
            return None
        return replace(
            self.stored(fitting[0]), at_surface=self.meanings.held[fitting[0]].at_surface
        )

    def stored(self, variable: str) -> Target:
        return Target(variable, self.layouts[variable])

    def is_observable(self, header: str) -> bool:
        """Whether it names a variable or a computed quantity, at some kind of level."""
        if (target := self.mapped(header)) is not None:
            return target in self.observables
        return self.is_computed(header) or self.variable(header) is not None

    def is_computed(self, header: str) -> bool:
        spellings = _spellings(split_header(header)[0])
        return any(self.conventions.quantity_for(one, "", None) for one in spellings)

    def variable(self, header: str) -> str | None:
        """The forecast variable of this name or standard name; exact case decides a tie."""
        if (target := self.mapped(header)) is not None:
            return target if target in self.layouts else None
        return self._find(split_header(header)[0])

    def unmet(self) -> list[str]:
        """The mapped names that no file has had so far."""
        return [source for source in self._mapping if source not in self._met]

    def no_variable(self, path: Path, names: Collection[str]) -> InputError:
        return InputError(
            f"{path} has {', '.join(list(names)[:30]) or 'no fields'}, but none is a variable of "
            f"the forecast ({', '.join(self.layouts)}); say which with --obs-map NAME=VARIABLE"
        )

    def _find(self, name: str) -> str | None:
        if name in self.layouts:
            return name
        standard = {n: str(self.forecast[n].attrs.get("standard_name", "")) for n in self.layouts}
        for key in (folded(name), without_unit(folded(name))):
            for labels in ({n: n for n in self.layouts}, standard):
                matches = [n for n, label in labels.items() if label and folded(label) == key]
                if len(matches) > 1:
                    raise _undecided(name, matches)
                if matches:
                    return matches[0]
        return None

    def _target(self, name: str, target: str) -> str:
        known = [*_ALIASES, *self.conventions.quantities, *(a for axes in self._axes for a in axes)]
        found = target if target in known else self._find(target)
        if found is None:
            raise InputError(
                f"--obs-map {name}={target}: {target!r} is neither a variable of the forecast "
                f"({', '.join(self.layouts)}) nor a kind of column ({', '.join(_ALIASES)})"
            )
        return found


def _spellings(name: str) -> list[str]:
    return [name, without_unit(folded(name))] if unit_suffix(name) else [name]


def _undecided(name: str, variables: Sequence[str]) -> InputError:
    return InputError(
        f"{name!r} may be the forecast's {' or '.join(map(repr, variables))}; "
        f"choose with --obs-map {name}={variables[0]}"
    )


def axis_roles(forecast: xr.Dataset, layout: Layout) -> tuple[str, ...]:
    """The roles of the columns that give a position on this grid, in its order."""
    if on_sphere(layout.grid):
        return "lat", "lon"
    roles = {name: role_of(forecast, name) for name in layout.plane.axis_names}
    return tuple(
        role if role in ("x", "y", "lat", "lon") else folded(str(name))
        for name, role in roles.items()
    )


def is_error_of(candidate: str, header: str) -> bool:
    """Whether `candidate` names the error of `header`, as "T_std" does for "T"."""
    key = folded(split_header(header)[0])
    names = "|".join(map(re.escape, {key, without_unit(key)}))
    pattern = rf"({names})_({_ERROR})|({_ERROR})_({names})"
    return re.fullmatch(pattern, folded(split_header(candidate)[0])) is not None


def is_error_name(name: str) -> bool:
    """Whether it ends as the name of a standard error does. A bias or a variance is none."""
    return re.search(rf"(^|_)({_ERROR})$", folded(name)) is not None
