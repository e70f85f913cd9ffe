"""A Kalman gain that is formed only if something other than a taper is asked of it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fastenkf._kernels.adaptive import tapered_increments
from fastenkf._support.arrays import Array
from fastenkf.compat.esmda.batch import Batch
from fastenkf.compat.esmda.step import Step


class Gain(NDArrayOperatorsMixin):
    """Acts as the array `(parameters, observations)`.

    Its first product with a taper goes straight on to the parameters' `increments`, a tile at a
    time. Any other use forms the array, which then stands for it.
    """

    ndim = 2

    def __init__(self, step: Step, batch: Batch, dtype: Any) -> None:
        self.shape, self.size, self.dtype = (len(batch), step.count), len(batch) * step.count, dtype
        self.increments: Array | None = None
        self._step, self._batch = step, batch
        self._array: Array | None = None
        self._taper: Array | None = None
        self._sums = np.empty(0)  # of the taper's rows, to tell if its owner has since changed it

    @property
    def is_untouched(self) -> bool:
        return self._array is None and self._taper is None

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        outputs = options.pop("out", ())
        if ufunc is np.multiply and method == "__call__" and not options and self.is_untouched:
            other = inputs[1] if inputs[0] is self else inputs[0]
            in_place = bool(outputs) and outputs[0] is self
            if (
                self._is_taper(other)
                and any(one is self for one in inputs)
                and in_place == bool(outputs)
            ):
                product = self if in_place else Gain(self._step, self._batch, self.dtype)
                product._apply(np.broadcast_to(other, self.shape))
                return product
        if outputs:
            options["out"] = tuple(map(_formed, outputs))
        return getattr(ufunc, method)(*map(_formed, inputs), **options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._array is None:
            self._array, self.increments = self._form(), None
        return self._array.astype(dtype or self.dtype, copy=bool(copy))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.__array__(), name)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return iter(self.__array__())

    def __getitem__(self, index: Any) -> Any:
        return self.__array__()[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.__array__()[index] = value

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__array__().__reduce__()

    def __repr__(self) -> str:
        return repr(self.__array__())

    def _is_taper(self, other: Any) -> bool:
        if type(other) not in (np.ndarray, np.memmap, float, int) and not isinstance(
            other, np.number
        ):
            return False
        fits = np.broadcast_shapes(np.shape(other), self.shape) == self.shape
        return fits and np.asarray(other).dtype.kind in "fiub"

    def _apply(self, taper: Array) -> None:
        step, batch, dtype = self._step, self._batch, self._batch.values.dtype
        gain = step.gain.astype(dtype, copy=False)
        misfits = np.concatenate([step.misfits, np.zeros((2, step.members))], dtype=dtype)
        increments = self.increments = np.empty_like(batch.values)
        self._taper, self._sums = taper, np.empty(len(batch))

        def apply(rows: slice) -> None:
            tile = np.ascontiguousarray(taper[rows], dtype)
            increments[rows] = batch.deviations(rows)
            tapered_increments(gain, misfits, tile, increments[rows])
            self._sums[rows] = _weighted_sums(tile)

        batch.map_tiles(apply)

    def _form(self) -> Array:
        gain, batch = self._step.gain.astype(self.dtype, copy=False), self._batch
        array = np.empty(self.shape, self.dtype)

        def fill(rows: slice) -> None:
            np.matmul(
                batch.deviations(rows).astype(self.dtype, copy=False), gain.T, out=array[rows]
            )
            if self._taper is not None:
                tile = np.ascontiguousarray(self._taper[rows], batch.values.dtype)
                if not np.array_equal(_weighted_sums(tile), self._sums[rows], equal_nan=True):
                    raise RuntimeError("the taper was changed after its product with the gain")
                array[rows] *= self._taper[rows]

        batch.map_tiles(fill)
        return array


def _formed(operand: Any) -> Any:
    return operand.__array__() if isinstance(operand, Gain) else operand


def _weighted_sums(tile: Array) -> Array:
    with np.errstate(all="ignore"):
        return tile @ np.sqrt(np.arange(2, 2 + tile.shape[1], dtype=tile.dtype))
