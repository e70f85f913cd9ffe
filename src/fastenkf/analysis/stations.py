"""Interpolation to stations: between the nodes of a grid, and on each member's own levels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._kernels.stencils import append_layer_rows
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import Grid, axes_of
from fastenkf.grid.columns import Between, columns_at, find_layers
from fastenkf.grid.interpolation import interpolate_grid, interpolate_line
from fastenkf.grid.levels import Coordinate, Vertical
from fastenkf.grid.stencil import Stencil
from fastenkf.methods.layering import Layering
from fastenkf.methods.state import Variable
from fastenkf.observations.levels import SeenLevels
from fastenkf.observations.operators import Columns, Selection, merge_columns

_LEVELS_AT_ONCE = 1 << 22
_ROWS_AT_ONCE = 1 << 14


def layer_numbers(variable: Variable) -> Array:
    """The layer coordinate, if it tells the layers apart."""
    numbers = np.zeros(1) if variable.levels is None else variable.levels
    if len(np.unique(numbers)) < len(numbers):
        raise InputError(
            f"a level does not identify one layer of {variable.name!r}, whose layers have shape "
            f"{variable.layer_shape}; select one time first",
            variable=variable.name,
        )
    return numbers


def coordinate_for(seen: SeenLevels, variable: Variable, vertical: Vertical) -> Coordinate | None:
    """The one that the levels are on; None for plain numbers of the layers."""
    layer_numbers(variable)
    if seen.at_surface.all():
        return vertical.plain or next(iter(vertical.coordinates), None)
    if seen.measure is None:
        return vertical.plain
    if (found := vertical.counted_in(seen.measure)) is None:
        kinds = " and ".join(one.measure.kind for one in vertical.coordinates)
        has = f"its levels are of {kinds}" if kinds else "its layers have no such levels"
        raise InputError(
            f"{variable.name!r} cannot be seen at a {seen.measure.kind}: {vertical.lack or has}",
            argument="level_units", variable=variable.name,
        )  # fmt: skip
    return found


def _pieces(matrix: Any) -> Iterator[tuple[slice, slice, Array]]:
    """Some rows of a CSR matrix at a time, their entries, and the number of those in each."""
    for start in range(0, matrix.shape[0], _ROWS_AT_ONCE):
        edges = matrix.indptr[start : start + _ROWS_AT_ONCE + 1]
        yield slice(start, start + _ROWS_AT_ONCE), slice(edges[0], edges[-1]), np.diff(edges)


def _stencils(grid: Grid, coords: Array, on_nodes: bool) -> Callable[[slice | Array], Stencil]:
    """The stencil of any of the stations. On axes it is cheap, and is made only when asked for."""
    if not on_nodes and axes_of(grid) is not None:
        return lambda some: interpolate_grid(grid, coords[some])
    whole = Stencil.on_nodes(np.arange(len(coords))) if on_nodes else interpolate_grid(grid, coords)
    return lambda some: Stencil(*(part[some] for part in whole))


class Stations:
    """Where stations lie in one field.

    `rows` interpolates single layers at stations, from the flattened `(layers, points)`. Each
    member's prediction mixes two of those rows. Both are known once `locate` has been called.
    """

    rows: Any
    between: Between  # of rows

    def __init__(
        self, variable: Variable, vertical: Vertical, coords: Array | None, seen: SeenLevels | None
    ) -> None:
        """Without `coords` there is one on each node, as for the pixels of an image."""
        self.variable, self._vertical, self.seen = variable, vertical, seen
        on_nodes, coords = coords is None, variable.grid.coordinates() if coords is None else coords
        self._count, self._stencil_of = len(coords), _stencils(variable.grid, coords, on_nodes)
        self.coordinate = None if seen is None else coordinate_for(seen, variable, vertical)
        if seen is None and variable.layers > 1:
            raise InputError(
                f"{variable.name!r} has {variable.layers} layers; name one with level=",
                argument="level", variable=variable.name,
            )  # fmt: skip
        self._level_grid: Grid | None = self.coordinate.grid if self.coordinate else None
        if self._level_grid is not None:
            # The observations of one profile share a column.
            _, first, column = np.unique(coords, return_index=True, return_inverse=True, axis=0)
            self._column = column.ravel()
            self._level_stencil = self._stencil_of(first)
            if self._level_grid != variable.grid:
                self._level_stencil = interpolate_grid(self._level_grid, coords[first])

    def reads(self, layering: Layering) -> Columns:
        """What `locate` needs of the forecast."""
        if self._level_grid is None or self.coordinate is None:
            return {}
        points = np.unique(self._level_stencil.indices)
        wanted = layering.columns(self.coordinate.formula.variables, points)
        return merge_columns([wanted, self._ends(points)])

    def locate(self, layering: Layering) -> Array:
        """Returns whether each station is inside."""
        layers = self._find_layers(layering)
        first = np.minimum(layers.lower, layers.upper).min(axis=0)
        counts = np.maximum(layers.lower, layers.upper).max(axis=0) - first + 1
        offsets = np.cumsum(counts) - counts - first
        narrow = np.int32 if counts.sum() < 2**31 else np.int64
        self._counts = counts = counts.astype(narrow)
        self.rows, inside = self._on_layers(first, counts)
        lower, upper = ((one + offsets).astype(narrow) for one in (layers.lower, layers.upper))
        self.between = layers._replace(lower=lower, upper=upper)
        if self.seen is not None:
            self.seen = replace(self.seen, vertical=self._vertical, layers=layers.mean_layer)
        return np.asarray(layers.inside & inside)

    def _on_layers(self, first: Array, counts: Array) -> tuple[Any, Array]:
        """A row for each of a station's `counts` layers from its `first`, and who is on the grid.

        It is made in pieces, whose scratch arrays stay in the cache.
        """
        size, edges, inside = self.variable.size, self._edges(), np.empty(self._count, bool)
        stencil = self._stencil_of(slice(_ROWS_AT_ONCE))
        most = int(edges[-1]) * stencil.indices.shape[1]
        index = np.int32 if max(size, most) < 2**31 else np.int64
        weights, indices = np.empty(most), np.empty(most, index)
        ends = np.zeros(edges[-1] + 1, index)
        for start in range(0, self._count, _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            nodes, shares, inside[some] = self._stencil_of(some) if start else stencil
            append_layer_rows(
                np.ascontiguousarray(nodes, np.int64), np.ascontiguousarray(shares, np.float64),
                self.variable.grid.size, first[some].astype(np.int64),
                counts[some].astype(np.int64), ends[edges[start] :], indices, weights,
            )  # fmt: skip
        used = slice(ends[-1])
        return sparse.csr_matrix((weights[used], indices[used], ends), (edges[-1], size)), inside

    def needing(self, rows: Array) -> Array:
        """Which stations take a share of any of these rows, in any member."""
        return np.logical_or.reduceat(rows & (self._mean_shares() > 0), self._edges()[:-1])

    def mean_operator(self) -> Any:
        """The members' mean of `between.mix`, as a matrix. It uses `rows` up."""
        matrix = rows = self.rows
        if rows.shape[0] > len(self._counts):  # some stations lie between layers
            shares = self._mean_shares()
            for own, some, sizes in _pieces(rows):
                rows.data[some] *= np.repeat(shares[own], sizes)
            entries = rows.data, rows.indices, rows.indptr[self._edges()]
            matrix = sparse.csr_matrix(entries, (len(self._counts), rows.shape[1]))
            if not shares.all():
                matrix.eliminate_zeros()
        del self.rows, self.between, self._counts, self._stencil_of
        return matrix

    def _mean_shares(self) -> Array:
        (lower, upper, share, _), count = self.between, self.rows.shape[0]
        shares = np.zeros(count)
        # No two stations have a row in common, so within one member no index repeats.
        for own_lower, own_upper, own in zip(lower, upper, share, strict=True):
            shares[own_lower] += 1 - own
            shares[own_upper] += own
        shares /= len(share)
        return shares

    def _edges(self) -> Array:
        """A station's rows are consecutive."""
        return np.concatenate([[0], np.cumsum(self._counts)])

    def as_selection(self) -> Selection | None:
        """For pixels that all lie on one layer, as at the surface."""
        if (
            self.between.lower != self.between.upper
        ).any() or self.rows.nnz != self.variable.grid.size:
            return None
        first, last = map(int, self.rows.indices[[0, -1]])
        is_one_layer = (np.diff(self.rows.indices) == 1).all()
        return Selection(self.variable.number, slice(first, last + 1)) if is_one_layer else None

    def _ends(self, points: Array) -> Columns:
        """The first and the last layer, where both are masked only if the column is."""
        if self._level_grid != self.variable.grid:
            return {}
        ends = self.variable.region(sorted({0, self.variable.layers - 1}), points)
        return {self.variable.number: ends.flat_indices()}

    def _find_layers(self, layering: Layering) -> Between:
        coordinate, seen, count = self.coordinate, self.seen, self._count
        if coordinate is None or seen is None or not count:
            return self._by_number(np.zeros(count) if seen is None else seen.numbers)
        levels = np.where(seen.at_surface, np.nan, coordinate.linear(seen.on(coordinate)))
        levels[np.isnan(levels) & ~seen.at_surface] = -np.inf
        if self._level_grid is None:
            columns = coordinate.linear(coordinate.at(np.zeros(1, int)))
            return find_layers(coordinate, columns, np.zeros(count, int), levels)
        stencil, found, order = self._wet_stencil(layering), [], np.argsort(self._column)
        step = max(1, _LEVELS_AT_ONCE // (self.variable.members * self.variable.layers))
        starts = range(0, len(stencil.inside), step)
        groups = np.split(order, np.searchsorted(self._column[order], starts[1:]))
        for start, own in zip(starts, groups, strict=True):
            part = Stencil(*(one[start : start + step] for one in stencil))
            columns = columns_at(coordinate, part, layering)
            found.append(find_layers(coordinate, columns, self._column[own] - start, levels[own]))
        back = np.argsort(order)
        return Between(*(np.concatenate(one, -1)[..., back] for one in zip(*found, strict=True)))

    def _wet_stencil(self, layering: Layering) -> Stencil:
        """The levels over land are made up, so a station beside it takes those of the sea."""
        stencil = self._level_stencil
        points, at = np.unique(stencil.indices, return_inverse=True)
        for number, index in self._ends(points).items():
            if (masked := layering.forecast.masked_at(number, index)) is not None:
                is_dry = np.asarray(masked.reshape(-1, len(points)).all(axis=0))
                wet = stencil._replace(indices=at.reshape(stencil.indices.shape)).avoiding(is_dry)
                any_wet = wet.weights.any(axis=1, keepdims=True)
                return stencil._replace(weights=np.where(any_wet, wet.weights, stencil.weights))
        return stencil

    def _by_number(self, numbers: Array) -> Between:
        own = np.zeros(1) if self.seen is None else layer_numbers(self.variable)
        if np.isnan(numbers).any() and len(own) > 1:
            raise InputError(
                f"the layers of {self.variable.name!r} have only numbers, which do not tell where "
                "the surface is; give it levels with units, or name the layer",
                argument="level", variable=self.variable.name,
            )  # fmt: skip
        line = interpolate_line(own, np.where(np.isnan(numbers), own[0], numbers))
        lower, upper = line.indices[None, :, 0], line.indices[None, :, -1]
        return Between(lower, upper, line.weights[None, :, -1].copy(), line.inside)
