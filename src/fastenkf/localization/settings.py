"""How far observations reach: a radius, a vertical radius, or weights that the user supplies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._kernels.local import Reach
from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_choice, check_positive
from fastenkf.localization.neighbours import Sites
from fastenkf.localization.tapers import TAPERS, taper_weights


@dataclass(frozen=True, eq=False)
class Localization:
    """Checked settings. A radius that does not limit anything is infinite."""

    radius: float
    taper: str
    vertical_radius: float
    weights: Any  # None, or CSR (points, observations)

    @classmethod
    def read(cls, radius: Any, taper: Any, vertical_radius: Any, weights: Any) -> Localization:
        check_choice("taper", taper, TAPERS)
        if radius is not None and weights is not None:
            raise InputError("give either radius or weights, not both")
        return cls(
            _read_radius("radius", radius),
            taper,
            _read_radius("vertical_radius", vertical_radius),
            None if weights is None else _read_weights(weights),
        )

    @property
    def is_horizontal(self) -> bool:
        return self.radius < math.inf or self.weights is not None

    @property
    def is_vertical(self) -> bool:
        return self.vertical_radius < math.inf

    @property
    def is_local(self) -> bool:
        return self.is_horizontal or self.is_vertical

    def check_weights(self, points: int, observations: int) -> None:
        if self.weights is not None and self.weights.shape != (points, observations):
            raise InputError(
                f"weights has shape {self.weights.shape}, but (grid points, observations) "
                f"is {(points, observations)}"
            )

    def reach(self, sites: Sites, places: Array) -> Reach:
        """The observations at each site. `places` are coordinates, or columns of `weights`."""
        if self.weights is None:
            return sites.search(places, self.radius, self.taper)
        lists = _part(_part(self.weights, sites.numbers, axis=0), places, axis=1)
        starts, indices = lists.indptr.astype(np.int64), lists.indices.astype(np.int64)
        return Reach.lists(starts, indices, lists.data, len(places))

    def reaches_any(self, sites: Sites, places: Array) -> Array:
        """Whether each observation may matter to one of `sites`."""
        if self.weights is None:
            return sites.within(places, self.radius)
        return np.isin(places, self.weights[sites.numbers].indices)

    def vertical_weights(self, level: float, levels: Array) -> Array:
        """The weights at `level` of observations at `levels`. NaN stands for every level."""
        distance = np.nan_to_num(levels - level, nan=0.0)
        return taper_weights(self.taper, distance, self.vertical_radius)


def _read_radius(name: str, given: Any) -> float:
    return math.inf if given is None else check_positive(name, given, allow_infinite=True)


def _read_weights(given: Any) -> Any:
    if not sparse.issparse(given):
        given = as_floats("weights", given, np.float64)
    if given.ndim != 2:
        raise InputError(f"weights must have shape (grid points, observations), not {given.shape}")
    matrix = sparse.csr_matrix(given, copy=True)
    try:
        matrix.check_format()
    except ValueError as error:
        raise InputError(f"weights is not a valid sparse matrix: {error}") from None
    matrix.data = as_floats("weights", matrix.data, np.float64)
    if not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
        raise InputError("weights must be finite and not negative")
    return matrix


def _part(matrix: Any, index: Array, axis: int) -> Any:
    """Some rows or columns. Usually all are wanted, and sparse indexing is slow."""
    if np.array_equal(index, np.arange(matrix.shape[axis])):
        return matrix
    return matrix[:, index] if axis else matrix[index]
