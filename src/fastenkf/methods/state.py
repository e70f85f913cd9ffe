"""The ensemble as a method sees it: plain finite arrays `(members, layers, points)`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastenkf._support.arrays import Array, first_index
from fastenkf._support.errors import InputError
from fastenkf._support.statistics import Moments, moments
from fastenkf.grid import Grid, coordinate_count, on_sphere


@dataclass(eq=False)
class Variable:
    """One variable of the state.

    `forecast` and `analysis` are C-contiguous, of one dtype, and may be the same array.
    Masked points hold zero in every member.
    """

    name: str
    grid: Grid
    layer_shape: tuple[int, ...]
    levels: Array | None  # (layers,): vertical coordinate or index; None without layer axes
    forecast: Array  # (members, layers, points)
    analysis: Array
    moments: Moments  # of the forecast, (layers, points)
    masked: Array | None = None  # (layers, points): true outside the state

    @property
    def layers(self) -> int:
        return self.forecast.shape[1]

    @property
    def size(self) -> int:
        return self.layers * self.grid.size

    def keep_forecast(self) -> None:
        """Make the analysis equal to the forecast."""
        if self.analysis is not self.forecast:
            self.analysis[...] = self.forecast


def check_same_coordinates(variables: Sequence[Variable]) -> None:
    first = variables[0].grid
    for variable in variables:
        grid = variable.grid
        if (on_sphere(grid), coordinate_count(grid)) != (on_sphere(first), coordinate_count(first)):
            raise InputError(
                f"{variables[0].name!r} is on {first} and {variable.name!r} on {grid}, "
                "which have different coordinates; a global filter such as ETKF() takes them"
            )


def inspect_members(name: str, members: Array, threads: int) -> tuple[Moments, Array | None]:
    """The moments of `(members, *shape)`, and the points that are NaN in every member, if any.

    The moments are zero at those points. Any other value that is not finite is an error.
    """
    found = moments(members, threads)
    if math.isfinite(found.variance.max()):
        return found, None
    masked = ~np.isfinite(found.variance)
    for member in members:
        wrong = masked & ~np.isnan(member)
        if wrong.any():
            raise _not_finite(name, members, first_index(wrong))
    found.mean[masked] = found.variance[masked] = 0.0
    return found, masked


def _not_finite(name: str, members: Array, index: tuple[int, ...]) -> InputError:
    values = np.moveaxis(members, 0, -1)[index]
    if np.isfinite(values).all():
        return InputError(
            f"variable {name!r} is too large to analyse at index {index}: "
            f"it reaches {np.abs(values).max():g}"
        )
    number = int(np.argmin(np.isfinite(values)))
    return InputError(
        f"variable {name!r} is {values[number]} in member {number} at index {index}; "
        "a point must be finite in every member, or NaN in every member"
    )
