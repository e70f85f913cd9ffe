"""An ensemble's template: its variables and coordinates, with placeholders for the values."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.known_models import conventions_of
from fastenkf.containers.labelled.layout import Layout, find_layouts, unplaced_names
from fastenkf.containers.labelled.not_data import land_mask_names
from fastenkf.containers.labelled.roles import role_of, units_of
from fastenkf.containers.labelled.vertical import level_terms
from fastenkf.io.member_file import MemberFile
from fastenkf.io.netcdf import plain_attrs, read_coordinates, unpacked

MEMBER = "member"


class Contents(NamedTuple):
    """What a file holds at one time. Variables have placeholders, with the members first."""

    template: xr.Dataset  # the state, with its coordinates
    layouts: dict[str, Layout]
    unplaced: xr.Dataset  # the variables that would be state if they had a grid
    land_masks: list[xr.Variable]

    def joined(self, other: Contents, path: Path, other_path: Path) -> Contents:
        """These contents, checked against another member's, with types that hold both."""
        _check_alike(other_path, other.template, path, self.template)
        shared = [
            name
            for name, one in self.unplaced.variables.items()
            if name in other.unplaced and _sizes(one) == _sizes(other.unplaced.variables[name])
        ]
        template = _with_wider_dtypes(self.template, other.template)
        return self._replace(template=template, unplaced=self.unplaced[shared])


def read_contents(stored: xr.Dataset, file: MemberFile) -> Contents:
    stored = stored.isel(file.time.index, missing_dims="ignore")
    stored = conventions_of(stored).with_coordinates(stored)
    coordinates = read_coordinates(stored)
    coordinates.pop(file.member_dim, None)
    terms = [name for name in level_terms(stored) if name not in coordinates]
    # What is not the file's own has come from a file of the grid, and is no part of the state.
    own = [name for name in stored.variables if name in file.variables]
    for name in terms:
        dims = [dim for dim in stored[name].dims if dim != file.member_dim]
        if name not in own or all(role_of(stored, dim) == "level" for dim in dims):
            coordinates[name] = _shared(stored, name, file)
    fields = {}
    for name in own:
        if name in coordinates or not (variable := stored.variables[name]).ndim:
            continue
        packing = file.variables[str(name)].packing
        is_quantity = variable.dtype.kind == "f" or packing.is_scaled
        is_field = variable.dims != (name,) and len(set(variable.dims)) == variable.ndim
        if is_quantity and is_field:
            nothing = _placeholder(packing.dtype, variable.shape)
            field = xr.Variable(variable.dims, nothing, plain_attrs(variable))
            fields[name] = field if file.member_dim else field.set_dims((MEMBER, *field.dims))
    dataset = xr.Dataset(fields, coordinates, stored.attrs)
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
        {name: first.variables[name] for name in coordinates}
        | {name: _shared(stored, name, file) for name in terms if name not in layouts},
        stored.attrs,
    )
    unplaced = {
        name: dataset.variables[name].transpose(MEMBER, ...)
        for name in unplaced_names(dataset, layouts, MEMBER)
        if name not in terms
    }
    masks = [stored.variables[name] for name in land_mask_names(stored)]
    return Contents(
        template, {str(name): layout for name, layout in layouts.items()}, xr.Dataset(unplaced),
        [_as_mask(mask.isel({file.member_dim: 0}, missing_dims="ignore")) for mask in masks],
    )  # fmt: skip


def resized(template: xr.Dataset, members: int) -> xr.Dataset:
    fields = {
        name: (field.dims, _placeholder(field.dtype, (members, *field.shape[1:])), field.attrs)
        for name, field in template.data_vars.items()
    }
    return xr.Dataset(fields, template.coords, template.attrs)


def _check_alike(path: Path, new: xr.Dataset, first_path: Path, first: xr.Dataset) -> None:
    def refuse(difference: str) -> InputError:
        return InputError(f"member {path} differs from {first_path}: {difference}")

    for name in sorted({*new.data_vars} ^ {*first.data_vars}, key=str):
        raise refuse(f"only one of them has the variable {name!r}")
    for name in first.data_vars:
        sizes = [_sizes(one.variables[name]) for one in (new, first)]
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


def _with_wider_dtypes(template: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    wider = [n for n, v in other.data_vars.items() if v.dtype.itemsize > template[n].dtype.itemsize]
    return template.assign(
        {name: other.variables[name].transpose(*template[name].dims) for name in wider}
    )


def _sizes(variable: xr.Variable) -> dict[Any, int]:
    return dict(list(variable.sizes.items())[1:])


def _shared(stored: xr.Dataset, name: Any, file: MemberFile) -> xr.Variable:
    """A variable that levels are computed from, and that is no part of the state."""
    variable = unpacked(stored.variables[name])
    first = variable.isel({file.member_dim: 0}, missing_dims="ignore")
    if not variable.broadcast_equals(first):
        raise InputError(f"{file.path}: the levels depend on {name!r}, in which the members differ")
    return first


def _as_mask(stored: xr.Variable) -> xr.Variable:
    mask = unpacked(stored)
    return mask.copy(data=mask.values.astype(np.float32))


def _placeholder(dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(np.zeros((), dtype), shape)
