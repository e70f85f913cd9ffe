"""Finding the cell around a position on an unstructured grid, which may have holes and bays."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid import Grid, on_sphere, unit_vectors
from fastenkf.grid.stencil import ROUNDING_ON_SPHERE, Stencil

# A position may lie this share of a cell outside the mesh.
_EDGE = 1e-3
# The cells that are tried for a position near the edge.
_NEAR_CELLS = 8
# Triangulating is slow, and every observed variable needs it.
_MESHES: WeakKeyDictionary[Grid, _Mesh] = WeakKeyDictionary()


def unstructured(grid: Grid, coords: Array) -> Stencil:
    """Barycentric weights in the Delaunay triangulation; outside it, the nearest node."""
    if (mesh := _MESHES.get(grid)) is None:
        mesh = _MESHES[grid] = _Mesh(grid.coordinates(), on_sphere(grid))
    return mesh.interpolate(unit_vectors(coords) if mesh.spherical else coords)


class _Mesh:
    def __init__(self, positions: Array, spherical: bool) -> None:
        from scipy import spatial  # slow to load, and rarely needed

        self.spatial, self.spherical = spatial, spherical
        self.nodes = unit_vectors(positions) if spherical else positions
        self.tree = spatial.KDTree(self.nodes)
        self.scale = np.abs(self.nodes).max()
        self.rounding = ROUNDING_ON_SPHERE if spherical else 2e-7 * self.scale

    def interpolate(self, targets: Array) -> Stencil:
        distance, nearest = self.tree.query(targets)
        on_node = distance <= 1e-9 * self.scale
        if on_node.all() or not len(self.cells):
            return Stencil.on_nodes(nearest, distance <= self.rounding)
        cell, weights, miss = self._locate(targets)
        found = (miss <= 1e-9 * self.lengths[cell] + 1e-14 * self.scale) & self.is_solid[cell]
        # The rest may lie on the edge of the mesh or of a hole, but for rounding.
        doubtful = ~found & ~on_node
        if doubtful.any():
            solid, centres = self._solid_centres
            near = centres.query(targets[doubtful], np.arange(min(_NEAR_CELLS, len(solid))) + 1)[1]
            cell[doubtful], edge_weights, miss = self._best(solid[near], targets[doubtful])
            edge_weights = edge_weights.clip(0.0)
            weights[doubtful] = edge_weights / edge_weights.sum(axis=1, keepdims=True)
            length = self.lengths[cell[doubtful]]
            # An edge along a parallel bulges from the great circle through its ends.
            found[doubtful] = miss <= self.rounding + length * (_EDGE + self.spherical * length / 4)
        in_cell = (found & ~on_node)[:, None]
        return Stencil(
            np.where(in_cell, self.cells[cell], nearest[:, None]),
            np.where(in_cell, weights, np.eye(1, weights.shape[1])),
            found | (distance <= self.rounding),
        )

    @cached_property
    def cells(self) -> Array:
        """The nodes of each simplex. There are none if the nodes are too few, or all in a line."""
        try:
            if not self.spherical:
                self._delaunay = self.spatial.Delaunay(self.nodes - self.nodes[0])
                return self._delaunay.simplices
            # Spherical triangles are the faces of the nodes' convex hull, seen from the centre.
            hull = self.spatial.ConvexHull(np.vstack([self.nodes, np.zeros(3)]))
        except self.spatial.QhullError:
            return np.zeros((0, 3), int)
        outer = (hull.simplices < len(self.nodes)).all(axis=1) & (hull.equations[:, 3] < -1e-9)
        if outer.any():
            # A ray leaves the hull through the face with the largest normal·target/offset. One more
            # coordinate makes these vectors equally long, and so that a search for the nearest.
            duals = hull.equations[outer, :3] / -hull.equations[outer, 3:]
            squares = (duals**2).sum(axis=1)
            lifted = np.column_stack([duals, np.sqrt(squares.max() - squares)])
            self._faces = self.spatial.KDTree(lifted)
        return hull.simplices[outer]

    @cached_property
    def lengths(self) -> Array:
        """The longest edge of each cell."""
        pairs = combinations(self.cells.T, 2)
        return np.max([np.linalg.norm(self.nodes[a] - self.nodes[b], axis=1) for a, b in pairs], 0)

    @cached_property
    def is_solid(self) -> Array:
        """False for a cell that spans a hole: it is far longer than the cells around its corners.

        How much longer depends on how uneven the whole mesh is, so that scattered points, whose
        cells differ by chance, keep theirs.
        """
        finest = np.full(len(self.nodes), np.inf)
        np.minimum.at(finest, self.cells, self.lengths[:, None])
        usual = np.zeros(len(self.nodes))  # the coarsest of those around each node
        np.maximum.at(usual, self.cells, finest[self.cells].max(axis=1, keepdims=True))
        excess = self.lengths / usual[self.cells].max(axis=1)
        # The upper quartile is below 1.1 on models' meshes, and 1.25 for points drawn at random.
        return np.asarray(excess <= 2.0 + 12.0 * max(0.0, np.quantile(excess, 0.75) - 1.1))

    @cached_property
    def _solid_centres(self) -> tuple[Array, Any]:
        solid = np.flatnonzero(self.is_solid)
        return solid, self.spatial.KDTree(self.nodes[self.cells[solid]].mean(axis=1))

    def _locate(self, targets: Array, tried: int = 4) -> tuple[Array, Array, Array]:
        """As `_best`, of all cells."""
        if not self.spherical:
            cell = self._delaunay.find_simplex(targets - self.nodes[0], tol=1e-9)
            return self._best(cell[:, None], targets)
        # Nodes on a circle, such as the corners of a box or a ring around the pole, give several
        # faces in one plane, and all of those must be tried.
        lifted = np.column_stack([targets, np.zeros(len(targets))])
        gaps, faces = self._faces.query(lifted, np.arange(min(tried, len(self.cells))) + 1)
        found = self._best(faces, targets)
        tied = (found[2] > 1e-12) & (gaps[:, -1] - gaps[:, 0] < 1e-14)
        if tied.any() and tried < len(self.cells):
            for whole, part in zip(found, self._locate(targets[tied], 4 * tried), strict=True):
                whole[tied] = part
        return found

    def _best(self, candidates: Array, targets: Array) -> tuple[Array, Array, Array]:
        """Of each target's candidates the one that it misses least, its weights, and the miss."""
        corners, targets = self.nodes[self.cells[candidates]], targets[:, None, :]
        if self.spherical:
            weights = (np.linalg.pinv(corners.swapaxes(-1, -2)) @ targets[..., None])[..., 0]
            weights /= np.abs(weights).sum(axis=-1, keepdims=True) + 1e-300
        else:
            edges = (corners[..., 1:, :] - corners[..., :1, :]).swapaxes(-1, -2)
            rest = (np.linalg.pinv(edges) @ (targets - corners[..., 0, :])[..., None])[..., 0]
            weights = np.concatenate([1 - rest.sum(axis=-1, keepdims=True), rest], axis=-1)
        within = np.einsum("pck,pckd->pcd", weights.clip(0.0), corners)
        size = np.linalg.norm(within, axis=-1) if self.spherical else weights.clip(0.0).sum(-1)
        miss = np.linalg.norm(within / (size[..., None] + 1e-300) - targets, axis=-1)
        best = np.arange(len(candidates)), miss.argmin(axis=1)
        return candidates[best], weights[best], miss[best]
