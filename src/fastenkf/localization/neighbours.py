"""Finds the observations near each point, on a plane, a torus or the sphere."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fastenkf._kernels.local import Reach, Tree
from fastenkf._support.arrays import Array
from fastenkf.grid import EARTH_RADIUS_KM, Grid, is_mesh, on_sphere, periods_of, unit_vectors
from fastenkf.localization.tapers import TAPERS

# Up to this size, placing a grid's points costs a noticeable part of an analysis.
_CACHED_POINTS = 4096


@dataclass(frozen=True, eq=False)
class Sites:
    """Where the points of a grid, or of a part of it, lie."""

    positions: Array  # (count, 3): unit vectors on the sphere, else coordinates padded with zeros
    numbers: Array  # (count,): flat indices in the grid
    periods: tuple[float, ...]  # of the three axes; infinite where they do not wrap
    spherical: bool
    unstructured: bool  # consecutive points may be far apart

    @classmethod
    def of(cls, grid: Grid, points: Array | None = None) -> Sites:
        """The sites of all points of `grid`, or of those with these flat indices."""
        if points is None and grid.size <= _CACHED_POINTS:
            return _all_sites(grid)
        numbers = np.arange(grid.size) if points is None else np.asarray(points)
        periods = (*(() if on_sphere(grid) else periods_of(grid)), 0.0, 0.0, 0.0)[:3]
        periods = tuple(period or math.inf for period in periods)
        unstructured = is_mesh(grid)
        positions = _embed(grid.coordinates(numbers), periods, on_sphere(grid))
        return cls(positions, numbers, periods, on_sphere(grid), unstructured)

    def take(self, points: Array) -> Sites:
        return replace(self, positions=self.positions[points], numbers=self.numbers[points])

    def visiting_order(self, wanted: Array | None) -> Array | None:
        """The points where `wanted`, with close ones together; None for all, as they come."""
        order = Tree(self.positions).order if self.unstructured else None
        if wanted is None:
            return order
        return np.flatnonzero(wanted) if order is None else order[wanted[order]]

    def search(self, coords: Array, radius: float, taper: str) -> Reach:
        """For each site, the observations at `coords` that lie within `radius`."""
        observations = _embed(coords, self.periods, self.spherical)
        return self._reach(Tree(observations), self.positions, radius, taper)

    def within(self, coords: Array, radius: float) -> Array:
        """Whether each observation at `coords` lies within `radius` of any site."""
        observations = _embed(coords, self.periods, self.spherical)
        reach = self._reach(Tree(self.positions), observations, radius, "box")
        return count_neighbours(reach, np.arange(len(coords))) > 0

    def _reach(self, tree: Tree, queries: Array, radius: float, taper: str) -> Reach:
        radius = radius / EARTH_RADIUS_KM if self.spherical else radius
        return Reach.search(
            tree, queries, self.periods, self.spherical, radius, TAPERS.index(taper)
        )


def count_neighbours(reach: Reach, sites: Array) -> Array:
    return list_neighbours(reach, sites, 0)[0]


def list_neighbours(reach: Reach, sites: Array, width: int) -> tuple[Array, Array, Array]:
    """Counts `(sites,)`, and indices and weights `(sites, width)`, padded with zeros."""
    counts = np.empty(len(sites), np.int64)
    indices, weights = np.zeros((len(sites), width), np.int64), np.zeros((len(sites), width))
    reach.fill(np.ascontiguousarray(sites, np.int64), counts, indices, weights)
    return counts, indices, weights


@lru_cache(maxsize=8)
def _all_sites(grid: Grid) -> Sites:
    return Sites.of(grid, np.arange(grid.size))


def _embed(coords: Array, periods: tuple[float, ...], spherical: bool) -> Array:
    if spherical:
        return unit_vectors(coords)
    positions = np.zeros((len(coords), 3))
    for axis, along in enumerate(coords.T):
        positions[:, axis] = along if periods[axis] == math.inf else along % periods[axis]
    return positions
