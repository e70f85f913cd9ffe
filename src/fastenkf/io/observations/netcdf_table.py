"""Station reports in NetCDF, as a table."""

from __future__ import annotations

import math
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.containers.labelled.roles import dims_with_role, role_of, units_of
from fastenkf.io.netcdf import unpacked
from fastenkf.io.observations.cells import Coded
from fastenkf.io.observations.flags import flagged_values, linked_error
from fastenkf.io.observations.options import ReadingOptions
from fastenkf.io.observations.table import Column, Table, check_rows
from fastenkf.io.observations.vocabulary import Vocabulary
from fastenkf.io.times import read_text, time_dims


def station_dim(stored: xr.Dataset, vocabulary: Vocabulary) -> Hashable | None:
    """The dimension along which both horizontal coordinates run; None for an image."""
    along: dict[Hashable, set[str | None]] = {}
    is_track = str(stored.attrs.get("featureType")).lower().startswith("trajectory")
    for name, variable in stored.variables.items():
        if variable.ndim == 1 or (variable.ndim == 2 and is_track):
            along.setdefault(variable.dims[0], set()).add(
                vocabulary.role(_header(stored, name, vocabulary))
            )
    pairs = ({"lat", "lon"}, {"x", "y"})
    return next((dim for dim, roles in along.items() if any(roles >= pair for pair in pairs)), None)


def read_netcdf_table(
    stored: xr.Dataset, path: Path, dim: Hashable, vocabulary: Vocabulary, options: ReadingOptions
) -> Table:
    """A row per station, and per time and level where the file has dimensions for them."""
    sizes = {one: stored.sizes[one] for one in _row_dims(stored, dim, vocabulary)}
    check_rows(path, math.prod(sizes.values()))

    def per_row(variable: xr.Variable) -> Array:
        return variable.set_dims(sizes).values.ravel()

    columns: dict[Hashable, Column] = {}
    for name, variable in stored.variables.items():
        is_characters = (
            variable.dtype == "S1" and variable.ndim > 0 and variable.dims[-1] not in sizes
        )
        own = variable.dims[:-1] if is_characters else variable.dims
        header = _header(stored, name, vocabulary)
        is_clock = " since " in units_of(variable) and vocabulary.role(header) == "time"
        if not set(own) <= set(sizes) or not (own or role_of(stored, name) == "level" or is_clock):
            continue
        cells: Coded | Array
        if variable.dtype.kind in "SUO":
            words = Coded.of(read_text(variable if is_characters else _as_words(variable)))
            codes = xr.Variable(own, words.codes.reshape([sizes[one] for one in own]))
            cells = Coded(per_row(codes), words.labels)
        elif variable.dtype.kind in "fiu":
            cells = per_row(unpacked(variable))
        else:
            continue
        columns[name] = Column(header, cells, units_of(variable), variable.attrs)
    notes: list[str] = []
    for name, column in columns.items():
        role = vocabulary.role(column.header)
        if role in ("value", "lat", "lon", "level", "time") or vocabulary.is_observable(
            column.header
        ):
            column.errors = columns.get(linked_error(stored, name))
            if (flagged := flagged_values(stored, name, options, notes)) is not None:
                column.flagged = per_row(flagged)
    stations = per_row(xr.Variable([dim], np.arange(1, sizes[dim] + 1)))
    return Table(path, list(columns.values()), stations, notes, "station", has_read_flags=True)


def _row_dims(stored: xr.Dataset, dim: Hashable, vocabulary: Vocabulary) -> list[Hashable]:
    """The stations, their times or samples, and their levels."""
    samples = [
        one
        for name, variable in stored.variables.items()
        if role_of(stored, name) in ("time", "lat") and variable.dtype.kind in "fiu"
        if dim in variable.dims and "bnd" not in str(name) and "bound" not in str(name)
        for one in variable.dims
    ]
    dims = list(dict.fromkeys([dim, *time_dims(stored, dim), *samples]))
    return dims + [one for one in _level_dims(stored, dim, vocabulary) if one not in dims][:1]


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
    if attrs.get("standard_name") == "surface_altitude":
        return "elevation"
    is_axis = name in stored.dims or str(attrs.get("axis")).lower() in ("z", "t")
    is_axis |= attrs.get("standard_name") == "time" or "positive" in attrs
    if role in ("lat", "lon", "x", "y") or (role in ("level", "time") and is_axis):
        return str(role)
    standard_name = str(attrs.get("standard_name", ""))
    return standard_name if standard_name and vocabulary.is_observable(standard_name) else str(name)
