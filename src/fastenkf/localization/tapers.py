"""Weights that fall from one at distance zero to zero beyond a radius.

`csrc/local/tapers.h` evaluates the same formulas inside the neighbour search.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array
from fastenkf._support.errors import check_choice

# Radius over the length scale that fits a Gaussian to the Gaspari-Cohn curve.
_SCALES_PER_RADIUS = 3.64
# A distance that equals the radius but for rounding is within it.
_EDGE = 1 + 1e-12


def _gaspari_cohn(ratio: Array) -> Array:
    """Gaspari and Cohn (1999), Eq. 4.10; the outer piece is factored to stay non-negative."""
    z = 2 * ratio
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    outer = (2 - z) ** 4 * (z * (2 * z + 4) - 1) / (24 * np.maximum(z, 1))
    return np.where(z <= 1, inner, outer)


_SHAPES: dict[str, Callable[[Array], Array]] = {
    "gaspari-cohn": _gaspari_cohn,
    "box": np.ones_like,
    "gaussian": lambda ratio: np.exp(-0.5 * (_SCALES_PER_RADIUS * ratio) ** 2),
    "exponential": lambda ratio: np.exp(-_SCALES_PER_RADIUS * ratio),
}
TAPERS = tuple(_SHAPES)


def taper_weights(name: str, distance: ArrayLike, radius: float) -> Array:
    """The weight of taper `name` at each distance; zero beyond `radius`."""
    check_choice("taper", name, TAPERS)
    ratio = np.abs(np.asarray(distance, np.float64)) / radius
    return np.where(ratio <= _EDGE, _SHAPES[name](np.minimum(ratio, 1)), 0.0)
