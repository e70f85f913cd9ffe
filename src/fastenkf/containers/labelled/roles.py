"""What a dimension or coordinate stands for, from its CF attributes or its usual names."""

from __future__ import annotations

import re
from collections.abc import Hashable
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
        r"([xtu]|nav_|geo)?lat(itude)?(_([tuvwmc]|rho|psi))?",
        r"latitude",
        r"degrees?[ _]?n(orth)?",
    ),
    "lon": (
        r"([xtu]|nav_|geo)?lon(g|gitude)?(_([tuvwmc]|rho|psi))?",
        r"longitude",
        r"degrees?[ _]?e(ast)?",
    ),
    "level": (
        r"z|[zpim]?lev(el)?s?|layers?|depth[tuvw]?|height|altitude|pressure(_level)?|isobaric.*"
        r"|sigma|nav_lev|s_rho|s_w|(bottom_top|soil_layers)(_stag)?",
        r"air_pressure|depth|height|altitude|model_level_number|z",
        r"",
    ),
    "y": (r"y|rlat|northing|south_north(_stag)?", r"projection_y_coordinate|grid_latitude|y", r""),
    "x": (r"x|rlon|easting|west_east(_stag)?", r"projection_x_coordinate|grid_longitude|x", r""),
}


def role_of(dataset: xr.Dataset, name: Hashable) -> Role | None:
    """The role of a dimension, or of a variable used as a coordinate."""
    variable = dataset.variables.get(name)
    attrs = {} if variable is None else stored_attrs(variable)
    units, standard_name, axis = (
        str(attrs.get(key, "")).strip().lower() for key in ("units", "standard_name", "axis")
    )
    for role, (_, meanings, role_units) in _SIGNS.items():
        if re.fullmatch(meanings, standard_name) or (units and re.fullmatch(role_units, units)):
            return role
    if variable is not None and variable.dtype.kind in "mM":
        return "time"
    if "positive" in attrs:
        return "level"
    by_name = _role_by_name(str(name))
    return by_name or next((r for r, signs in _SIGNS.items() if re.fullmatch(signs[1], axis)), None)


@lru_cache(maxsize=1024)
def _role_by_name(name: str) -> Role | None:
    return next((r for r, signs in _SIGNS.items() if re.fullmatch(signs[0], name.lower())), None)


def all_roles(dataset: xr.Dataset) -> dict[Hashable, Role | None]:
    return {name: role_of(dataset, name) for name in {*dataset.variables, *dataset.dims}}


def dims_with_role(dataset: xr.Dataset, role: Role) -> list[Hashable]:
    return [dim for dim in dataset.dims if role_of(dataset, dim) == role]


def named_member_dim(dataset: xr.Dataset) -> Hashable | None:
    """The longest of the dimensions that are named as members usually are."""
    return max(dims_with_role(dataset, "member"), key=dataset.sizes.__getitem__, default=None)


def fullest_dims(dataset: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions of the variable that has most; members without a usual name come first."""
    return max((variable.dims for variable in dataset.data_vars.values()), key=len, default=())


def units_of(variable: xr.DataArray | xr.Variable) -> str:
    return str(variable.attrs.get("units", "")).strip()


def units_along(dataset: xr.Dataset, name: Hashable) -> str:
    """The units of a coordinate; none for a dimension that has only indices."""
    return units_of(dataset.variables[name]) if name in dataset.variables else ""


def stored_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """The attributes, with those that xarray moves into the encoding when it reads a file."""
    return {**variable.encoding, **variable.attrs}
