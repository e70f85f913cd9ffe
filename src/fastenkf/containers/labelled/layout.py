"""How the variables of a dataset lie: members, layers and grid. Only coordinates are read."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers import grids_by_name
from fastenkf.containers.labelled.coordinates import Axis
from fastenkf.containers.labelled.not_data import is_flag
from fastenkf.containers.labelled.planes import Dims, Plane, PlaneReader
from fastenkf.containers.labelled.roles import (
    fullest_dims,
    named_member_dim,
    period_of,
    role_of,
    stored_attrs,
    units_of,
)
from fastenkf.containers.labelled.vertical import Described, describe_levels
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
    axes: dict[Hashable, Axis]  # the dimensions but the members', as stored; and `level_name`
    units: str
    period: float | None  # a full turn, if the variable is a direction
    vertical: Described

    @property
    def level_kinds(self) -> set[str]:
        """Which of "pressure" and "length" the variable can be observed at."""
        measures = [self.vertical.plain, *(recipe.measure for recipe in self.vertical.recipes)]
        return {measure.kind for measure in measures if measure}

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

    @property
    def stored_dims(self) -> Dims:
        """The dimensions of one member, in the caller's order."""
        return tuple(dim for dim in self.axes if dim in self.dims)


def find_layouts(
    dataset: xr.Dataset, grid: Any = None, member_dim: Hashable | None = None
) -> dict[Hashable, Layout]:
    """The variables that are state: floats on the members and on a grid, in the dataset's order.

    `grid`, one Grid or a mapping of variable to Grid, replaces what the coordinates give.
    """
    member_dim = _find_member_dim(dataset) if member_dim is None else member_dim
    reader = PlaneReader(dataset, member_dim)
    names = _candidates(dataset, member_dim)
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
    describe = cache(partial(describe_levels, dataset))
    return {name: _layout(reader, name, plane, describe) for name, plane in planes.items()}


def unplaced_names(
    dataset: xr.Dataset, layouts: Collection[Hashable], member_dim: Hashable
) -> list[Hashable]:
    """The variables that would be state if they had a grid."""
    return [name for name in _candidates(dataset, member_dim) if name not in layouts]


def warn_unplaced(names: Collection[Hashable]) -> None:
    for name in names:
        warnings.warn(
            f"variable {name!r} differs between the members, but no coordinates place it on the "
            "grid, so it is left as it is; name it in parameters= (--parameters) to estimate it",
            stacklevel=2,
        )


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


def _candidates(dataset: xr.Dataset, member_dim: Hashable) -> list[Hashable]:
    """The float variables along the members, other than coordinates, their bounds and flags."""
    bounds = {str(stored_attrs(one).get("bounds")) for one in dataset.variables.values()}
    return [
        name
        for name in dataset.data_vars
        if (variable := dataset.variables[name]).dtype.kind == "f"
        and member_dim in variable.dims
        and role_of(dataset, name) not in ("lat", "lon")
        and name not in bounds
        and not is_flag(variable.attrs)
    ]


def _layout(
    reader: PlaneReader, name: Hashable, plane: Plane, describe: Callable[[Hashable], Described]
) -> Layout:
    variable, member_dim, roles = reader.dataset.variables[name], reader.member_dim, reader.roles
    axes = {dim: reader.axis(dim) for dim in variable.dims if dim != member_dim}
    dims = tuple(dim for dim in axes if dim not in plane.dims)
    shape = tuple(axes[dim].size for dim in dims)
    vertical = [d for d in dims if roles[d] == "level"] or [d for d in dims if roles[d] != "time"]
    level_name, levels = vertical[-1] if vertical else _sole_level(reader), None
    if level_name is not None:
        axes[level_name] = axis = reader.axis(level_name)
        along = axis.numbers.reshape([-1 if dim == level_name else 1 for dim in dims])
        levels = np.broadcast_to(along, shape)
    known = Described() if level_name is None else describe(level_name)
    units, period = units_of(variable), period_of(name, variable)
    return Layout(member_dim, dims, shape, plane, level_name, levels, axes, units, period, known)


def _sole_level(reader: PlaneReader) -> Hashable | None:
    """The scalar coordinate that remains when one level of a dataset has been selected."""
    dataset, roles = reader.dataset, reader.roles
    levels = [name for name in dataset.coords if roles[name] == "level"]
    if len(levels) != 1 or any(roles[dim] == "level" for dim in dataset.dims):
        return None
    level = dataset.variables[levels[0]]
    return levels[0] if level.ndim == 0 and level.dtype.kind in "fiu" else None
