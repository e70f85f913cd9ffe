"""Takes the caller's ensemble to the plain arrays that a method works on, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_floats, empty_aligned, first_index, float_dtype
from fastenkf._support.errors import InputError
from fastenkf._support.limits import MOST_MEMBERS, require_memory
from fastenkf._support.statistics import Moments, moments
from fastenkf.analysis.inflation import scale_deviations
from fastenkf.containers import Container, Field, remask
from fastenkf.methods.state import Variable, inspect_members


class Workspace:
    """The checked and inflated variables of one analysis.

    The caller's arrays are read where they lie and `out` is written directly, unless their layout,
    a mask or inflation calls for a copy. With `keep_forecast`, no analysis overwrites its forecast.
    """

    def __init__(
        self, container: Container, out: Any, inflation: float, keep_forecast: bool, threads: int
    ) -> None:
        self._container, self._out = container, out
        self._fields = fields = container.fields
        check_shapes(fields)
        self._targets = {} if out is None else _read_out(container, out)
        require_memory("the analysis", _memory_needed(fields, self._targets))
        self.variables = [self._open(name, inflation, keep_forecast, threads) for name in fields]

    def _open(self, name: str, inflation: float, keep_forecast: bool, threads: int) -> Variable:
        field = self._fields[name]
        forecast = as_floats(f"variable {name!r}", field.values)
        found, masked = inspect_members(name, forecast, threads)
        is_copy = not np.may_share_memory(forecast, field.values)
        if masked is not None or inflation != 1:
            forecast, is_copy = forecast if is_copy else forecast.copy(), True
            if masked is not None:
                np.copyto(forecast, 0, where=masked)
            if inflation != 1:
                scale_deviations(forecast, found.mean, inflation - 1, threads)
                found = moments(forecast, threads)
        layer_shape = field_layers(field)
        flat = (math.prod(layer_shape), field.grid.size)
        forecast = forecast.reshape(len(forecast), *flat)
        analysis = self._destination(name, forecast, is_copy)
        if analysis is None or (analysis is forecast and keep_forecast):
            analysis = empty_aligned(forecast.shape, forecast.dtype)
        return Variable(
            name, field.grid, layer_shape, field_levels(field), forecast, analysis,
            Moments(found.mean.reshape(flat), found.variance.reshape(flat)),
            None if masked is None else masked.reshape(flat),
        )  # fmt: skip

    def _destination(self, name: str, forecast: Array, is_copy: bool) -> Array | None:
        """An array that is there already and can take the analysis."""
        target = self._targets.get(name)
        if is_copy:
            return forecast
        if target is None or not _is_plain(target):
            return None
        if not any(np.may_share_memory(target, other.values) for other in self._fields.values()):
            return np.asarray(target).reshape(forecast.shape)
        return forecast if _address(target) == _address(forecast) else None

    def as_ensemble(self, state: Sequence[Array]) -> Any:
        """Arrays shaped like the variables' in the caller's type, read-only, for their operator."""
        arrays = {}
        for variable, values in zip(self.variables, state, strict=True):
            if variable.masked is not None:
                values = np.where(variable.masked, np.nan, values)
            like = self._fields[variable.name].values
            values = values.reshape(like.shape)
            values.flags.writeable = False
            arrays[variable.name] = remask(values, like)
        return self._container.restore(arrays)

    def read_states(self, what: str, given: Any) -> list[Array]:
        """A method's own states, given in the caller's type, as `(count, layers, points)` each."""
        single = what == "reference"
        arrays = self._container.unpack(what, given, single=single)
        states: list[Array] = []
        for variable in self.variables:
            values = as_floats(what, arrays[variable.name], variable.forecast.dtype)
            one = self._fields[variable.name].values.shape[1:]
            count = 1 if single else len(states[0] if states else np.atleast_1d(values))
            expected = one if single else (count, *one)
            if values.shape != expected:
                raise InputError(
                    f"{what} has shape {values.shape} for {variable.name!r}, not {expected}"
                )
            flat = values.reshape(count, *variable.forecast.shape[1:])
            if variable.masked is not None:
                flat = np.where(variable.masked, 0, flat)
            if not np.isfinite(flat).all():
                where = first_index(~np.isfinite(flat).reshape(values.shape))
                raise InputError(f"{what} is not finite for {variable.name!r} at index {where}")
            states.append(flat)
        return states

    def restore_states(self, states: Sequence[Array], *, single: bool) -> Any:
        """The inverse of `read_states`."""
        arrays = {}
        for variable, values in zip(self.variables, states, strict=True):
            values = values.astype(variable.forecast.dtype, copy=False)
            if variable.masked is not None:
                values = np.where(variable.masked, np.nan, values)
            like = self._fields[variable.name].values
            shape = like.shape[1:] if single else (len(values), *like.shape[1:])
            arrays[variable.name] = remask(values.reshape(shape), like)
        return self._container.restore(arrays, single=single)

    def close(self) -> Any:
        """The analysis in the caller's type, with the masked points as they were."""
        arrays = {}
        for variable in self.variables:
            like = self._fields[variable.name].values
            values = variable.analysis.reshape(like.shape)
            if variable.masked is not None:
                np.copyto(values, np.asarray(like), where=variable.masked.reshape(like.shape[1:]))
            arrays[variable.name] = remask(values, like)
        if self._out is None:
            return self._container.restore(arrays)
        for name, target in self._targets.items():
            if _address(target) != _address(arrays[name]):
                np.asarray(target)[...] = arrays[name]
                if isinstance(target, np.ma.MaskedArray):
                    target.mask = np.ma.getmaskarray(arrays[name])
                elif np.ma.is_masked(arrays[name]):
                    target[np.ma.getmaskarray(arrays[name])] = np.nan
        return self._out


