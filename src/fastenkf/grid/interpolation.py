"""Linear interpolation from a grid's points, and between a variable's layers."""

from __future__ import annotations

import numpy as np

from fastenkf._kernels import stencils
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import Grid, axes_of, coordinate_count, on_sphere, periods_of
from fastenkf.grid.curvilinear import curvilinear
from fastenkf.grid.meshes import unstructured
from fastenkf.grid.stencil import Stencil

# Coordinates stored in single precision miss the edge of the grid by about this share.
_ROUNDING = 3e-7


def interpolate_grid(grid: Grid, coords: Array) -> Stencil:
    """The stencil for finite positions `(p, coordinates)`. Outside, it holds the edge's value."""
    axes = axes_of(grid)
    if axes is None:
        if len(grid.shape) == 2:
            return curvilinear(grid, coords)
        if coordinate_count(grid) > 1:
            return unstructured(grid, coords)
        return interpolate_line(grid.coordinates()[:, 0], coords[:, 0])
    for number, axis in enumerate(axes):
        if len(np.unique(axis)) < len(axis):
            raise InputError(f"cannot interpolate on {grid}: axis {number} repeats a value")
    if on_sphere(grid):
        return _on_latlon(axes[0], axes[1], periods_of(grid)[1], coords)
    stencil = interpolate_line(axes[0], coords[:, 0], periods_of(grid)[0])
    for axis, along, period in list(zip(axes, coords.T, periods_of(grid), strict=True))[1:]:
        stencil = stencil.times(interpolate_line(axis, along, period), len(axis))
    return stencil


def _on_latlon(lat: Array, lon: Array, period: float, coords: Array) -> Stencil:
    """Beyond the outermost row of a global grid, a cell reaches across the pole to that row."""
    west = (lon.min() + lon.max()) / 2 - 180.0

    def along_row(at: Array) -> Stencil:
        return interpolate_line(lon, at - 360.0 * np.floor((at - west) / 360.0), period)

    stencil = interpolate_line(lat, coords[:, 0]).times(along_row(coords[:, 1]), len(lon))
    if len(lat) < 2 or not (period or np.ptp(lon) >= 360.0):
        return stencil
    for north in (lat, -lat):
        inner, row = np.argsort(north)[-2:]
        gap, beyond = 90.0 - north[row], coords[:, 0] * (1 if north is lat else -1) - north[row]
        if 0 < gap <= 1.01 * (north[row] - north[inner]) and (cap := beyond > 0).any():
            far = np.minimum(beyond[cap, None] / (2 * gap), 0.5)
            at = np.where(far[:, 0] < 0.5, coords[cap, 1], 0.0)  # the pole has no longitude
            here, there = along_row(at), along_row(at + 180.0)
            stencil.indices[cap] = row * len(lon) + np.hstack([here.indices, there.indices])
            stencil.weights[cap] = np.hstack([here.weights * (1 - far), there.weights * far])
            stencil.inside[cap] = True
    return stencil


def interpolate_line(axis: Array, at: Array, period: float = 0.0) -> Stencil:
    """The stencil on distinct coordinates in any order, which repeat after `period` if not 0."""
    order = np.argsort(axis, kind="stable")
    nodes = axis[order]
    if period:
        at = at - period * np.floor((at - nodes[0]) / period)
        nodes, order = np.append(nodes, nodes[0] + period), np.append(order, order[0])
    slack = _ROUNDING * max(abs(nodes[0]), abs(nodes[-1]))
    inside = (at >= nodes[0] - slack) & (at <= nodes[-1] + slack)
    if len(nodes) == 1:
        return Stencil(np.zeros((len(at), 1), np.int64), np.ones((len(at), 1)), inside)
    indices, weights = np.empty((len(at), 2), np.int64), np.empty((len(at), 2))
    if len(at):
        at = np.ascontiguousarray(at, np.float64)
        stencils.line(nodes.astype(np.float64, copy=False), order, at, indices, weights)
    return Stencil(indices, weights, inside)
