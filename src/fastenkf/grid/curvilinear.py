"""Finding the cell around a position on a curvilinear grid."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid import Grid, unit_vectors
from fastenkf.grid.stencil import ROUNDING_ON_SPHERE, Stencil

# A position may lie this share of a cell outside it, as where an edge follows a parallel.
_EDGE = 1e-3
_MOST_MOVES = 32
_NEWTON_STEPS = 6
_TREES: WeakKeyDictionary[Grid, Any] = WeakKeyDictionary()


def curvilinear(grid: Grid, coords: Array) -> Stencil:
    """Bilinear weights, by a walk that starts at the nearest node."""
    from scipy.spatial import KDTree  # slow to load, and rarely needed

    if (tree := _TREES.get(grid)) is None:
        tree = _TREES[grid] = KDTree(unit_vectors(grid.coordinates()))
    nodes, targets, (ny, nx) = tree.data.reshape(*grid.shape, 3), unit_vectors(coords), grid.shape
    distance, nearest = tree.query(targets)
    if _wraps(nodes) or not _wraps(turned := nodes.swapaxes(0, 1)):
        return _walk(nodes, targets, distance, nearest)
    found = _walk(turned.copy(), targets, distance, nearest % nx * ny + nearest // nx)
    return found._replace(indices=found.indices % ny * nx + found.indices // ny)


def _walk(nodes: Array, targets: Array, distance: Array, nearest: Array) -> Stencil:
    (ny, nx), wraps = nodes.shape[:2], _wraps(nodes)
    on_node = distance < ROUNDING_ON_SPHERE
    if min(ny, nx) < 2:
        return Stencil.on_nodes(nearest, on_node)
    last = np.array([nodes.shape[0] - 2, nx - 1 if wraps else nx - 2])
    cell = np.minimum(np.column_stack(np.divmod(nearest, nx)), last)
    local = np.zeros((len(targets), 2))
    walking = np.arange(len(targets))
    for _ in range(_MOST_MOVES):
        corners = nodes.reshape(-1, 3)[_corners(cell[walking], nx)]
        local[walking] = found = _invert_bilinear(_tangent_plane(corners, targets[walking]))
        moved = cell[walking] + (found > 1 + 1e-9) - (found < -1e-9)
        if wraps:
            moved[:, 1] %= nx
        moved = np.clip(moved, 0, last)
        going = (moved != cell[walking]).any(axis=1)
        walking = walking[going]
        cell[walking] = moved[going]
        if not len(walking):
            break
    corners = nodes.reshape(-1, 3)[_corners(cell, nx)]
    sides = np.linalg.norm(corners[:, [2, 1]] - corners[:, :1], axis=-1)
    slack = _EDGE + np.minimum(ROUNDING_ON_SPHERE / (sides + 1e-300), 0.5)
    inside = (np.abs(local - 0.5) <= 0.5 + slack).all(axis=1)
    # A target that no cell could place takes its nearest node.
    lost = np.isnan(local.sum(axis=1))
    s, t = np.clip(np.nan_to_num(local), 0.0, 1.0).T
    weights = np.column_stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t])
    indices = np.where(lost[:, None], nearest[:, None], _corners(cell, nx))
    stencil = Stencil(indices, weights, inside | on_node)
    if wraps:
        _fill_caps(stencil, nodes, targets)
    return stencil


def _wraps(nodes: Array) -> bool:
    """Whether the last column lies beside the first, or on it."""
    return nodes.shape[1] > 2 and bool(np.median(_gap(nodes, 0, -1) / _gap(nodes, 0, 1)) < 1.5)


def _fill_caps(stencil: Stencil, nodes: Array, targets: Array) -> None:
    """Place the targets in the hole that an outermost row leaves around a pole."""
    for row, inner in ((0, 1), (len(nodes) - 1, len(nodes) - 2)):
        ring, centre = nodes[row], nodes[row].mean(axis=0)
        radius = np.linalg.norm(ring - centre, axis=1).max()
        if radius > 1.01 * np.linalg.norm(ring - nodes[inner], axis=1).max():
            continue
        cap = ~stencil.inside & (np.linalg.norm(targets - centre, axis=1) < 1.2 * radius)
        near = np.argmax(targets[cap] @ ring.T, axis=1)
        opposite = np.argmin(ring[near] @ ring.T, axis=1)
        across = ring[opposite] - ring[near]
        share = ((targets[cap] - ring[near]) * across).sum(1) / ((across**2).sum(1) + 1e-300)
        stencil.indices[cap] = row * len(ring) + np.column_stack([near, opposite] * 2)
        stencil.weights[cap] = np.column_stack([1 - share, share] * 2).clip(0, 1) / 2
        stencil.inside[cap] = True


def _gap(nodes: Array, column: int, other: int) -> Array:
    return np.linalg.norm(nodes[:, column] - nodes[:, other], axis=-1) + 1e-300


def _corners(cell: Array, nx: int) -> Array:
    row, left, right = cell[:, 0] * nx, cell[:, 1], (cell[:, 1] + 1) % nx
    return np.column_stack([row + left, row + right, row + nx + left, row + nx + right])


def _tangent_plane(corners: Array, targets: Array) -> Array:
    """Corners `(p, 4, 3)` projected from the centre onto the plane that touches each target."""
    pole = np.eye(3)[np.argmin(np.abs(targets), axis=1)]
    east = np.cross(pole, targets)
    frame = np.stack([east, np.cross(targets, east), targets], axis=-1)
    seen = corners @ frame
    return seen[..., :2] / np.where(seen[..., 2:] > 1e-6, seen[..., 2:], np.nan)


def _invert_bilinear(corners: Array) -> Array:
    """The cell coordinates (s, t) of the origin within corners `(p, 4, 2)`; NaN if degenerate."""
    a, b, c, d = (corners[:, k, 0] + 1j * corners[:, k, 1] for k in range(4))
    twist = a - b - c + d
    s, t = np.full((2, len(a)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            along_s, along_t = c - a + t * twist, b - a + s * twist
            miss = a + s * (c - a) + t * along_t
            area = (along_s.conj() * along_t).imag
            # Far outside the cell the bilinear map folds, and only the direction matters.
            s = np.clip(s - (miss.conj() * along_t).imag / area, -1.0, 2.0)
            t = np.clip(t - (along_s.conj() * miss).imag / area, -1.0, 2.0)
    return np.column_stack([s, t])
