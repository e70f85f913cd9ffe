"""Layers that lie in a file as they do in memory, read and written without any library."""

from __future__ import annotations

import errno
import os
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError


@dataclass(frozen=True, eq=False)
class Layers:
    """One member of one variable, as stored. A file is open only while it is read or written."""

    location: Path
    dtype: np.dtype[Any]  # with the file's byte order
    offsets: Array  # of each layer
    points: int  # in each layer

    def read(self, layers: Array, points: range, out: Array | None = None) -> Array:
        """`(layers, points)` in this machine's byte order, into `out` if that is given."""
        native = self.dtype.newbyteorder("=")
        out = np.empty((len(layers), len(points)), native) if out is None else out
        with FileIO(self.location) as file:
            for offset, part in self._runs(layers, points, out):
                read_at(file, offset, part)
        return out if self.dtype.isnative else out.byteswap(inplace=True)

    def gather(self, spans: list[tuple[int, int, Array]]) -> Array:
        """The values at some places within each span, which is a layer and a first point."""
        parts = []
        with FileIO(self.location) as file:
            for layer, first, places in spans:
                span = np.empty(places[-1] + 1, self.dtype)
                offset = int(self.offsets[layer]) + first * span.itemsize
                read_at(file, offset, span.view(np.uint8).data)
                parts.append(span.take(places))
        return np.concatenate(parts, dtype=self.dtype.newbyteorder("="))

    def write(self, layers: Array, points: range, raw: Array) -> None:
        raw = np.ascontiguousarray(raw, self.dtype)
        with FileIO(self.location, "r+") as file:
            for offset, part in self._runs(layers, points, raw):
                write_at(file, offset, part)

    def _runs(self, layers: Array, points: range, values: Array) -> list[tuple[int, memoryview]]:
        """Offsets in the file, each with the bytes of `values` that belong there."""
        size, data = len(points) * self.dtype.itemsize, values.reshape(-1).view(np.uint8).data
        offsets = self.offsets[layers] + points.start * self.dtype.itemsize
        firsts = [0, *(np.flatnonzero(offsets[1:] - offsets[:-1] != size) + 1).tolist()]
        return [
            (int(offsets[first]), data[first * size : stop * size])
            for first, stop in zip(firsts, [*firsts[1:], len(layers)], strict=True)
        ]


def read_at(file: FileIO, offset: int, data: memoryview) -> None:
    file.seek(offset)
    while (count := file.readinto(data)) != len(data):
        if not count:
            raise InputError(f"{file.name!s} is truncated: it ends before its values do")
        data = data[count:]


def write_at(file: FileIO, offset: int, data: memoryview) -> None:
    file.seek(offset)
    while (count := file.write(data)) != len(data):
        data = data[count:]


def copy_around(source: Path, target: Path, holes: Array) -> None:
    """Copy a file but for these ranges of bytes, `(count, 2)`, which the caller will write."""
    size = source.stat().st_size
    holes = holes[np.argsort(holes[:, 0])]
    starts, stops = np.r_[0, holes[:, 1]], np.r_[holes[:, 0], size]
    with FileIO(source) as old, FileIO(target, "w") as new:
        reserve(new, size)
        for start, stop in np.column_stack([starts, stops])[starts < stops].tolist():
            old.seek(start)
            for offset in range(start, stop, 1 << 20):
                write_at(new, offset, memoryview(old.read(min(1 << 20, stop - offset))))


def reserve(file: FileIO, size: int, start: int = 0) -> None:
    """Grow a file from `start` to `size`, in one piece, although it will be filled in scraps."""
    file.truncate(size)
    if size > start and hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), start, size - start)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
