"""Coordinates as models write them: in radians, missing over land, or beside their dimension."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from itertools import product

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.units import degrees_per
from fastenkf.containers.labelled.roles import all_roles, units_of
from fastenkf.grid import unit_vectors

# Rings of points around the known ones that are extrapolated. A station needs only the first.
_RINGS = 3


def in_degrees(coordinate: xr.Variable) -> xr.Variable:
    """A latitude or longitude in degrees north or east."""
    factor = degrees_per(units_of(coordinate))
    return coordinate if factor == 1 else coordinate.astype(np.float64) * factor


def axis_values(dataset: xr.Dataset, dim: Hashable) -> Array:
    """A dimension's coordinate, else its indices; those of WRF's cell faces are half less."""
    variable = dataset.variables.get(dim)
    if variable is not None and variable.dims == (dim,) and variable.dtype.kind in "fiu":
        return variable.values.astype(np.float64)
    faces = str(dim).endswith("_stag") and not str(dim).startswith("soil")
    return np.arange(dataset.sizes[dim]) - 0.5 * faces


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


def to_latlon(vectors: Array) -> Array:
    """The inverse of `unit_vectors`, for `(count, 3)` vectors of any length."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))


def _is_ordered(values: Array) -> bool:
    steps = np.diff(values.astype(np.float64))
    return bool((steps > 0).all() or (steps < 0).all())
