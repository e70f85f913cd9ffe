"""Moments over the members, and seeded normal draws."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastenkf._kernels import statistics as kernels
from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.errors import InputError
from fastenkf._support.parallel import map_ranges

_VALUES_PER_TASK = 1 << 19
_FEWEST_POINTS = 512


class Moments(NamedTuple):
    mean: Array
    variance: Array


def moments(members: Array, threads: int = 1) -> Moments:
    """Mean and sample variance along the first axis, in float64; NaN where any member is."""
    found = empty_moments(members.shape[1:])
    flat = np.ascontiguousarray(members).reshape(len(members), -1)
    write_moments(flat, found.mean.ravel(), found.variance.ravel(), threads)
    return found


def empty_moments(shape: tuple[int, ...]) -> Moments:
    both = empty_aligned((2, *shape), np.float64, staggered=True)
    return Moments(both[0, ...], both[1, ...])


def write_moments(rows: Array, mean: Array, variance: Array, threads: int) -> None:
    """`moments` of `(members, size)`, whose rows are contiguous but may lie apart."""
    step = max(_FEWEST_POINTS, _VALUES_PER_TASK // len(rows))
    map_ranges(partial(kernels.moments, rows, mean, variance), rows.shape[1], step, threads)


def as_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng must be a seed or a numpy.random.Generator, not {rng!r}") from None


def draw_key(rng: np.random.Generator) -> Array:
    """A key for the counter-based generator, whose draws can be made in any order."""
    return rng.bit_generator.random_raw(4).astype(np.uint32)


def normals(
    key: Array, rows: int, size: int, dtype: Any = np.float64, first: int = 0, start: int = 0
) -> Array:
    """Standard normal draws `(rows, size)`. Row j is the stream `first + j` of the key.

    They begin at position `start` of each stream, a multiple of 64.
    """
    draws = np.empty((rows, size), dtype)
    if draws.size:
        kernels.normals(draws, key, first, start)
    return draws
