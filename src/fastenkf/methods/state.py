"""The ensemble as a filter sees it: variables, and blocks of their values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.statistics import Moments, moments
from fastenkf.grid import Grid, coordinate_count, on_sphere


class Labels(NamedTuple):
    """What a picture calls a variable's units, the axes of its grid, and its levels."""

    units: str = ""
    axes: tuple[str, ...] = ()
    level: str = ""


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of the state, without its values, which are `(members, layers, points)`."""

    name: str
    number: int  # its place among the variables
    members: int
    dtype: np.dtype[Any]
    grid: Grid
    layer_shape: tuple[int, ...] = ()
    levels: Array | None = None  # (layers,): vertical coordinate or index; None without layer axes
    is_direction: bool = False  # then only its deviations are continuous across the grid
    labels: Labels = field(default_factory=Labels)

    @property
    def layers(self) -> int:
        return math.prod(self.layer_shape)

    @property
    def size(self) -> int:
        return self.layers * self.grid.size

    def region(self, layers: Any = None, points: Array | None = None) -> Region:
        """Some layers at some points; by default all of either."""
        return Region(self, np.arange(self.layers) if layers is None else np.array(layers), points)


class Region(NamedTuple):
    """Where a block lies."""

    variable: Variable
    layers: Array  # rising flat indices
    points: Array | None = None  # rising flat indices in the grid; None for all

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.layers), self.variable.grid.size if self.points is None else len(
            self.points
        )

    @property
    def is_whole(self) -> bool:
        return self.points is None and len(self.layers) == self.variable.layers

    def cut(self, values: Array) -> Array:
        """This part of the variable's `(..., layers, points)`; a view where there can be one."""
        if self.is_whole:
            return values
        part = values[..., as_slice(self.layers), :]
        return part if self.points is None else part[..., as_slice(self.points)]

    def flat_indices(self) -> Array:
        """The place of each value in the variable's flattened `(layers, points)`."""
        size = self.variable.grid.size
        points = np.arange(size) if self.points is None else self.points
        return np.add.outer(self.layers * size, points).ravel()

    def find(self, index: Array) -> tuple[Array, Array]:
        """Which of the variable's flat indices lie here, and their places in the flat block."""
        layers, points = np.divmod(index, self.variable.grid.size)
        rows, inside = _search(self.layers, layers)
        if self.points is not None:
            points, on_tile = _search(self.points, points)
            inside &= on_tile
        return np.flatnonzero(inside), (rows * self.shape[1] + points)[inside]

    def select(self, rising: slice | Array) -> tuple[slice | Array, slice | Array]:
        """`find` for rising indices, at a cost that does not grow with those outside."""
        if self.is_whole:
            return slice(0, length(rising)), rising
        size = self.variable.grid.size
        span = (0, size) if self.points is None else (self.points[0], self.points[-1] + 1)
        ends = np.add.outer(self.layers * size, span)
        if isinstance(rising, slice):
            ends = np.clip(ends, rising.start, rising.stop) - rising.start
        else:
            ends = np.searchsorted(rising, ends)
        near = np.concatenate([np.arange(*pair) for pair in ends])
        hit, at = self.find(near + rising.start if isinstance(rising, slice) else rising[near])
        return as_slice(near[hit]), as_slice(at)


@dataclass(eq=False)
class Block:
    """All members of a region, as finite arrays `(members, layers, points)` of one dtype.

    When an update is applied, `forecast` and `analysis` are C-contiguous, and may be the same
    array. Masked points hold zero in every member.
    """

    region: Region
    forecast: Array
    analysis: Array
    moments: Moments  # of the forecast, (layers, points)
    masked: Array | None = None  # (layers, points): true outside the state
    # What an update returns beside the analysis, by the names in its `outputs`.
    outputs: dict[str, Array] = field(default_factory=dict)
    analysed: Moments | None = None  # of the analysis, if an update had them at hand
    stored: Any = None  # the values as the engine has them, before any inflation

    @classmethod
    def of(cls, region: Region, values: Array, masked: Array | None = None) -> Block:
        """A block that owns `values`, and is analysed in place."""
        values = np.ascontiguousarray(values).reshape(len(values), *region.shape)
        return cls(region, values, values, moments(values), masked)

    @property
    def name(self) -> str:
        return self.region.variable.name

    @property
    def grid(self) -> Grid:
        return self.region.variable.grid

    @property
    def levels(self) -> Array | None:
        levels = self.region.variable.levels
        return None if levels is None else levels[self.region.layers]

    def part(self, region: Region) -> Block:
        """A region of a block that holds its whole variable."""
        if region.is_whole:
            return self
        forecast, found = region.cut(self.forecast), Moments(*map(region.cut, self.moments))
        masked = None if self.masked is None else region.cut(self.masked)
        return Block(region, forecast, forecast, found, masked)

    def with_new_analysis(self) -> Block:
        """The same forecast, with an analysis that overwrites nothing."""
        forecast = np.ascontiguousarray(self.forecast)
        return replace(
            self, forecast=forecast, analysis=np.empty_like(forecast), outputs={}, analysed=None
        )

    def keep_forecast(self) -> None:
        """Make the analysis equal to the forecast."""
        if self.analysis is not self.forecast:
            self.analysis[...] = self.forecast


def as_slice(rising: Array) -> slice | Array:
    """An index as a slice if it has no gaps."""
    if not len(rising) or rising[-1] - rising[0] >= len(rising):
        return rising
    return slice(int(rising[0]), int(rising[-1]) + 1)


def as_indices(index: slice | Array) -> Array:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def length(index: slice | Array) -> int:
    return index.stop - index.start if isinstance(index, slice) else len(index)


def places_in(rising: slice | Array, index: slice | Array) -> slice | Array | None:
    """Where `rising` has each of `index`; None if it lacks any."""
    if not length(index):
        return slice(0, 0)
    if not isinstance(rising, slice):
        at, found = _search(rising, as_indices(index)) if len(rising) else (index, np.array(False))
        return at if found.all() else None
    if isinstance(index, slice):
        inside = rising.start <= index.start and index.stop <= rising.stop
        return slice(index.start - rising.start, index.stop - rising.start) if inside else None
    return (
        index - rising.start if rising.start <= index.min() <= index.max() < rising.stop else None
    )


def check_same_coordinates(variables: Sequence[Variable]) -> None:
    first = variables[0].grid
    for variable in variables:
        grid = variable.grid
        if (on_sphere(grid), coordinate_count(grid)) != (on_sphere(first), coordinate_count(first)):
            raise InputError(
                f"{variables[0].name!r} is on {first} and {variable.name!r} on {grid}, "
                "which have different coordinates; a global filter such as ETKF() takes them",
                variable=variable.name,
            )


def _search(rising: Array, wanted: Array) -> tuple[Array, Array]:
    at = np.minimum(np.searchsorted(rising, wanted), len(rising) - 1)
    return at, rising[at] == wanted
