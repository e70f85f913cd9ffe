"""What a picture of the analysis needs, kept as the blocks pass, since the forecast may be gone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import Moments
from fastenkf.methods.problem import Observed
from fastenkf.methods.state import Block, Variable, length
from fastenkf.observations.operators import Linear, Selection

_MOST_MAPS = 6


class Piece(NamedTuple):
    """Some points of one layer."""

    layer: tuple[int, int]  # the numbers of the variable and of its layer
    points: Array | None
    before: Moments
    after: Moments
    masked: Array | None


@dataclass(eq=False)
class Map:
    """The layer that one observation set sees most of."""

    number: int  # of the set
    variable: Variable
    layer: int
    rows: slice | Array  # those of the set's usable observations that lie on the layer
    values: Array  # theirs
    predicted: Array  # by the forecast mean
    coords: Array | None = None  # of stations
    pixels: slice | Array | None = None  # of a field, as flat indices in the variable
    pieces: list[Piece] = field(default_factory=list)

    def fields(self) -> Array:
        """Mean and spread before, then after: `(4, points)`, NaN where masked."""
        fields = np.empty((4, self.variable.grid.size))
        for _, points, before, after, masked in self.pieces:
            own = np.array([before.mean, before.variance**0.5, after.mean, after.variance**0.5])
            if masked is not None:
                own[:, masked] = np.nan
            fields[:, slice(None) if points is None else points] = own
        return fields


def plan_maps(sets: Sequence[Observed]) -> list[Map]:
    return [_plan(k, one) for k, one in enumerate(sets) if len(one.values)][:_MOST_MAPS]


def cut_pieces(layers: Sequence[int], block: Block, after: Moments) -> list[Piece]:
    """The block's share of these layers of its variable."""

    def row(values: Array, k: int) -> Array:
        return values[k] if len(values) == 1 else values[k].copy()  # a view would hold them all

    def of_layer(moments: Moments, k: int) -> Moments:
        return Moments(row(moments.mean, k), row(moments.variance, k))

    return [
        Piece(
            (block.region.variable.number, layer), block.region.points,
            of_layer(block.moments, k), of_layer(after, k),
            None if block.masked is None else row(block.masked, k),
        )
        for k, layer in enumerate(block.region.layers.tolist())
        if layer in layers
    ]  # fmt: skip


def fill_maps(maps: list[Map], pieces: Sequence[Piece]) -> list[Map]:
    for one in maps:
        one.pieces = [piece for piece in pieces if piece.layer == (one.variable.number, one.layer)]
    return maps


def _plan(number: int, observed: Observed) -> Map:
    operator, layer = observed.operator, 0
    read, columns = next(iter(operator.columns.items()), (0, slice(0, 1)))
    variable = observed.variables[read]
    rows: slice | Array = slice(0, len(observed.values))
    if variable.layers > 1 and length(columns):
        edges = np.arange(variable.layers + 1) * variable.grid.size
        if isinstance(columns, slice):
            ends = np.clip(edges, columns.start, columns.stop) - columns.start
        else:
            ends = np.searchsorted(columns, edges)
        layer = int(np.diff(ends).argmax())
        if isinstance(operator, Selection):
            rows = slice(*ends[layer : layer + 2])
            columns = (
                slice(*edges[layer : layer + 2]) if isinstance(columns, slice) else columns[rows]
            )
        elif isinstance(operator, Linear) and sparse.issparse(matrix := operator.blocks[read]):
            share = np.ravel(abs(matrix[:, edges[layer] : edges[layer + 1]]).sum(axis=1))
            rows = np.flatnonzero(share >= share.max() / 2)
    predicted = observed.moments.mean[rows]
    return Map(
        number, variable, layer, rows, observed.values[rows],
        predicted if variable.layers == 1 else predicted.copy(),
        None if observed.coords is None else observed.coords[rows],
        columns if isinstance(operator, Selection) else None,
    )  # fmt: skip
