"""Linear interpolation from a grid's points, and between a variable's layers."""

from __future__ import annotations

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import Grid, meshes
from fastenkf.grid.stencil import Stencil

# Coordinates stored in single precision miss the edge of the grid by about this share.
_ROUNDING = 3e-7


def interpolate_grid(grid: Grid, coords: Array) -> Stencil:
    """The stencil for finite positions `(p, coordinates)`. Outside, it holds the edge's value."""
    if grid._positions is not None:
        if len(grid.shape) == 2:
            return meshes.curvilinear(grid._positions.reshape(*grid.shape, 2), coords)
        if grid._positions.shape[1] > 1:
            return meshes.unstructured(grid._positions, coords, grid._spherical)
        order = np.argsort(grid._positions[:, 0], kind="stable")
        line = interpolate_line(grid._positions[order, 0], coords[:, 0])
        return line._replace(indices=order[line.indices])
    assert grid._axes is not None
    stencil = None
    for number, (axis, period) in enumerate(zip(grid._axes, grid._periods, strict=True)):
        if len(np.unique(axis)) < len(axis):
            raise InputError(f"cannot interpolate on {grid}: axis {number} repeats a value")
        along = coords[:, number]
        if grid._spherical and number == 1:
            west = (axis.min() + axis.max()) / 2 - 180.0
            along = along - 360.0 * np.floor((along - west) / 360.0)
        line = interpolate_line(axis, along, period)
        stencil = line if stencil is None else stencil.times(line, len(axis))
    assert stencil is not None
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
    left = np.clip(np.searchsorted(nodes, at, side="right") - 1, 0, len(nodes) - 2)
    gap = nodes[left + 1] - nodes[left]
    share = np.clip((at - nodes[left]) / np.where(gap > 0, gap, 1.0), 0.0, 1.0)
    return Stencil(
        np.column_stack([order[left], order[left + 1]]), np.column_stack([1 - share, share]), inside
    )
