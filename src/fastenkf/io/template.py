"""An ensemble's template: its variables and coordinates, with placeholders for the values."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.layout import Layout, find_layouts
from fastenkf.containers.labelled.roles import units_of
from fastenkf.io.member_file import MemberFile
from fastenkf.io.netcdf import plain_attrs, read_coordinates
from fastenkf.io.packing import Packing

MEMBER = "member"


def read_template(stored: xr.Dataset, file: MemberFile) -> tuple[xr.Dataset, dict[str, Layout]]:
    """The file's state, with placeholders for values, and how each variable lies."""
    stored = stored.isel(file.time.index)
    coordinates = read_coordinates(stored)
    coordinates.pop(file.member_dim, None)
    fields = {}
    for name, variable in stored.variables.items():
        if name in coordinates or variable.dtype.kind not in "fiu" or not variable.ndim:
            continue
        packing = Packing.of(variable.dtype, variable.attrs)
        is_quantity = variable.dtype.kind == "f" or packing.is_scaled
        is_field = variable.dims != (name,) and len(set(variable.dims)) == variable.ndim
        if is_quantity and is_field:
            nothing = _placeholder(packing.dtype, variable.shape)
            field = xr.Variable(variable.dims, nothing, plain_attrs(variable))
            fields[name] = field if file.member_dim else field.set_dims((MEMBER, *field.dims))
    dataset = xr.Dataset(fields, coordinates)
    if file.member_dim not in (None, MEMBER):
        if MEMBER in dataset.dims or MEMBER in dataset.variables:
            raise InputError(f"{file.path} has members along {file.member_dim!r} and {MEMBER!r}")
        dataset = dataset.rename_dims({file.member_dim: MEMBER})
    try:
        layouts = find_layouts(dataset, member_dim=MEMBER)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    first = dataset.isel({MEMBER: 0})
    template = xr.Dataset(
        {name: dataset.variables[name].transpose(*one.dims) for name, one in layouts.items()},
        {name: first.variables[name] for name in coordinates},
    )
    return template, {str(name): layout for name, layout in layouts.items()}


def resized(template: xr.Dataset, members: int) -> xr.Dataset:
    fields = {
        name: (field.dims, _placeholder(field.dtype, (members, *field.shape[1:])), field.attrs)
        for name, field in template.data_vars.items()
    }
    return xr.Dataset(fields, template.coords)


def check_alike(path: Path, new: xr.Dataset, first_path: Path, first: xr.Dataset) -> None:
    def refuse(difference: str) -> InputError:
        return InputError(f"member {path} differs from {first_path}: {difference}")

    for name in sorted({*new.data_vars} ^ {*first.data_vars}, key=str):
        raise refuse(f"only one of them has the variable {name!r}")
    for name in first.data_vars:
        sizes = [dict(list(one[name].sizes.items())[1:]) for one in (new, first)]
        if sizes[0] != sizes[1]:
            raise refuse(f"{name!r} has the grid {sizes[0]}, not {sizes[1]}")
        if units_of(new[name]) != units_of(first[name]):
            raise refuse(f"{name!r} is in {units_of(new[name])!r}, not {units_of(first[name])!r}")
    for name in {*first.coords, *new.coords}:
        ours, theirs = first.variables.get(name), new.variables.get(name)
        if (
            ours is None
            or theirs is None
            or ours.sizes != theirs.sizes
            or not np.allclose(ours, theirs.transpose(*ours.dims), 3e-7, 0, equal_nan=True)
        ):
            raise refuse(f"their grids differ in the coordinate {name!r}")


def with_wider_dtypes(template: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    wider = [n for n, v in other.data_vars.items() if v.dtype.itemsize > template[n].dtype.itemsize]
    return template.assign(
        {name: other.variables[name].transpose(*template[name].dims) for name in wider}
    )


def _placeholder(dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(np.zeros((), dtype), shape)
