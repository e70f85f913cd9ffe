"""The levels of a forecast's variables, with the fields that they are computed from."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid.levels import Coordinate, Vertical
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.state import Variable
from fastenkf.observations.operators import Columns, Sampler

_VALUES_PER_READ = 1 << 22


@dataclass(eq=False)
class Layering:
    variables: dict[str, Variable]
    sample: Sampler  # of the quantities themselves, not of their logarithms
    forecast: Forecast
    vertical: Callable[[str], Vertical]  # by the variable's name
    _means: dict[str, Array] = field(default_factory=dict)
    _mean_coordinates: dict[Coordinate, Coordinate] = field(default_factory=dict)

    def columns(self, names: Iterable[str], points: Array) -> Columns:
        wanted = [self.variables[name] for name in names]
        return {one.number: one.region(None, points).flat_indices() for one in wanted}

    def at(self, variable: str, points: Array) -> Array:
        own = self.variables[variable]
        values = self._read(own.number, own.region(None, points).flat_indices())
        return values.reshape(len(values), own.layers, len(points))

    def mean(self, variable: str) -> Array:
        if variable not in self._means:
            own = self.variables[variable]
            mean, step = np.empty(own.size, own.dtype), max(1, _VALUES_PER_READ // own.members)
            for start in range(0, own.size, step):
                part = slice(start, min(start + step, own.size))
                mean[part] = self._read(own.number, part).mean(axis=0, dtype=np.float64)
            self._means[variable] = mean.reshape(own.layers, -1)
        return self._means[variable]

    def mean_of(self, coordinate: Coordinate) -> Coordinate:
        if coordinate not in self._mean_coordinates:
            self._mean_coordinates[coordinate] = coordinate.mean(self)
        return self._mean_coordinates[coordinate]

    def _read(self, number: int, index: slice | Array) -> Array:
        (values, at), masked = self.sample(number, index), self.forecast.masked_at(number, index)
        return values[:, at] if masked is None else np.where(masked, np.nan, values[:, at])
