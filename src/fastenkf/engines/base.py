"""What every engine offers: the forecast for the solve, and one pass through the update."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from fastenkf._support.arrays import Array, float_dtype
from fastenkf._support.errors import InputError
from fastenkf._support.limits import MOST_MEMBERS, require_memory
from fastenkf._support.statistics import Moments
from fastenkf.containers import Container, Field
from fastenkf.methods.base import Counts, Update
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.state import Block, Labels, Region, Variable, as_indices, as_slice, places_in
from fastenkf.observations.operators import Columns


class Prepare(Protocol):
    def __call__(self, region: Region, stored: Any, owned: bool = False) -> Block:
        """Check and inflate a region's values, NaN where missing. Only `owned` ones are changed."""


# Completes a block's analysis in place, with NaN or the stored value where it is masked, and
# returns what the diagnostics need of it. It can be pickled, as can a `Prepare`.
Finish: TypeAlias = Callable[[Block], Any]


class Work(NamedTuple):
    """What an engine does to the blocks."""

    update: Update
    finish_for: Callable[[Region], Finish]
    keeps_forecast: bool  # whether a block's analysis must not overwrite its forecast
    # Whether an error may follow the first write; worth asking only before writing over the input.
    may_fail: Callable[[], bool]


class Done(NamedTuple):
    """What is left of some blocks, beside their analysis."""

    counts: Counts
    summaries: list[Any]


class Applied(NamedTuple):
    ensemble: Any  # in the caller's type
    outputs: dict[str, list[Any]]  # the update's, `(count, layers, points)` for each variable
    done: list[Any]  # a `Done` for each task; from a lazy engine, a delayed one


class Engine(Forecast):
    container: Container
    is_lazy = False  # whether `apply` leaves the work for later
    holds_all = False  # whether it is cheap to read the whole ensemble at once

    @abstractmethod
    def prefetch(self, columns: Columns) -> None:
        """Get ready to `locate` these values, which is cheaper for many at once."""

    @abstractmethod
    def apply(self, work: Work) -> Applied:
        """Pass every value through the work, once."""

    def close(self) -> None:
        """Write what `apply` has held back from the caller's arrays until nothing could fail."""


OpenEngine: TypeAlias = Callable[[Container, Prepare], Engine]


class FetchingEngine(Engine):
    """An engine that keeps the ensemble elsewhere, and holds only what the observations read."""

    def __init__(self, container: Container, prepare: Prepare) -> None:
        self.container, self.prepare = container, prepare
        self.variables = describe(container.fields)
        self._fetched: dict[int, tuple[slice | Array, Block]] = {}

    @abstractmethod
    def _fetch(self, columns: Columns) -> dict[int, Array]:
        """For each variable a new array `(members, columns)` of its dtype, NaN where missing."""

    def prefetch(self, columns: Columns) -> None:
        """Lets go of what was fetched before, so `prefetch({})` frees the memory."""
        self._fetched = {k: (columns[k], block) for k, block in self._blocks(columns).items()}

    def locate(self, variable: int, index: slice | Array) -> tuple[Block, slice | Array]:
        if variable in self._fetched:
            columns, block = self._fetched[variable]
            if (at := places_in(columns, index)) is not None:
                return block, at
        columns = index if isinstance(index, slice) else np.unique(index)
        at = places_in(columns, index)
        assert at is not None
        return self._blocks({variable: columns})[variable], at

    def read(self, region: Region) -> Block:
        block, at = self.locate(region.variable.number, as_slice(region.flat_indices()))

        def cut(values: Array) -> Array:
            part = values[..., 0, at] if isinstance(at, slice) else values[..., 0, :].take(at, -1)
            return part.reshape(*values.shape[:-2], *region.shape)

        forecast, masked = cut(block.forecast), None if block.masked is None else cut(block.masked)
        return Block(region, forecast, forecast, Moments(*map(cut, block.moments)), masked)

    def _blocks(self, columns: Columns) -> dict[int, Block]:
        # A flat index is a point of the first layer that may lie beyond that layer's end.
        regions = {k: self.variables[k].region([0], as_indices(at)) for k, at in columns.items()}
        sizes = [
            r.shape[1] * r.variable.members * r.variable.dtype.itemsize for r in regions.values()
        ]
        require_memory("the part of the ensemble that is observed", sum(sizes))
        return {k: self.prepare(regions[k], own, True) for k, own in self._fetch(columns).items()}


def run(update: Update, blocks: Sequence[Block], finishers: Sequence[Finish]) -> Done:
    """Analyse prepared blocks."""
    counts = update.apply(blocks) or {}
    return Done(counts, [finish(block) for finish, block in zip(finishers, blocks, strict=True)])


def describe(fields: dict[str, Field]) -> list[Variable]:
    """The fields as variables, once their shapes are checked."""
    _check_shapes(fields)
    return [
        Variable(
            name, number, len(field.values), float_dtype(field.values), field.grid,
            field_layers(field), _field_levels(field), field.period is not None,
            Labels(*field.labels),
        )
        for number, (name, field) in enumerate(fields.items())
    ]  # fmt: skip


def field_layers(field: Field) -> tuple[int, ...]:
    return field.values.shape[1 : max(1, field.values.ndim - len(field.grid.shape))]


def _field_levels(field: Field) -> Array | None:
    """The vertical coordinate of each layer, or its index; None if there is neither."""
    layer_shape = field_layers(field)
    if field.levels is None:
        return np.arange(float(math.prod(layer_shape))) if layer_shape else None
    return np.broadcast_to(np.asarray(field.levels, np.float64), layer_shape or (1,)).ravel()


def _check_shapes(fields: dict[str, Field]) -> None:
    first_name, first = next(iter(fields.items()))
    for name, field in fields.items():
        shape, grid = field.values.shape, field.grid
        on_grid = shape[1:][-len(grid.shape) :] == grid.shape or (len(shape), grid.size) == (1, 1)
        if not on_grid or 0 in shape[1:]:
            raise InputError(
                f"variable {name!r} has shape {shape}, but the grid has shape {grid.shape}; "
                "an ensemble is (members, *layers, *grid)",
                variable=name,
            )
        if not 2 <= shape[0] <= MOST_MEMBERS:
            raise InputError(
                f"variable {name!r} has shape {shape}, but an ensemble of states {shape[1:]} "
                f"needs 2 to {MOST_MEMBERS:,} members along axis 0",
                variable=name,
            )
        if shape[0] != first.values.shape[0]:
            raise InputError(
                f"the variables differ in their members: {first_name!r} has shape "
                f"{first.values.shape} and {name!r} has shape {shape}",
                variable=name,
            )