def field_layers(field: Field) -> tuple[int, ...]:
    return field.values.shape[1 : max(1, field.values.ndim - len(field.grid.shape))]


def field_levels(field: Field) -> Array | None:
    """The vertical coordinate of each layer, or its index; None if there is neither."""
    layer_shape = field_layers(field)
    if field.levels is None:
        return np.arange(float(math.prod(layer_shape))) if layer_shape else None
    return np.broadcast_to(np.asarray(field.levels, np.float64), layer_shape or (1,)).ravel()


def check_shapes(fields: dict[str, Field]) -> None:
    first_name, first = next(iter(fields.items()))
    for name, field in fields.items():
        shape, grid = field.values.shape, field.grid
        on_grid = shape[1:][-len(grid.shape) :] == grid.shape or (len(shape), grid.size) == (1, 1)
        if not on_grid or 0 in shape[1:]:
            raise InputError(
                f"variable {name!r} has shape {shape}, but the grid has shape {grid.shape}; "
                "an ensemble is (members, *layers, *grid)"
            )
        if not 2 <= shape[0] <= MOST_MEMBERS:
            raise InputError(
                f"variable {name!r} has shape {shape}, but an ensemble of states {shape[1:]} "
                f"needs 2 to {MOST_MEMBERS:,} members along axis 0"
            )
        if shape[0] != first.values.shape[0]:
            raise InputError(
                f"the variables differ in their members: {first_name!r} has shape "
                f"{first.values.shape} and {name!r} has shape {shape}"
            )


def _read_out(container: Container, out: Any) -> dict[str, Array]:
    targets, again = container.unpack("out", out), container.unpack("out", out)
    for name, target in targets.items():
        values = container.fields[name].values
        if target.shape != values.shape or target.dtype.kind != "f":
            raise InputError(
                f"out is {target.dtype} of shape {target.shape} for {name!r}, "
                f"but the analysis is {float_dtype(values)} of shape {values.shape}"
            )
        if target.itemsize != float_dtype(values).itemsize:
            raise InputError(f"out is {target.dtype} for {name!r}, not {float_dtype(values)}")
        # A list or a lazily read file unpacks to a new array each time, and would not be updated.
        if not target.flags.writeable or not np.may_share_memory(target, again[name]):
            raise InputError(f"out must be a writable array in memory for {name!r}")
    return targets


def _memory_needed(fields: dict[str, Field], targets: dict[str, Array]) -> int:
    """The analysis itself, and its moments and the forecast's."""
    needed = 0
    for name, field in fields.items():
        needed += 4 * 8 * (field.values.size // len(field.values))
        if name not in targets:
            needed += field.values.size * float_dtype(field.values).itemsize
    return needed


def _is_plain(array: Array) -> bool:
    flags = array.flags
    return flags.c_contiguous and flags.aligned and array.dtype.isnative and not np.ma.isMA(array)


def _address(array: Array) -> int:
    return array.__array_interface__["data"][0]
