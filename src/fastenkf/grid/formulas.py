"""Fields that are computed from others, in the columns where they are needed and nowhere else."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from fastenkf._support.arrays import Array, as_floats
from fastenkf.grid import Grid


class StateReader(Protocol):
    """The variables of the forecast by name, NaN where they are masked."""

    def at(self, variable: str, points: Array) -> Array:
        """`(members, layers, points)`, for rising flat indices in the grid."""

    def mean(self, variable: str) -> Array:
        """`(layers, grid size)`."""


@dataclass(frozen=True, eq=False)
class Term:
    """One input of a formula: a variable of the forecast, or else an array in memory or in Dask."""

    layer_shape: tuple[int, ...]
    variable: str | None = None
    values: Any = None  # (members or 1, *layer_shape), and then the grid's shape if it varies there
    factor: float = 1.0

    def at(self, points: Array, state: StateReader | None) -> Array:
        if self.variable is not None:
            assert state is not None
            found = state.at(self.variable, points)
        elif grid_shape := self.values.shape[1 + len(self.layer_shape) :]:
            found = _pick(self.values, np.unravel_index(points, grid_shape))
        else:
            found = self.values
        found = as_floats("levels", found, np.float64)
        return found.reshape(len(found), *self.layer_shape, -1) * self.factor

    def mean(self, state: StateReader) -> Term:
        if self.variable is not None:
            values = state.mean(self.variable).reshape(1, *self.layer_shape, -1)
        elif len(self.values) > 1:
            values = as_floats("levels", self.values.mean(axis=0, keepdims=True, dtype=np.float64))
        else:
            values = as_floats("levels", self.values)
        return replace(self, variable=None, values=values)


@dataclass(frozen=True, eq=False)
class Formula:
    """`function` takes the terms by name as arrays `(members or 1, *layer axes, points or 1)`."""

    function: Callable[..., Array]
    terms: Mapping[str, Term]
    grid: Grid | None  # of the terms; None if they are the same in every column

    @classmethod
    def of(cls, term: Term, grid: Grid | None) -> Formula:
        return cls(itself, {"values": term}, grid)

    @property
    def variables(self) -> set[str]:
        """Those of the forecast that it reads."""
        return {term.variable for term in self.terms.values() if term.variable is not None}

    def at(self, points: Array, state: StateReader | None = None) -> Array:
        """`(members or 1, layers, points)`, for rising flat indices in the grid."""
        with np.errstate(all="ignore"):  # land may have no depth
            found = self.function(**{key: t.at(points, state) for key, t in self.terms.items()})
        found = found.reshape(len(found), -1, found.shape[-1])
        return np.broadcast_to(found, (*found.shape[:2], len(points)))

    def mean(self, state: StateReader) -> Formula:
        """On the members' mean terms. It reads no forecast, and later changes to one miss it."""
        return replace(self, terms={key: term.mean(state) for key, term in self.terms.items()})


def itself(values: Array) -> Array:
    return values


def _pick(values: Any, index: tuple[Array, ...]) -> Any:
    if not hasattr(values, "vindex"):
        return values[(..., *index)]
    leading = (slice(None),) * (values.ndim - len(index))
    return np.moveaxis(values.vindex[(*leading, *index)].compute(), 0, -1)
