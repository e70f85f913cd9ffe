"""How the variables of a dataset lie: members, layers and grid. Only coordinates are read."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers import grids_by_name
from fastenkf.containers.labelled.coordinates import axis_values
from fastenkf.containers.labelled.planes import Dims, Plane, PlaneReader
from fastenkf.containers.labelled.roles import fullest_dims, named_member_dim, role_of, stored_attrs
from fastenkf.grid import Grid


@dataclass(frozen=True, eq=False)
class Layout:
    """One variable of the state, as an array `(members, *layer_shape, *grid.shape)`."""

    member_dim: Hashable
    layer_dims: Dims
    layer_shape: tuple[int, ...]
    plane: Plane
    level_name: Hashable | None  # the vertical dimension, or a scalar vertical coordinate
    levels: Array | None  # of `layer_shape`; None where layers are told apart by index

    @property
    def grid(self) -> Grid:
        return self.plane.grid

    @property
    def level_dim(self) -> Hashable | None:
        return self.level_name if self.level_name in self.layer_dims else None

    @property
    def dims(self) -> Dims:
        """The variable's dimensions in the order of the analysis."""
        return (self.member_dim, *self.layer_dims, *self.plane.dims)


def find_layouts(
    dataset: xr.Dataset, grid: Any = None, member_dim: Hashable | None = None
) -> dict[Hashable, Layout]:
    """The variables that are state: floats on the members and on a grid, in the dataset's order.

    `grid`, one Grid or a mapping of variable to Grid, replaces what the coordinates give.
    """
    member_dim = _find_member_dim(dataset) if member_dim is None else member_dim
    reader = PlaneReader(dataset, member_dim)
    names = _candidates(reader)
    if grid is None:
        planes = reader.from_coordinates(names)
    else:
        grids = grids_by_name(grid, dict.fromkeys(map(str, names)))
        planes = reader.from_grids({name: grids[str(name)] for name in names})
    if not planes:
        raise InputError(
            f"no variable holds floats along the member dimension {member_dim!r} and a grid; "
            f"there are {', '.join(map(str, dataset.data_vars)) or 'none'}"
        )
    return {name: _layout(reader, name, plane) for name, plane in planes.items()}


def _find_member_dim(dataset: xr.Dataset) -> Hashable:
    if (named := named_member_dim(dataset)) is not None:
        return named
    dims = fullest_dims(dataset)
    if not dims or role_of(dataset, dims[0]) in ("lat", "lon"):
        raise InputError(
            f"the ensemble has no member dimension: its sizes are {dict(dataset.sizes)}; "
            "name that dimension 'member'"
        )
    return dims[0]


def _candidates(reader: PlaneReader) -> list[Hashable]:
    """The float variables along the members, other than coordinates and their bounds."""
    bounds = {stored_attrs(one).get("bounds") for one in reader.dataset.variables.values()}
    return [
        name
        for name, variable in reader.dataset.data_vars.items()
        if variable.dtype.kind == "f"
        and reader.member_dim in variable.dims
        and reader.roles[name] not in ("lat", "lon")
        and name not in bounds
    ]


def _layout(reader: PlaneReader, name: Hashable, plane: Plane) -> Layout:
    dataset, member_dim, roles = reader.dataset, reader.member_dim, reader.roles
    layers = {d: n for d, n in dataset[name].sizes.items() if d not in (member_dim, *plane.dims)}
    dims, shape = tuple(layers), tuple(layers.values())
    vertical = [d for d in dims if roles[d] == "level"] or [d for d in dims if roles[d] != "time"]
    if not vertical:
        sole = _sole_level(reader)
        levels = None if sole is None else np.full(shape, float(dataset[sole]))
        return Layout(member_dim, dims, shape, plane, sole, levels)
    along = xr.Variable(vertical[-1:], axis_values(dataset, vertical[-1]))
    return Layout(member_dim, dims, shape, plane, vertical[-1], along.set_dims(layers).values)


def _sole_level(reader: PlaneReader) -> Hashable | None:
    """The scalar coordinate that remains when one level of a dataset has been selected."""
    dataset, roles = reader.dataset, reader.roles
    levels = [name for name in dataset.coords if roles[name] == "level"]
    if len(levels) != 1 or any(roles[dim] == "level" for dim in dataset.dims):
        return None
    level = dataset.variables[levels[0]]
    return levels[0] if level.ndim == 0 and level.dtype.kind in "fiu" else None
