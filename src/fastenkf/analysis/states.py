"""States other than the analysis, between the caller's type and the filters' arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf.containers import Container, remask
from fastenkf.methods.base import KeepForecast
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.state import Block
from fastenkf.observations.operators import Sampler

# A filter's states by these names come back analysed, as fields of the result.
_RETURNED = ("reference", "errors")


class States:
    def __init__(self, container: Container, forecast: Forecast, kept: Array | None = None) -> None:
        """`kept` are the members that the forecast holds, if not all."""
        self._container, self._forecast, self._kept = container, forecast, kept

    def as_ensemble(self, sample: Sampler) -> Any:
        """All that `sample` reads, read-only, for the caller's operator."""
        arrays = []
        for variable in self._forecast.variables:
            whole = slice(0, variable.size)
            values, at = sample(variable.number, whole)
            values, masked = values[:, at], self._forecast.masked_at(variable.number, whole)
            arrays.append(values if masked is None else np.where(masked, np.nan, values))
            arrays[-1].flags.writeable = False
        return self.restore("ensemble", arrays)

    def read(self, what: str, given: Any) -> list[Array]:
        """A filter's own states as `(count, layers, points)` each, zero where they are missing."""
        single = what == "reference"
        arrays = self._container.unpack(what, given, single=single)
        states: list[Array] = []
        for variable in self._forecast.variables:
            values = as_floats(what, arrays[variable.name], variable.dtype)
            whole = self._container.fields[variable.name].values.shape
            if what == "errors" and self._kept is not None and values.shape == whole:
                values = values[self._kept]
            one = whole[1:]
            count = 1 if single else len(states[0] if states else np.atleast_1d(values))
            expected = one if single else (count, *one)
            if values.shape != expected:
                raise InputError(
                    f"{what} has shape {values.shape} for {variable.name!r}, not {expected}",
                    argument=what, variable=variable.name,
                )  # fmt: skip
            # A copy, since an analysis in place may overwrite them.
            flat = values.reshape(count, variable.size).copy()
            (missing,) = np.nonzero(~np.isfinite(flat).all(axis=0))
            if len(missing):
                masked = self._forecast.masked_at(variable.number, missing)
                if masked is None or not masked.all():
                    column = missing[0 if masked is None else np.argmin(masked)]
                    first = np.argmin(np.isfinite(flat[:, column])) * variable.size + column
                    where = tuple(map(int, np.unravel_index(first, expected)))
                    raise InputError(
                        f"{what} is not finite for {variable.name!r} at index {where}",
                        argument=what, variable=variable.name,
                    )  # fmt: skip
                flat[:, missing] = 0
            states.append(flat.reshape(count, variable.layers, -1))
        return states

    def restore(self, what: str, states: Sequence[Any]) -> Any:
        """The inverse of `read`."""
        single, arrays = what == "reference", {}
        for (name, field), values in zip(self._container.fields.items(), states, strict=True):
            shape = field.values.shape[1:] if single else (len(values), *field.values.shape[1:])
            arrays[name] = remask(values.reshape(shape), field.values)
        return self._container.restore(arrays, single=single)


class KeepStates(KeepForecast):
    """The update without observations, for a filter with states of its own."""

    def __init__(self, states: dict[str, list[Array]]) -> None:
        self._states = {what: own for what, own in states.items() if what in _RETURNED}
        self.outputs = {what: len(own[0]) for what, own in self._states.items()}

    def apply(self, blocks: Sequence[Block]) -> None:
        super().apply(blocks)
        for block in blocks:
            for what, states in self._states.items():
                block.outputs[what] = block.region.cut(states[block.region.variable.number])
