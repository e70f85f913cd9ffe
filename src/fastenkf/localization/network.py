"""Where the observations lie and how far each reaches, indexed for the search."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from fastenkf._kernels.local import SHEETS, Reach, Tree
from fastenkf._support.arrays import Array
from fastenkf.localization.neighbours import Sites, find_reached
from fastenkf.localization.tapers import TAPERS, taper_weights

T = TypeVar("T")

_OBSERVATIONS_PER_BOX = 256
_FEWEST_IN_SHEET = 8


@dataclass(frozen=True, eq=False)
class Network:
    """Each array has one row per observation. A radius that limits nothing is infinite."""

    places: Array  # (p, coordinates), or (p,) columns of `weights`
    radius: float
    taper: str
    own_radii: Array | None = None  # NaN where `radius` holds
    weights: Any = None  # instead of any radius: CSR (grid points, observations as given)
    levels: Array | None = None  # NaN stands for every level; None without vertical localization
    vertical_radii: Array | None = None
    smallest_vertical_radius: float = math.inf  # of the whole network, also in a part of it
    # What is worked out once. It does not depend on `radius`, and is not pickled.
    _index: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_index": {}}

    def __len__(self) -> int:
        return len(self.places)

    @property
    def radii(self) -> list[float]:
        """The horizontal radii in use."""
        return [self.radius if math.isnan(own) else own for own, _ in self._groups()]

    @property
    def is_horizontal(self) -> bool:
        return self.weights is not None or min(self.radii, default=self.radius) < math.inf

    def take(self, index: Array) -> Network:
        names = ("places", "own_radii", "levels", "vertical_radii")
        rows = {name: own[index] for name in names if (own := getattr(self, name)) is not None}
        return replace(self, _index={}, **rows)

    def reach(self, sites: Sites, *, vertical: bool = True) -> Reach:
        """The observations at each site."""
        if self.weights is None:
            searches = zip(self._trees(sites), self.radii, strict=True)
            reach = sites.search(list(searches), self.taper)
        else:
            lists = _part(_part(self.weights, sites.numbers, axis=0), self.places, axis=1)
            starts, indices = lists.indptr.astype(np.int64), lists.indices.astype(np.int64)
            reach = Reach.lists(starts, indices, lists.data, len(self), TAPERS.index(self.taper))
        if vertical and self.levels is not None:
            reach.limit_vertically(*self._once("vertical", self._describe_levels))
        return reach

    def near(self, sites: Sites) -> Array:
        """The observations that may matter to one of `sites`, in rising order."""
        if self.weights is not None:
            return np.flatnonzero(np.isin(self.places, self.weights[sites.numbers].indices))
        own, found = Tree(sites.positions), [np.arange(0)]
        for tree, radius in zip(self._trees(sites), self.radii, strict=True):
            close = self._in_boxes_near(tree, sites, radius)
            reach = sites.at(self.places[close]).search([(own, radius)], "box")
            found.append(close[find_reached(reach)[0]])
        return np.sort(np.concatenate(found))

    def order(self, space: Sites, *, own_radii: bool = True) -> Array:
        """The observations with close ones together; optionally only those that take `radius`."""
        groups = zip(self._trees(space), self._groups(), strict=True)
        orders = [tree.order for tree, (own, _) in groups if own_radii or math.isnan(own)]
        return np.concatenate([np.arange(0), *orders])

    def observed_sites(self, space: Sites, most: int) -> Sites:
        """An even sample of the observations' places; with ready weights, of the points reached."""
        if self.weights is None:
            found = self.order(space)
        else:
            found = np.flatnonzero(_part(self.weights, self.places, axis=1).sum(axis=1))
        if len(found) > most:
            found = found[np.arange(most) * len(found) // most]
        if self.weights is None:
            return space.at(self.places[found])
        return replace(space, positions=np.zeros((len(found), 3)), numbers=found)

    def vertical_weights(self, level: float) -> Array:
        """Each observation's weight at one level."""
        if self.levels is None or self.vertical_radii is None:
            return np.ones(len(self))
        ratios = np.nan_to_num((self.levels - level) / self.vertical_radii, nan=0.0)
        return taper_weights(self.taper, ratios, 1.0)

    def _once(self, key: Any, make: Callable[[], T]) -> T:
        # Threads may both make it, and then agree.
        if key not in self._index:
            self._index.setdefault(key, make())
        made: T = self._index[key]
        return made

    def _groups(self) -> list[tuple[float, Array | None]]:
        """Each radius of its own, or NaN, and the observations that have it; None for all."""
        own = self.own_radii
        if own is None:
            return [(math.nan, None)] if len(self) else []

        def group() -> list[tuple[float, Array | None]]:
            radii, labels = np.unique(own, return_inverse=True)
            return [(float(one), np.flatnonzero(labels == k)) for k, one in enumerate(radii)]

        return self._once("groups", group)

    def _trees(self, sites: Sites) -> list[Tree]:
        def build() -> list[Tree]:
            at = sites.embed(self.places)
            return [Tree(at if own is None else at[own], own) for _, own in self._groups()]

        return self._once((sites.periods, sites.spherical), build)

    def _in_boxes_near(self, tree: Tree, sites: Sites, radius: float) -> Array:
        """A first cut, by the bounding boxes of runs of the tree's order and that of the sites."""
        starts = np.arange(0, len(tree.order), _OBSERVATIONS_PER_BOX)

        def bound() -> tuple[Array, Array]:
            at = sites.embed(self.places[tree.order])
            return np.minimum.reduceat(at, starts), np.maximum.reduceat(at, starts)

        low, high = self._once(tree, bound)
        below, above = low - sites.positions.max(axis=0), sites.positions.min(axis=0) - high
        around = np.add(sites.periods, np.minimum(below, above))
        gaps = np.minimum(np.maximum(below, above), around).clip(min=0)
        # A chord is no longer than its arc.
        close = starts[np.linalg.norm(gaps, axis=1) <= radius / sites.unit * (1 + 1e-9)]
        runs = np.add.outer(close, np.arange(_OBSERVATIONS_PER_BOX))
        return tree.order[runs[runs < len(tree.order)]]

    def _describe_levels(self) -> tuple[Array, Array, Array]:
        """Levels, inverse radii, and the sheets: the largest groups that agree in both."""
        assert self.levels is not None
        assert self.vertical_radii is not None
        inverse = np.where(np.isnan(self.levels), 0.0, 1 / self.vertical_radii)
        keys = np.where(inverse > 0, self.levels, 0.0) + 1j * inverse
        _, labels, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        largest = np.argsort(-sizes, kind="stable")[: SHEETS - 1]
        largest = largest[sizes[largest] >= _FEWEST_IN_SHEET]
        sheets = np.zeros(len(sizes), np.uint8)
        sheets[largest] = np.arange(1, len(largest) + 1)
        return np.ascontiguousarray(self.levels, np.float64), inverse, sheets[labels]


def _part(matrix: Any, index: Array, axis: int) -> Any:
    """Some rows or columns. Usually all are wanted, and sparse indexing is slow."""
    if len(index) == matrix.shape[axis] and np.array_equal(index, np.arange(len(index))):
        return matrix
    return matrix[:, index] if axis else matrix[index]
