"""Where points lie, on a plane, a torus or the sphere, and the lists of their neighbours."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from fastenkf._kernels.local import Reach, Strata, Tree
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.grid import (
    EARTH_RADIUS_KM,
    Grid,
    axes_of,
    is_mesh,
    on_sphere,
    periods_of,
    unit_vectors,
)
from fastenkf.localization.tapers import TAPERS

NO_LEVEL = np.full(1, np.nan)
UNLIMITED = Strata([NO_LEVEL])

# Up to this size, placing a grid's points costs a noticeable part of an analysis.
_CACHED_POINTS = 4096
_SITES_PER_TASK = 1 << 14


@dataclass(frozen=True, eq=False)
class Sites:
    """Where the points of a grid, or of a part of it, lie."""

    positions: Array  # (count, 3): unit vectors on the sphere, else coordinates padded with zeros
    numbers: Array  # (count,): flat indices in the grid
    periods: tuple[float, ...]  # of the three axes; infinite where they do not wrap
    spherical: bool
    unstructured: bool  # consecutive points may be far apart
    row_length: int = 0  # of a grid that has rows

    @classmethod
    def of(cls, grid: Grid, points: Array | None = None) -> Sites:
        """The sites of all points of `grid`, or of those with these flat indices."""
        if points is None and grid.size <= _CACHED_POINTS:
            return _all_sites(grid)
        numbers = np.arange(grid.size) if points is None else np.asarray(points)
        if points is None and (axes := axes_of(grid)) is not None:
            coords = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
        else:
            coords = grid.coordinates(numbers)
        placed = cls.at_places(grid, coords.reshape(-1, coords.shape[-1]))
        row_length = grid.shape[-1] if len(grid.shape) > 1 else 0
        return replace(placed, numbers=numbers, unstructured=is_mesh(grid), row_length=row_length)

    @classmethod
    def at_places(cls, grid: Grid, coords: Array) -> Sites:
        """Any places in the space of `grid`."""
        periods = (*(() if on_sphere(grid) else periods_of(grid)), 0.0, 0.0, 0.0)[:3]
        periods = tuple(period or math.inf for period in periods)
        positions = _embed(coords, periods, on_sphere(grid))
        return cls(positions, np.arange(len(coords)), periods, on_sphere(grid), True)

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, points: Array) -> Sites:
        return replace(self, positions=self.positions[points], numbers=self.numbers[points])

    def embed(self, coords: Array) -> Array:
        """Coordinates as positions in the space of these sites."""
        return _embed(coords, self.periods, self.spherical)

    def at(self, coords: Array) -> Sites:
        """Other places in the same space."""
        numbers = np.arange(len(coords))
        return replace(self, positions=self.embed(coords), numbers=numbers, unstructured=True)

    def visiting_order(self, wanted: Array | None) -> Array:
        """The points where `wanted`, or all, with close ones together."""
        if self.unstructured:
            order = Tree(self.positions).order
        elif self.row_length:
            order = in_squares(self.numbers, self.row_length)
        else:
            order = np.arange(len(self))
        return order if wanted is None else order[wanted[order]]

    def search(self, searches: list[tuple[Tree, float]], taper: str) -> Reach:
        """For each site, what lies within the radius of each tree."""
        searches = [(tree, radius / self.unit) for tree, radius in searches]
        shape = TAPERS.index(taper)
        return Reach.search(searches, self.positions, self.periods, self.spherical, shape)

    @property
    def unit(self) -> float:
        """The length of one in `positions`, in the units of a radius."""
        return EARTH_RADIUS_KM if self.spherical else 1.0


def in_squares(numbers: Array, row_length: int, stride: int = 1) -> Array:
    """An order of a grid's points that goes along bands of four rows, two columns at a time.

    The 4, 8 or 16 points that are solved together then share most of their observations.
    """
    rows = numbers // row_length
    columns = (numbers - rows * row_length + stride - 1) // stride
    rows = (rows - rows[:1] + stride - 1) // stride
    return np.argsort((rows >> 2) * row_length + (columns >> 1), kind="stable")


def count_neighbours(reach: Reach, sites: Array, stratum: Strata = UNLIMITED) -> Array:
    return list_neighbours(reach, sites, 0, stratum)[0]


def list_neighbours(
    reach: Reach, sites: Array, width: int, stratum: Strata = UNLIMITED
) -> tuple[Array, Array, Array]:
    """Counts `(sites,)`, and indices and weights `(sites, width)`, padded with zeros."""
    counts = np.empty(len(sites), np.int64)
    indices, weights = np.zeros((len(sites), width), np.int64), np.zeros((len(sites), width))
    reach.fill(np.ascontiguousarray(sites, np.int64), stratum, counts, indices, weights)
    return counts, indices, weights


def find_reached(reach: Reach, strata: Strata = UNLIMITED, threads: int = 1) -> Array:
    """Whether any observation has a weight, `(strata, sites)`."""
    reached = np.empty((len(strata.levels), reach.sites), np.uint8)
    task = partial(reach.mark, np.arange(reach.sites), strata, reached)
    map_ranges(task, reach.sites, _SITES_PER_TASK, threads)
    return reached.view(bool)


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
