"""Finding the cell around a position on curvilinear and unstructured grids."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid import unit_vectors
from fastenkf.grid.stencil import Stencil

# A position may lie this share of a cell outside it: coordinates are often single precision.
_EDGE = 1e-3
_MOST_MOVES = 32
_NEWTON_STEPS = 6


def curvilinear(latlon: Array, coords: Array) -> Stencil:
    """Bilinear weights on a `(ny, nx, 2)` grid, by a walk that starts at the nearest node."""
    nodes, targets = unit_vectors(latlon), unit_vectors(coords)
    nx = nodes.shape[1]
    distance, nearest = _spatial().cKDTree(nodes.reshape(-1, 3)).query(targets)
    if min(nodes.shape[:2]) < 2:
        return _on_nodes(distance, nearest)
    wraps = nx > 2 and bool(np.median(_gap(nodes, 0, -1) / _gap(nodes, 0, 1)) < 1.5)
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
    inside = (np.abs(local - 0.5) <= 0.5 + _EDGE).all(axis=1)
    # A target that no cell could place takes its nearest node.
    lost = np.isnan(local.sum(axis=1))
    s, t = np.clip(np.nan_to_num(local), 0.0, 1.0).T
    weights = np.column_stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t])
    indices = np.where(lost[:, None], nearest[:, None], _corners(cell, nx))
    return Stencil(indices, weights, inside | (distance < 1e-9))


def unstructured(positions: Array, coords: Array, spherical: bool) -> Stencil:
    """Barycentric weights in the Delaunay triangulation; outside it, the nearest node."""
    if spherical:
        positions, coords = unit_vectors(positions), unit_vectors(coords)
    spatial = _spatial()
    distance, nearest = spatial.cKDTree(positions).query(coords)
    plain = _on_nodes(distance / max(np.abs(positions).max(), 1e-300), nearest)
    if plain.inside.all():
        return plain
    try:
        found = (_on_sphere if spherical else _in_space)(positions, coords)
    except spatial.QhullError:  # too few nodes, or all in a line: there are no cells
        return plain
    in_cell = (found.inside & ~plain.inside)[:, None]
    only_first = np.eye(1, found.weights.shape[1])
    return Stencil(
        np.where(in_cell, found.indices, plain.indices),
        np.where(in_cell, found.weights, only_first),
        found.inside | plain.inside,
    )


def _spatial() -> Any:
    """SciPy's spatial package, which is slow to import and rarely needed."""
    from scipy import spatial

    return spatial


def _on_nodes(distance: Array, nearest: Array) -> Stencil:
    return Stencil(nearest[:, None], np.ones((len(nearest), 1)), distance < 1e-9)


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


def _in_space(positions: Array, coords: Array) -> Stencil:
    mesh = _spatial().Delaunay(positions)
    simplex = mesh.find_simplex(coords, tol=1e-9)
    affine = mesh.transform[simplex]
    leading = np.einsum("pij,pj->pi", affine[:, :-1], coords - affine[:, -1])
    weights = np.column_stack([leading, 1 - leading.sum(axis=1)])
    return Stencil(mesh.simplices[simplex], weights, simplex >= 0)


def _on_sphere(nodes: Array, targets: Array) -> Stencil:
    """The spherical triangles are the faces of the nodes' convex hull, seen from the centre."""
    hull = _spatial().ConvexHull(np.vstack([nodes, np.zeros(3)]))
    outer = (hull.simplices < len(nodes)).all(axis=1) & (hull.equations[:, 3] < -1e-9)
    faces, planes = hull.simplices[outer], hull.equations[outer]
    if not len(faces):
        raise _spatial().QhullError("the nodes lie on one great circle")
    # A ray leaves the hull through the face with the largest normal·target/offset. One more
    # coordinate makes these vectors equally long, and so that a search for the nearest.
    duals = planes[:, :3] / -planes[:, 3:]
    squares = (duals**2).sum(axis=1)
    tree = _spatial().cKDTree(np.column_stack([duals, np.sqrt(squares.max() - squares)]))
    # Four nodes on a circle give two faces in one plane, so several are tried.
    tried = np.arange(min(4, len(faces))) + 1
    candidates = faces[tree.query(np.column_stack([targets, np.zeros(len(targets))]), tried)[1]]
    weights = (np.linalg.pinv(nodes[candidates].swapaxes(-1, -2)) @ targets[:, None, :, None])[
        ..., 0
    ]
    weights /= np.abs(weights).sum(axis=-1, keepdims=True)
    best = np.arange(len(targets)), weights.min(axis=-1).argmax(axis=1)
    return Stencil(candidates[best], weights[best], weights[best].min(axis=-1) > -1e-9)
