"""Station reports in NetCDF, as a table."""

from __future__ import annotations

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from fastenkf.containers.labelled.roles import dims_with_role, role_of, units_of
from fastenkf.io.netcdf import unpacked
from fastenkf.io.observations.table import Column, Table, check_rows
from fastenkf.io.observations.vocabulary import Vocabulary
from fastenkf.io.times import read_dates, read_text, time_dims


def with_station_dim(stored: xr.Dataset) -> xr.Dataset:
    """The file of a single station, which has one latitude and one longitude, as a list of one."""
    ranks = {(role_of(stored, name), v.ndim) for name, v in stored.variables.items()}
    positions = {(role, rank) for role, rank in ranks if role in ("lat", "lon")}
    if positions == {("lat", 0), ("lon", 0)}:
        return stored.reset_coords().expand_dims("the station")
    return stored


def station_dim(stored: xr.Dataset, vocabulary: Vocabulary) -> Hashable | None:
    """The dimension along which both horizontal coordinates run; None for an image."""
    along: dict[Hashable, set[str | None]] = {}
    for name, variable in stored.variables.items():
        if variable.ndim == 1:
            along.setdefault(variable.dims[0], set()).add(
                vocabulary.role(_header(stored, name, vocabulary))
            )
    pairs = ({"lat", "lon"}, {"x", "y"})
    return next((dim for dim, roles in along.items() if any(roles >= pair for pair in pairs)), None)


def read_netcdf_table(
    stored: xr.Dataset, path: Path, dim: Hashable, vocabulary: Vocabulary
) -> Table:
    """A row per station, and per time and level where the file has dimensions for them."""
    dims = [dim, *time_dims(stored, dim), *_level_dims(stored, dim, vocabulary)[:1]]
    sizes = {one: stored.sizes[one] for one in dims}
    stations = xr.Variable([dim], np.arange(1, sizes[dim] + 1)).set_dims(sizes)
    check_rows(path, stations.size)
    columns = []
    for name, variable in stored.variables.items():
        is_characters = variable.dtype == "S1" and variable.ndim > 1
        own = variable.dims[:-1] if is_characters else variable.dims
        role = role_of(stored, name)
        if not set(own) <= set(sizes) or not (own or role == "level"):
            continue
        if variable.dtype.kind in "SUO":
            cells = np.array(read_text(variable if is_characters else _as_words(variable)), object)
        elif variable.dtype.kind not in "fiu":
            continue
        elif role == "time":
            cells = np.array([str(date or "") for date in read_dates(variable)], object)
        else:
            cells = unpacked(variable).values
        shaped = xr.Variable(own, cells.reshape([sizes[one] for one in own]))
        flat = shaped.set_dims(sizes).values.ravel()
        header = _header(stored, name, vocabulary)
        columns.append(
            Column(header, flat.tolist() if flat.dtype == object else flat, units_of(variable))
        )
    return Table(path, columns, stations.values.ravel(), row_word="station")


def _level_dims(stored: xr.Dataset, dim: Hashable, vocabulary: Vocabulary) -> list[Hashable]:
    """The dimensions of levels that all stations share, or that each profile has of its own."""
    shared = [one for one in dims_with_role(stored, "level") if one in stored.variables]
    return shared + [
        one
        for name, variable in stored.variables.items()
        if variable.dtype.kind in "fiu"
        and vocabulary.role(_header(stored, name, vocabulary)) == "level"
        for one in variable.dims
        if one != dim and role_of(stored, one) != "time"
    ]


def _as_words(variable: xr.Variable) -> xr.Variable:
    """Single characters as words of their own, so that they are not joined."""
    return variable.astype("S2") if variable.dtype == "S1" else variable


def _header(stored: xr.Dataset, name: Hashable, vocabulary: Vocabulary) -> str:
    """The variable's name, or its meaning where only its attributes tell that."""
    if vocabulary.role(str(name)) or vocabulary.variable(str(name)):
        return str(name)
    attrs, role = stored.variables[name].attrs, role_of(stored, name)
    if str(attrs.get("cf_role", "")).endswith("_id"):
        return "id"
    is_axis = name in stored.dims or str(attrs.get("axis")).lower() in ("z", "t")
    if role in ("lat", "lon", "x", "y") or (role in ("level", "time") and is_axis):
        return str(role)
    standard_name = str(attrs.get("standard_name", ""))
    return standard_name if standard_name and vocabulary.variable(standard_name) else str(name)
