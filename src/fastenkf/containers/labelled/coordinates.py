"""Coordinates as models write them: in radians, missing over land, or beside their dimension."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.units import conversion, degrees_per
from fastenkf.containers.labelled.projections import is_mapping
from fastenkf.containers.labelled.roles import Role, all_roles, units_of
from fastenkf.grid import to_latlon, unit_vectors

# Rings of points around the known ones that are extrapolated. A station needs only the first.
_RINGS = 3


@dataclass(frozen=True, eq=False)
class Axis:
    """A dimension or a scalar coordinate."""

    name: Hashable
    role: Role | None
    size: int
    values: Array | None = None  # (size,), of any dtype; None if there are only indices
    units: str = ""
    is_rotated_longitude: bool = False  # in degrees

    @classmethod
    def of(cls, dataset: xr.Dataset, name: Hashable, role: Role | None) -> Axis:
        variable, size = dataset.variables.get(name), dataset.sizes.get(name, 1)
        if variable is None or variable.dims not in ((), (name,)):
            return cls(name, role, size)
        units, meaning = units_of(variable), variable.attrs.get("standard_name")
        is_rotated = meaning == "grid_longitude" or name in ("rlon", "srlon")
        is_rotated = is_rotated and not units.startswith("rad")
        return cls(name, role, size, np.atleast_1d(variable.values), units, is_rotated)

    @property
    def is_numeric(self) -> bool:
        return self.values is not None and self.values.dtype.kind in "fiu"

    @property
    def numbers(self) -> Array:
        """The coordinate, else the indices; those of WRF's cell faces are half less."""
        if self.is_numeric:
            return np.asarray(self.values, np.float64)
        faces = str(self.name).endswith("_stag") and not str(self.name).startswith("soil")
        return np.arange(self.size) - 0.5 * faces

    def in_own_turn(self, positions: Array) -> Array:
        """Rotated longitudes as this axis counts them, which may be from 0 or from −180."""
        if not self.is_rotated_longitude:
            return positions
        middle = (self.numbers.min() + self.numbers.max()) / 2
        return positions - 360.0 * np.rint(np.nan_to_num(positions - middle) / 360.0)

    def in_units(self, units: str) -> Array:
        if not self.is_numeric:
            return np.asarray(self.values)
        what = f"has a coordinate {self.name!r} that"
        return conversion(self.units, units, what)(self.numbers)


def in_degrees(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """A latitude or longitude in degrees north or east."""
    units = units_of(coordinate)
    if not units and re.fullmatch("(lat|lon)(Cell|Edge|Vertex)", str(name)):  # MPAS
        units = "radians" if abs(coordinate).max() < 6.3 else ""
    factor = degrees_per(units)
    return coordinate if factor == 1 else coordinate.astype(np.float64) * factor


def placing_names(dataset: xr.Dataset) -> list[Hashable]:
    """The variables of a file that place values in space: coordinates and grid mappings."""
    roles = all_roles(dataset)
    # With more dimensions than these, a variable called "depth" or "x" is a field.
    most_dims: dict[str | None, int] = {"lat": 4, "lon": 4, "level": 0}
    most_dims |= {"x": 1, "y": 1} if {"x", "y"} <= set(roles.values()) else {}
    return [
        name
        for name, variable in dataset.variables.items()
        if is_mapping(variable)
        or (roles[name] == "level" and variable.ndim == 2 and variable.dims[0] == name)  # FVCOM
        or (
            variable.dtype.kind in "fiu"
            and (variable.dims == (name,) or variable.ndim <= most_dims.get(roles[name], -1))
        )
    ]


def level_coordinates(
    dataset: xr.Dataset, names: Iterable[Hashable]
) -> dict[Hashable, xr.Variable]:
    """For each vertical dimension without a coordinate, the one of `names` that serves as one."""
    roles = all_roles(dataset)
    variables = dataset.variables
    placing = [v for name, v in variables.items() if roles[name] in ("lat", "lon", "x", "y")]
    horizontal = {dim for variable in placing for dim in variable.dims}
    # A "height" along the only dimension of a state is that state.
    stacked = {dim for variable in variables.values() if variable.ndim > 2 for dim in variable.dims}
    candidates: dict[Hashable, list[xr.Variable]] = {}
    for name in names:
        variable = variables[name]
        if roles[name] == "level" and variable.ndim == 1 and variable.dtype.kind in "fiu":
            candidates.setdefault(variable.dims[0], []).append(variable)
    return {
        dim: xr.Variable([dim], found[0].values, {**found[0].attrs, "axis": "Z"})
        for dim, found in candidates.items()
        if len(found) == 1 and roles[dim] in ("level", None) and dim not in variables
        if dim in stacked - horizontal and _is_ordered(found[0].values)
    }


def fill_positions(lat: Array, lon: Array) -> tuple[Array, Array]:
    """A curvilinear grid continued into the points where it is NaN.

    The first rings go on in straight lines, so that the cells along a coast keep their shape.
    Points further inland take the position of the nearest of those.
    """
    from scipy import ndimage  # slow to load, and rarely needed

    positions = np.stack([lat, lon], axis=-1).astype(np.float64)
    unplaced = np.isnan(positions).any(axis=-1)
    nodes = np.pad(unit_vectors(positions), ((2, 2), (2, 2), (0, 0)), constant_values=np.nan)
    inner = nodes[2:-2, 2:-2]
    inner[unplaced] = np.nan
    for _ in range(_RINGS):
        unknown = np.isnan(inner[..., 0])
        ring = np.nonzero(unknown & ndimage.binary_dilation(~unknown, np.ones((3, 3))))
        row, column = ring[0] + 2, ring[1] + 2
        total = sum(
            np.nan_to_num(2 * nodes[row + i, column + j] - nodes[row + 2 * i, column + 2 * j])
            for i, j in product((-1, 0, 1), repeat=2)
        )
        length = np.linalg.norm(total, axis=-1, keepdims=True)
        inner[ring] = total / np.where(length > 0, length, np.nan)
    nearest = ndimage.distance_transform_edt(
        np.isnan(inner[..., 0]), return_distances=False, return_indices=True
    )
    positions[unplaced] = to_latlon(inner[tuple(nearest[:, unplaced])])
    return positions[..., 0], positions[..., 1]


def staggered(grid_positions: Array, shape: tuple[int, ...]) -> Array:
    """Positions `(ny, nx, 2)` moved by half a cell along each axis that gains or loses a point."""
    nodes = unit_vectors(grid_positions)
    for axis, size in enumerate(shape):
        nodes = np.moveaxis(nodes, axis, 0)
        if size > len(nodes):
            nodes = np.pad(nodes, ((1, 1), (0, 0), (0, 0)), "reflect", reflect_type="odd")
        if size < len(nodes):
            nodes = (nodes[1:] + nodes[:-1]) / 2
        nodes = np.moveaxis(nodes, 0, axis)
    return to_latlon(nodes)


def _is_ordered(values: Array) -> bool:
    steps = np.diff(values.astype(np.float64))
    return bool((steps > 0).all() or (steps < 0).all())
