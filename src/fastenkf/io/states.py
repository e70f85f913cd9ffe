"""A filter's own states in NetCDF: a reference, an error ensemble or a climatological sample."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.netcdf import open_stored, read_coordinates, unpacked, writing
from fastenkf.io.times import time_dims


def read_state(path: Path, names: Collection[str]) -> xr.Dataset:
    """These variables of a file that holds one state."""
    with open_stored(path) as stored:
        _check_names(path, names, stored.variables)
        stored = stored.isel({dim: 0 for dim in time_dims(stored, None) if stored.sizes[dim] == 1})
        fields = {name: unpacked(stored.variables[name]) for name in names}
        return xr.Dataset(fields, read_coordinates(stored))


def read_states(path: Path, names: Collection[str]) -> xr.Dataset:
    """These variables of a file that holds several states, as members or else as times."""
    with open_stored(path) as stored:
        many = [dim for dim in time_dims(stored, None) if stored.sizes[dim] > 1]
    files = EnsembleFiles([path], None, str(many[0]) if many else None)
    _check_names(path, names, files.layouts)
    return files.dataset(files.read(names))


def write_states(states: xr.Dataset, path: Path) -> None:
    with writing():
        states.to_netcdf(path, engine="netcdf4")


def _check_names(path: Path, names: Collection[str], held: Collection[object]) -> None:
    if lacking := [name for name in names if name not in held]:
        raise InputError(f"{path} lacks the forecast's {', '.join(lacking)}")
