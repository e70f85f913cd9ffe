"""Stations on WRF's grid: the stored variables' columns of air around them."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers import Field
from fastenkf.containers.labelled.planes import PlaneReader
from fastenkf.containers.labelled.roles import named_member_dim, role_of
from fastenkf.containers.wrf import meshes
from fastenkf.grid import Grid
from fastenkf.grid.interpolation import interpolate_grid
from fastenkf.observations.operators import Sampler


@dataclass(frozen=True, eq=False)
class Variable:
    """One of the state."""

    name: str
    number: int
    size: int  # of one member
    grid: Grid

    @property
    def layers(self) -> int:
        return self.size // self.grid.size


@dataclass(frozen=True, eq=False)
class Gather:
    """One stored variable at some stations: some layers, at the nodes around each."""

    source: Variable | Array  # of the state, or else `(layers, points)` for all members
    points: Array  # rising
    nodes: Array  # (p, corners): places in `points`
    weights: Array  # (p, corners)
    window: tuple[Array, Array] | None = None  # each station's first and last layer; else all

    @property
    def layers(self) -> int:
        return self.source.layers if isinstance(self.source, Variable) else len(self.source)

    @cached_property
    def is_read(self) -> Array:
        """`(layers, points)`"""
        if self.window is None:
            return np.ones((self.layers, len(self.points)), bool)
        opened = np.zeros((self.layers + 1, len(self.points)), np.int32)
        np.add.at(opened, (self.window[0][:, None], self.nodes), 1)
        np.add.at(opened, (self.window[1][:, None] + 1, self.nodes), -1)
        return opened.cumsum(axis=0, dtype=np.int32)[:-1] > 0

    @cached_property
    def columns(self) -> Array:
        size = self.source.grid.size if isinstance(self.source, Variable) else self.source.shape[1]
        layers, nodes = np.nonzero(self.is_read)
        return layers * size + self.points[nodes]

    def fetch(self, sample: Sampler) -> Array:
        """`(members or 1, columns)`."""
        if not isinstance(self.source, Variable):
            return self.source.take(self.columns)[None]
        values, at = sample(self.source.number, self.columns)
        return np.ascontiguousarray(values[:, at] if isinstance(at, slice) else values.take(at, 1))

    def narrowed(self, first: Array, last: Array) -> Gather:
        return replace(self, window=(self.within(first), self.within(last)))

    def within(self, layers: Array) -> Array:
        return np.clip(layers, *(self.window or (0, self.layers - 1)))

    def interpolate(self, fetched: Array, layers: Array) -> Array:
        """The value at each station in its layer, `(members or 1, p)`."""
        first = np.arange(len(fetched))[:, None] * fetched.shape[1]
        rows = self.within(layers) * len(self.points)
        total = np.zeros(np.broadcast_shapes(first.shape, rows.shape))
        for nodes, weights in zip(self.nodes.T, self.weights.T, strict=True):
            total += weights * fetched.take(first + self._places.take(rows + nodes))
        return total

    @cached_property
    def _places(self) -> Array:
        """Where each of `is_read` lies among the `columns`."""
        return self.is_read.cumsum(dtype=np.min_scalar_type(-self.is_read.size - 1)) - 1


class Stations:
    """All is interpolated between the centres of cells, to which winds are first averaged."""

    def __init__(
        self, dataset: xr.Dataset, fields: Mapping[str, Field], terms: Sequence[str],
        coords: Array,
    ) -> None:  # fmt: skip
        self._dataset = dataset
        self._state = {
            name: Variable(name, k, math.prod(f.values.shape[1:]), f.grid)
            for k, (name, f) in enumerate(fields.items())
        }
        centres = [
            self._state[name]
            for name in (*terms, *self._state)
            if name in self._state and set(meshes.CENTRES) <= set(dataset.variables[name].dims)
        ]
        if not centres:
            raise InputError("the ensemble needs a variable at the centres of WRF's cells, as T is")
        layered = (name for name in fields if "bottom_top" in dataset.variables[name].dims)
        self.layered = next(layered, None)
        self.centre, self._coords = centres[0], coords
        self._indices, self._weights, self.inside = interpolate_grid(self.centre.grid, coords)

    def at(self, rows: Array) -> Stations:
        some = copy.copy(self)
        some._coords, some._indices = self._coords[rows], self._indices[rows]
        some._weights, some.inside = self._weights[rows], self.inside[rows]
        return some

    def gathers(self, names: Sequence[str]) -> dict[str, Gather]:
        found = {name: self._gather(name) for name in names}
        sizes = self._dataset.sizes
        if (
            "PH" in found
            and sizes.get("bottom_top", found["PH"].layers - 1) + 1 != found["PH"].layers
        ):
            raise _badly_cut("PH", f"{found['PH'].layers} faces", f"{sizes['bottom_top']} levels")
        return found

    def turn(self) -> Array:
        """The factor that turns a wind along the grid, x + iy, into east + i·north."""
        grid, dims = self.centre.grid, self._dims
        angle = meshes.rotation(self._dataset, grid, dims, self._constant)
        factor = (self._weights * np.exp(1j * angle.ravel()[self._indices])).sum(axis=1)
        return factor / np.abs(factor)

    @cached_property
    def _dims(self) -> tuple[str, ...]:
        """Those of the centres, in the order of the grid's axes."""
        reader, name = (
            PlaneReader(self._dataset, named_member_dim(self._dataset)),
            self.centre.name,
        )
        return tuple(map(str, reader.from_coordinates([name])[name].dims))

    def _gather(self, name: str) -> Gather:
        stored, shape = self._dataset.variables[name], self.centre.grid.shape
        for dim, size in stored.sizes.items():
            if size > 1 and role_of(self._dataset, dim) == "time":
                raise InputError(
                    f"{name!r} holds {size} times along {dim!r}; select one time first",
                    variable=name,
                )
        source = self._state[name] if name in self._state else self._constant(name)
        own = source.grid.shape if isinstance(source, Variable) else source.shape[1:]
        extra = tuple(np.subtract(own, shape)) if len(own) == len(shape) == 2 else ()
        is_staggered = any(f"{dim}_stag" in stored.dims for dim in meshes.CENTRES)
        if extra not in (((0, 1), (1, 0)) if is_staggered else ((0, 0),)):
            raise _badly_cut(name, f"the grid {own}", f"cells {shape}")
        rows, columns = np.divmod(self._indices, shape[1])
        indices, weights = rows * own[1] + columns, self._weights
        if is_staggered:
            indices = np.hstack([indices, indices + extra[0] * own[1] + extra[1]])
            weights = np.hstack([weights, weights]) / 2
        points, nodes = np.unique(indices, return_inverse=True)
        if not isinstance(source, Variable):
            source = source.reshape(len(source), -1)
        return Gather(source, points, nodes.reshape(indices.shape), weights)

    def _constant(self, name: str) -> Array:
        """A variable that all members share, as `(layers, *grid)`."""
        stored = self._dataset.variables[name]
        plane = [dim if dim in stored.dims else f"{dim}_stag" for dim in self._dims]
        others = [d for d in stored.dims if d not in plane and not str(d).startswith("bottom_top")]
        values = stored.isel(dict.fromkeys(others, 0)).transpose(..., *plane).values
        return values.reshape(-1, *values.shape[-2:])


def _badly_cut(name: str, has: str, cells: str) -> InputError:
    return InputError(
        f"{name!r} has {has}, but the forecast has {cells}; "
        "cut the staggered dimensions with the others, and one longer",
        variable=name,
    )
