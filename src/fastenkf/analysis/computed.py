"""Stations of a quantity that the model does not store, and its conventions compute."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.analysis.scales import Logarithm, Scale, physical
from fastenkf.containers import Container
from fastenkf.containers.conventions import Quantity
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.state import length
from fastenkf.observations.levels import SeenLevels
from fastenkf.observations.operators import Columns, Linear, Opaque

# Stations whose whole columns hold more values than this first find their layers, in pieces.
_MOST_VALUES = 1 << 22


class Computed:
    """`seen` tells where the stations lie among the layers, once they have met the forecast."""

    def __init__(
        self, name: str, quantity: Quantity, container: Container, coords: Array,
        seen: SeenLevels | None,
    ) -> None:  # fmt: skip
        surface = SeenLevels(np.full(len(coords), np.nan), None)
        if seen is None and not quantity.is_surface:
            raise InputError(
                f"{name!r} needs a level: numbers with level_units, indices, or 'surface'",
                argument="level",
            )
        seen = seen or surface
        kind, factor = (seen.measure.kind, seen.measure.factor) if seen.measure else (None, 1.0)
        levels = np.where(np.isfinite(seen.numbers), seen.numbers * factor, 0.0)
        self.probe = quantity.place(coords, levels, seen.at_surface, kind, container.fields)
        self._name, self._quantity = name, quantity
        self.seen, self._container = surface if quantity.is_surface else seen, container

    def columns(self, forecast: Forecast, scales: dict[int, Scale]) -> Columns:
        """What `meet` needs of the forecast."""
        count = sum(map(length, self.probe.columns.values()))
        if count * forecast.variables[0].members > _MOST_VALUES:
            self.probe.narrow(partial(_extremes, forecast, scales))
        return self.probe.columns

    def meet(
        self, forecast: Forecast, scales: dict[int, Scale], values: Array
    ) -> tuple[Opaque, Array]:
        """The operator on what is analysed, and which stations the forecast does not reach."""
        self._check_units(values)
        met = self.probe.meet(physical(forecast.sample, scales), forecast.masked_at, values)
        if self.probe.layered is not None:
            vertical = self._container.vertical(self.probe.layered)
            self.seen = replace(self.seen, vertical=vertical, layers=met.layers)
        shape = forecast.variables[0].members, len(values)
        operator = Opaque(
            lambda sample: np.broadcast_to(met.predict(physical(sample, scales)), shape).copy(),
            self.probe.columns,
            _on_scales(met.tangent, forecast, scales),
        )
        return operator, met.outside

    def _check_units(self, values: Array) -> None:
        """Values that are all impossible are in other units. Zeros stand in for no values."""
        (low, high), known = self._quantity.limits, values[np.isfinite(values)]
        if known.any() and (abs(known - (low + high) / 2) > 0.6 * (high - low)).all():
            raise InputError(
                f"{self._name!r} must be in the units {self._quantity.units!r}, from {low:g} to "
                f"{high:g}, but its values lie from {known.min():g} to {known.max():g}",
                argument="values",
            )


def _extremes(
    forecast: Forecast, scales: dict[int, Scale], number: int, columns: Array
) -> Array | None:
    if number in scales:
        return None
    found, step = [], max(1, _MOST_VALUES // forecast.variables[number].members)
    for start in range(0, len(columns), step):
        block, at = forecast.locate(number, columns[start : start + step])
        if block.masked is not None and block.masked.ravel()[at].any():
            return None
        values = block.forecast.reshape(len(block.forecast), -1)[:, at]
        found.append([values.min(axis=0), values.max(axis=0)])
    return np.concatenate(found, axis=1)


def _on_scales(tangent: Linear, forecast: Forecast, scales: Mapping[int, Scale]) -> Linear:
    """The chain rule: a variable that is analysed as ln x has dx = x·d(ln x)."""
    for number, matrix in tangent.blocks.items():
        if isinstance(scales.get(number), Logarithm) and matrix.nnz:
            block, at = forecast.locate(number, matrix.indices)
            matrix.data *= np.exp(block.moments.mean.ravel()[at])
    return tangent
