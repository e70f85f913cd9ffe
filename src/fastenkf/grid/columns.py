"""Levels in the columns above given positions, and the layers between which a level lies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid.formulas import StateReader
from fastenkf.grid.interpolation import interpolate_line
from fastenkf.grid.levels import Coordinate
from fastenkf.grid.stencil import Stencil

# Levels stored in single precision miss a stated one by about this share.
_ROUNDING = 3e-7
# A share of the way between two layers that is below this is rounding.
_NEGLIGIBLE = 1e-9


class Between(NamedTuple):
    """Each member's value is (1 − share) of one layer's and `share` of another's."""

    lower: Array  # (members or 1, p)
    upper: Array
    share: Array
    inside: Array  # (p,): in every member

    def mix(self, values: Array) -> Array:
        """`(members, p)`, from the members' values on the layers."""
        lower, upper = (np.take_along_axis(values, at, axis=1) for at in (self.lower, self.upper))
        return np.asarray(lower + self.share * (upper - lower))

    @property
    def mean_layer(self) -> Array:
        return np.mean(self.lower + self.share * (self.upper - self.lower), axis=0)


def columns_at(coordinate: Coordinate, stencil: Stencil, state: StateReader | None) -> Array:
    """Its `linear` levels `(members or 1, layers, positions)`, from the nodes that have any."""
    points, at = np.unique(stencil.indices, return_inverse=True)
    nodes = coordinate.linear(coordinate.at(points, state))
    matrix = stencil._replace(indices=at.reshape(stencil.indices.shape)).matrix(len(points))
    flat = nodes.reshape(-1, len(points)).T
    known = np.isfinite(flat)
    found = matrix @ np.where(known, flat, 0.0)
    total = matrix.sum(axis=1).A if known.all() else matrix @ known
    return (found / np.where(total > _NEGLIGIBLE, total, np.nan)).T.reshape(*nodes.shape[:2], -1)


def find_layers(coordinate: Coordinate, columns: Array, column: Array, levels: Array) -> Between:
    """Where the `linear` levels `(p,)` lie, each in its `column`. Minus infinity lies nowhere.

    NaN is the surface, which takes the layer that is nearest to it.
    """
    is_submerged = coordinate.is_submerged(columns)
    top, bottom = np.fmax.reduce(columns, axis=1), np.fmin.reduce(columns, axis=1)
    wanted = np.where(np.isnan(levels), (top if is_submerged else bottom)[:, column], levels)
    if is_submerged:
        reaches = coordinate.reaches_surface(columns)[:, column]
        wanted = np.where(reaches & (wanted <= 0), np.minimum(wanted, top[:, column]), wanted)
    slack = _ROUNDING * np.maximum(np.abs(top), np.abs(bottom)).clip(max=1e4)
    if coordinate.measure.is_logarithmic:
        slack = np.full_like(slack, _ROUNDING)
    inside = (wanted >= (bottom - slack)[:, column]) & (wanted <= (top + slack)[:, column])
    wanted = np.where(inside, wanted, 0.0)
    if coordinate.grid is None and columns.shape[::2] == (1, 1):  # in any order
        line = interpolate_line(columns.ravel(), wanted[0])
        lower, upper, share = (
            line.indices[None, :, 0],
            line.indices[None, :, -1],
            line.weights[None, :, -1],
        )
    else:
        lower, upper, share = _bisect(columns, column, wanted)
    lower = np.where(share > 1 - _NEGLIGIBLE, upper, lower)
    upper = np.where(share < _NEGLIGIBLE, lower, upper)
    inside &= ~np.isnan(share)
    return Between(lower, upper, np.nan_to_num(share), inside.all(axis=0))


def _bisect(columns: Array, column: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """For columns that rise or fall, and may have NaN at their ends. In others it may fail: NaN."""
    known, members = ~np.isnan(columns), np.arange(len(columns))[:, None]
    lower = known.argmax(axis=1)[:, column]
    upper = columns.shape[1] - 1 - known[:, ::-1].argmax(axis=1)[:, column]
    rises = columns[members, upper, column] >= columns[members, lower, column]
    for _ in range(columns.shape[1].bit_length()):
        middle = (lower + upper) // 2
        is_past = (columns[members, middle, column] <= wanted) == rises
        lower, upper = (
            np.where(is_past, middle, lower),
            np.where(is_past | (middle == lower), upper, middle),
        )
    start, end = columns[members, lower, column], columns[members, upper, column]
    share = (wanted - start) / np.where(end == start, np.inf, end - start)
    return lower, upper, np.where(abs(share - 0.5) < 0.51, share.clip(0.0, 1.0), np.nan)


def at_layers(columns: Array, column: Array, layers: Array) -> Array:
    """`(layers, positions)` interpolated to layers with a fraction, each in its `column`."""
    lower = layers.astype(int)
    upper, share = np.ceil(layers).astype(int).clip(max=len(columns) - 1), layers - lower
    return columns[lower, column] + share * (columns[upper, column] - columns[lower, column])
