"""The levels at which a set's observations were made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf.grid.levels import Coordinate, Measure, Vertical


@dataclass(frozen=True, eq=False)
class SeenLevels:
    """`numbers` are NaN at the surface or where only `layers` tell, and infinite if missing."""

    numbers: Array  # (p,)
    measure: Measure | None  # None for values of the layer coordinate
    # Once they are placed on a variable: its levels, and each one's mean layer, with a fraction.
    vertical: Vertical | None = None
    layers: Array | None = None

    @classmethod
    def read(cls, level: Any, units: Any, count: int) -> SeenLevels | None:
        measure = Measure.read(units, "level_units") if units else None
        if level is None:
            if measure is not None:
                raise InputError("level_units is given, but no level", argument="level_units")
            return None
        at_surface: Any = False
        is_numeric = getattr(getattr(level, "dtype", None), "kind", "O") in "fiu"
        if not is_numeric and np.asarray(level).dtype.kind in "OU":
            level = np.array(level, object).ravel()
            at_surface = np.array(
                [isinstance(one, str) and one == "surface" for one in level], bool
            )
            try:
                level = np.where(at_surface, 0.0, level).astype(np.float64)
            except (TypeError, ValueError) as error:
                problem = f"level must be numbers or 'surface' ({error})"
                raise InputError(problem, argument="level") from None
        numbers = as_floats("level", level, np.float64).ravel()
        if numbers.size not in (1, count):
            problem = f"level has {numbers.size} entries, but there are {count} values"
            raise InputError(problem, argument="level")
        numbers = np.where(at_surface, np.nan, np.where(np.isfinite(numbers), numbers, np.inf))
        return cls(np.broadcast_to(numbers, count), measure)

    @property
    def at_surface(self) -> Array:
        return np.isnan(self.numbers)

    def on(self, coordinate: Coordinate) -> Array:
        """In Pa or in m upwards, as a coordinate of their kind gives its own."""
        own, measure = coordinate.measure, self.measure or coordinate.measure
        if measure.positive is None or own.positive is None:
            measure = measure._replace(positive=own.positive)
            finite = self.numbers[np.isfinite(self.numbers)]
            if coordinate.grid and own.positive == "down" and (finite <= 0).all():
                # Ocean models compute negative heights, and their users count either way.
                measure = measure._replace(positive="up")
        return self.numbers * measure.factor

    def subset(self, keep: Array) -> SeenLevels:
        layers = None if self.layers is None else self.layers[keep]
        return replace(self, numbers=self.numbers[keep], layers=layers)
