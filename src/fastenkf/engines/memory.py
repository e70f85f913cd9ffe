"""The engine for an ensemble in memory: each variable is one block."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, empty_aligned, float_dtype
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf.containers import Container, Field, remask
from fastenkf.engines.base import Applied, Engine, Prepare, Work, describe, run
from fastenkf.methods.forecast import HeldForecast
from fastenkf.methods.state import Block
from fastenkf.observations.operators import Columns


class MemoryEngine(HeldForecast, Engine):
    """Reads the caller's arrays where they lie and writes `out` directly.

    Only their layout, a mask or inflation calls for a copy.
    """

    holds_all = True

    def __init__(self, container: Container, prepare: Prepare, out: Any = None) -> None:
        self.container, self._out, fields = container, out, container.fields
        variables = describe(fields)
        self._targets = {} if out is None else _read_out(container, out)
        require_memory("the analysis", _memory_needed(fields, self._targets))
        super().__init__([prepare(one.region(), fields[one.name].values) for one in variables])

    def prefetch(self, columns: Columns) -> None:
        pass

    def apply(self, work: Work) -> Applied:
        blocks = self.held
        is_in_place = any(map(self._is_input, self._targets.values()))
        spare_input = is_in_place and (work.keeps_forecast or work.may_fail())
        for block in blocks:
            block.analysis = self._destination(block, work.keeps_forecast, spare_input)
        done = run(work.update, blocks, [work.finish_for(block.region) for block in blocks])
        outputs = {name: [block.outputs[name] for block in blocks] for name in work.update.outputs}
        ensemble = self.container.restore(self._arrays()) if self._out is None else self._out
        return Applied(ensemble, outputs, [done])

    def _is_input(self, array: Array) -> bool:
        return any(np.may_share_memory(array, block.stored) for block in self.held)

    def _destination(self, block: Block, keep_forecast: bool, spare_input: bool) -> Array:
        forecast, target = block.forecast, self._targets.get(block.name)
        if not keep_forecast and not np.may_share_memory(forecast, block.stored):
            return forecast
        if target is not None and target.size == forecast.size and _is_plain(target):
            if not self._is_input(target):
                return np.asarray(target).reshape(forecast.shape)
            if not spare_input and _address(target) == _address(forecast):
                return forecast
        return empty_aligned(forecast.shape, forecast.dtype)

    def _arrays(self) -> dict[str, Array]:
        return {b.name: remask(b.analysis.reshape(b.stored.shape), b.stored) for b in self.held}

    def close(self) -> None:
        arrays = self._arrays() if self._targets else {}
        for name, target in self._targets.items():
            if _address(target) != _address(arrays[name]):
                np.asarray(target)[...] = arrays[name]
                if isinstance(target, np.ma.MaskedArray):
                    target.mask = np.ma.getmaskarray(arrays[name])
                elif np.ma.is_masked(arrays[name]):
                    target[np.ma.getmaskarray(arrays[name])] = np.nan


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
