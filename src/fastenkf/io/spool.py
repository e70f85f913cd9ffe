"""A scratch file of plain arrays."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.io.classic import c_strides
from fastenkf.io.layers import Layers, read_at, reserve, write_at

# A box whose rows have fewer bytes than this goes through a map of the file, a window at a time.
_SHORT, _WINDOW = 1 << 12, 1 << 23


class Spool:
    def __init__(self, location: Path) -> None:
        self._location, self._size = location, 0

    def room(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Spooled:
        start, size = self._size, math.prod(shape) * dtype.itemsize
        self._size += size + -size % 64
        with FileIO(self._location, "a") as file:
            reserve(file, self._size, start)
        return Spooled(self._location, start, shape, dtype)

    def remove(self) -> None:
        self._location.unlink(missing_ok=True)


@dataclass(frozen=True)
class Spooled:
    """An array `(members, *layers, *grid)` in a spool."""

    location: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def layers(self, points: int) -> list[Layers]:
        count = math.prod(self.shape) // points
        offsets = self.offset + np.arange(count) * points * self.dtype.itemsize
        rows = offsets.reshape(self.shape[0], -1)
        return [Layers(self.location, self.dtype, row, points) for row in rows]

    def read(self, box: Sequence[slice]) -> Array:
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        with FileIO(self.location, "r+") as file:
            for offset, part, strides in self._parts(box, values):
                if strides is None:
                    read_at(file, offset, part)
                else:
                    part[...] = _mapped(file, offset, part, strides)
        return values

    def write(self, box: Sequence[slice], values: Array) -> None:
        with FileIO(self.location, "r+") as file:
            for offset, part, strides in self._parts(box, values):
                if strides is None:
                    write_at(file, offset, np.asarray(part, self.dtype))
                else:
                    _mapped(file, offset, part, strides)[...] = part

    def _parts(
        self, box: Sequence[slice], values: Array
    ) -> Iterator[tuple[int, Array, tuple[int, ...] | None]]:
        """Offsets, each with a view of `values`, and with its strides unless it is one run."""
        strides, shape = c_strides(self.shape, self.dtype.itemsize), values.shape
        start = self.offset + sum(p.start * step for p, step in zip(box, strides, strict=True))
        axis = max((k for k, size in enumerate(shape) if size < self.shape[k]), default=0)
        is_run = shape[axis] * strides[axis] >= _SHORT or math.prod(shape[:axis]) == 1
        if not is_run:
            axis = next(k for k, step in enumerate(strides) if step <= _WINDOW)
        step = shape[axis] if is_run else _WINDOW // strides[axis]
        for outer in np.ndindex(shape[:axis]):
            for first in range(0, shape[axis], step):
                offset = start + sum(i * s for i, s in zip((*outer, first), strides, strict=False))
                part = values[outer][first : first + step]
                yield offset, part, None if is_run else strides[axis:]


def _mapped(file: FileIO, offset: int, like: Array, strides: tuple[int, ...]) -> Array:
    """The map goes with the last reference to the array."""
    before = offset % mmap.ALLOCATIONGRANULARITY
    span = like.itemsize + sum((n - 1) * s for n, s in zip(like.shape, strides, strict=True))
    window = mmap.mmap(file.fileno(), before + span, offset=offset - before)
    return np.ndarray(like.shape, like.dtype.newbyteorder("="), window, before, strides)
