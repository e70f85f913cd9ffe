"""What a dimension or coordinate stands for, from its CF attributes or its usual names."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import xarray as xr

Role: TypeAlias = Literal["member", "time", "level", "lat", "lon", "y", "x"]

# Per role: patterns for the name, for `standard_name` or `axis`, and for `units`.
_SIGNS: dict[Role, tuple[str, str, str]] = {
    "member": (
        r"(n|n_|num_)?(members?|mem|ens|ensemble|reali[sz]ations?)(_?(id|index|num|number|\d))?"
        r"|(perturbation_?)?number|ens(emble)?_?member",
        r"realization|e",
        r"",
    ),
    "time": (
        r"x?times?|.+_time|time_?\d+|time_counter|step|lead",
        r"time|forecast_reference_time|forecast_period|t",
        r"\w+ since .+",
    ),
    "lat": (
        r"([xtu]|nav_|geo)?lat(itude)?(_([tuvwmc]|rho|psi))?|lat(cell|edge|vertex)",
        r"latitude",
        r"degrees?[ _]?n(orth)?",
    ),
    "lon": (
        r"([xtu]|nav_|geo)?lon(g|gitude)?(_([tuvwmc]|rho|psi))?|lon(cell|edge|vertex)",
        r"longitude",
        r"degrees?[ _]?e(ast)?",
    ),
    "level": (
        r"z|[zpim]?lev(el)?s?|layers?|depth[tuvw]?|height|altitude|pressure(_level)?|isobaric.*"
        r"|sigma|nav_lev|s_rho|s_w|(bottom_top|soil_layers)(_stag)?"
        r"|nvertlevels(p1)?|nsoillevels",
        r"air_pressure|depth|height|altitude|model_level_number|z|(atmosphere|ocean)_.+_coordinate.*",
        r"",
    ),
    "y": (
        r"y|s?rlat|northing|south_north(_stag)?",
        r"projection_y(_angular)?_coordinate|grid_latitude|y",
        r"",
    ),
    "x": (
        r"x|s?rlon|easting|west_east(_stag)?",
        r"projection_x(_angular)?_coordinate|grid_longitude|x",
        r"",
    ),
}
_DIRECTION_MEANINGS = r"\w+_(from|to)_direction(_at_\w+)?|direction_of_\w+|\w+_azimuth_angle"
_DIRECTION_NAMES = r"(.*[ _])?(w?dir(ection)?|winddir|wd|dd|m[wd]d|mdts|mdww)\d*m?([ _].*)?"


def role_of(dataset: xr.Dataset, name: Hashable) -> Role | None:
    """The role of a dimension, or of a variable used as a coordinate."""
    variable = dataset.variables.get(name)
    if variable is None:
        return _role(str(name), "", "", "", None)
    attrs = stored_attrs(variable)
    evident = "time" if variable.dtype.kind in "mM" else "level" if "positive" in attrs else None
    units, meaning, axis = _texts(attrs, "units", "standard_name", "axis")
    return _role(str(name), units, meaning, axis, evident)


@lru_cache(maxsize=4096)
def _role(name: str, units: str, meaning: str, axis: str, evident: Role | None) -> Role | None:
    def matching(column: int, text: str) -> Role | None:
        found = (role for role, signs in _SIGNS.items() if re.fullmatch(signs[column], text))
        return next(found, None) if text else None

    # Rotated axes are often labelled with the units of true ones.
    by_units = None if re.fullmatch("s?rl(at|on)", name) else matching(2, units)
    stated = matching(1, meaning) or by_units or evident
    return stated or matching(0, name.lower()) or matching(1, axis)


def period_of(name: Hashable, variable: xr.Variable) -> float | None:
    """A full turn in the variable's units, if it is a direction."""
    units, meaning, title = _texts(variable.attrs, "units", "standard_name", "long_name")
    in_radians = re.fullmatch(r"rad(ians?)?", units)
    in_degrees = re.fullmatch(r"(deg(rees?)?|°)[ _]?(true|t|from.*|clockwise.*)?", units)
    is_angle = bool(in_radians or in_degrees)
    if re.fullmatch(_DIRECTION_MEANINGS, meaning):
        is_direction = is_angle or not units
    else:
        names = (str(name).lower(), title)
        is_named = any(re.fullmatch(_DIRECTION_NAMES, one) for one in names)
        is_width = re.search("spread|width|std|dev|error|diff|shear|bias", " ".join(names))
        is_direction = is_angle and is_named and not (is_width or " " in meaning)
    return (math.tau if in_radians else 360.0) if is_direction else None


def _texts(attrs: Mapping[Hashable, Any], *keys: str) -> list[str]:
    return [str(attrs.get(key, "")).strip().lower() for key in keys]


def all_roles(dataset: xr.Dataset) -> dict[Hashable, Role | None]:
    return {name: role_of(dataset, name) for name in (*dataset.variables, *dataset.dims)}


def dims_with_role(dataset: xr.Dataset, role: Role) -> list[Hashable]:
    return [dim for dim in dataset.dims if role_of(dataset, dim) == role]


def named_member_dim(dataset: xr.Dataset) -> Hashable | None:
    """The longest of the dimensions that are named as members usually are."""
    return max(dims_with_role(dataset, "member"), key=dataset.sizes.__getitem__, default=None)


def fullest_dims(dataset: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions of the variable that has most; members without a usual name come first."""
    return max((dataset.variables[name].dims for name in dataset.data_vars), key=len, default=())


def units_of(variable: xr.DataArray | xr.Variable) -> str:
    return str(variable.attrs.get("units", "")).strip()


def units_along(dataset: xr.Dataset, name: Hashable) -> str:
    """The units of a coordinate; none for a dimension that has only indices."""
    return units_of(dataset.variables[name]) if name in dataset.variables else ""


def stored_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """The attributes, with those that xarray moves into the encoding when it reads a file."""
    return {**variable.encoding, **variable.attrs}
