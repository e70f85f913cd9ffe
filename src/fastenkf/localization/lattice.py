"""Every k-th point of a grid, between which the weights are interpolated (Yang et al. 2009).

The nodes belong to the whole grid, so a point has the same ones however the state is cut.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import EARTH_RADIUS_KM, Grid, axes_of, is_mesh, on_sphere, periods_of
from fastenkf.localization.neighbours import Sites

STRIDES_PER_RADIUS = 5
# A node this many usual strides from its point lies across a seam, or has a dummy position.
_FARTHEST_NODE = 10


class _Axis(NamedTuple):
    """Per point along an axis."""

    cell: Array  # (n,)
    nodes: Array  # (n, 2): the indices of the nodes on either side
    shares: Array  # (n, 2)


class Lattice:
    def __init__(self, grid: Grid, stride: int) -> None:
        self.grid, self.stride = grid, stride
        axes, self._farthest = axes_of(grid), math.inf
        if axes is None:
            self._axes = [_divide(np.arange(float(n)), 0.0, stride) for n in grid.shape]
            self._farthest = _FARTHEST_NODE * stride * usual_spacing(grid)
        else:
            self._axes = [_divide(*one, stride) for one in zip(axes, periods_of(grid), strict=True)]

    def corners(self, points: Array) -> tuple[Array, Array]:
        """The flat indices of each point's nodes, and their shares: both `(points, corners)`."""
        nodes, shares = np.zeros((1, len(points)), np.int64), np.ones((1, len(points)))
        along = np.unravel_index(points, self.grid.shape)
        for axis, at in zip(self._axes, along, strict=True):
            own_nodes, own_shares = axis.nodes.T.take(at, axis=1), axis.shares.T.take(at, axis=1)
            nodes = (nodes[:, None] * len(axis.cell) + own_nodes).reshape(-1, len(points))
            shares = (shares[:, None] * own_shares).reshape(-1, len(points))
        if self._farthest < math.inf:
            own, others = Sites.of(self.grid, points), Sites.of(self.grid, nodes.ravel())
            gaps = others.positions.reshape(*nodes.shape, 3) - own.positions
            far = own.unit * np.linalg.norm(gaps, axis=-1) > self._farthest
            alone = (far & (shares > 0)).any(axis=0)
            nodes[:, alone], shares[:, alone] = points[alone], np.eye(len(nodes), 1)
        return nodes.T.copy(), shares.T.copy()

    def patches(self, points: Array, cells: float, by_cell: bool) -> list[Array]:
        """Places in `points`, in compact groups that span about this many cells each.

        Within a group they keep their order, or go cell by cell.
        """
        side = max(2, round(cells ** (1 / len(self._axes))))
        labels = places = np.zeros(len(points), np.int64)
        for axis, at in zip(self._axes, np.unravel_index(points, self.grid.shape), strict=True):
            count = int(axis.cell.max()) + 1
            pieces = -(-count // side)
            labels = labels * pieces + (axis.cell * pieces // count)[at]
            places = places * count + axis.cell[at] if by_cell else places
        order = np.argsort(labels * self.grid.size + places, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def number_nodes(numbers: Array) -> tuple[Array, Array]:
    """`np.unique` with its inverse, without sorting."""
    first = numbers.min()
    offsets, seen = numbers - first, np.zeros(numbers.max() - first + 1, bool)
    seen[offsets] = True
    distinct, places = np.flatnonzero(seen), np.empty(len(seen), np.int64)
    places[distinct] = np.arange(len(distinct))
    return distinct + first, places[offsets]


def choose_lattice(grid: Grid, stride: int | str, radius: float, variable: str) -> Lattice | None:
    """None where every point is solved. `radius` is the smallest in use."""
    if stride == "auto":
        if is_mesh(grid) or radius == math.inf:
            return None
        step = max(float(steps.max()) for steps in spacings(grid))
        fitting = radius / (STRIDES_PER_RADIUS * step) * (1 + 1e-9) if step else 1
        stride = int(min(fitting, max(grid.shape)))
    assert isinstance(stride, int)
    if stride > 1 and is_mesh(grid):
        raise InputError(
            f"stride={stride} solves at every {stride} points along the grid's axes, but "
            f"{variable!r} lies on an unstructured mesh, which has none; leave the stride out",
            argument="stride",
            variable=variable,
        )
    return Lattice(grid, min(stride, max(grid.shape))) if stride > 1 else None


@lru_cache(maxsize=4)
def usual_spacing(grid: Grid) -> float:
    """Of the coarsest axis. A mesh may be fine anywhere, so it has none."""
    return 0.0 if is_mesh(grid) else max(float(np.median(steps)) for steps in spacings(grid))


def spacings(grid: Grid) -> list[Array]:
    """Per axis, distances between neighbours in the units of a radius, the largest among them."""
    axes = axes_of(grid)
    if axes is None:
        sites = Sites.of(grid)
        positions = sites.unit * sites.positions.reshape(*grid.shape, 3)
        steps = [
            np.linalg.norm(np.diff(positions, axis=k), axis=-1) for k in range(len(grid.shape))
        ]
    else:
        steps = [np.diff(np.sort(axis)) for axis in axes]
        if on_sphere(grid):
            km = EARTH_RADIUS_KM * math.pi / 180
            steps = [km * steps[0], km * steps[1] * np.cos(np.radians(axes[0])).max()]
    return [one if one.size else np.zeros(1) for one in steps]


def _divide(coords: Array, period: float, stride: int) -> _Axis:
    """Nodes lie at the first point, every `stride` on, and the last unless the axis wraps."""
    count = len(coords)
    rising = -coords if (np.diff(coords) < 0).all() else coords
    order = np.argsort(rising, kind="stable")
    along = np.append(rising[order], rising[order[0]] + period)
    cell = np.argsort(order) // stride
    low = cell * stride
    high = np.minimum(low + stride, count if period else count - 1)
    width = along[high] - along[low]
    share = (rising - along[low]) / np.where(width > 0, width, 1)
    nodes = order[np.column_stack([low, high % count])]
    return _Axis(cell, nodes, np.column_stack([1 - share, share]))
