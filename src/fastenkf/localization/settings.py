"""How far observations reach: a radius, a vertical radius, or weights that the user supplies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._kernels.local import Reach
from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_choice, check_count, check_positive
from fastenkf.grid.levels import read_vertical_radius
from fastenkf.localization.neighbours import Sites
from fastenkf.localization.network import Network
from fastenkf.localization.tapers import TAPERS


@dataclass(frozen=True, eq=False)
class Localization:
    """A filter's checked settings."""

    radius: float  # infinite if it limits nothing; NaN if it is to be chosen
    taper: str
    vertical_radius: Any  # as given, since only the forecast's levels can convert its units
    weights: Any  # None, or CSR (points, observations)
    stride: int | str = 1
    precision: str = "double"

    @classmethod
    def read(
        cls, radius: Any, taper: Any, vertical_radius: Any, weights: Any,
        stride: Any = 1, precision: Any = "double",
    ) -> Localization:  # fmt: skip
        check_choice("taper", taper, TAPERS)
        check_choice("precision", precision, ("double", "single"))
        read_vertical_radius(vertical_radius)
        if radius is not None and weights is not None:
            raise InputError("give either radius or weights, not both", argument="weights")
        return cls(
            math.nan if _is_auto("radius", radius) else read_radius(radius),
            taper,
            vertical_radius,
            None if weights is None else _read_weights(weights),
            "auto" if _is_auto("stride", stride) else check_count("stride", stride),
            precision,
        )

    @property
    def is_horizontal(self) -> bool:
        return self.radius != math.inf or self.weights is not None

    @property
    def is_local(self) -> bool:
        return self.is_horizontal or read_vertical_radius(self.vertical_radius)[0] < math.inf

    def check_weights(self, points: int, observations: int) -> None:
        if self.weights is not None and self.weights.shape != (points, observations):
            raise InputError(
                f"weights has shape {self.weights.shape}, but (grid points, observations) "
                f"is {(points, observations)}",
                argument="weights",
            )

    def reach(self, sites: Sites, places: Array) -> Reach:
        """The observations at each site. `places` are coordinates, or columns of `weights`."""
        return Network(places, self.radius, self.taper, weights=self.weights).reach(sites)


def read_radius(given: Any) -> float:
    return math.inf if given is None else check_positive("radius", given, allow_infinite=True)


def _is_auto(name: str, given: Any) -> bool:
    if isinstance(given, str) and given != "auto":
        raise InputError(f"{name} must be a number or 'auto', not {given!r}", argument=name)
    return isinstance(given, str)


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
