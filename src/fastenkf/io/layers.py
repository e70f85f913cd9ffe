"""Layers that lie in a file as they do in memory, read and written without any library."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._kernels.files import read_rows, write_rows
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError

_COPIED_AT_ONCE = 1 << 20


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
            read_at(file, self._starts(layers, points.start), out)
        return out if self.dtype.isnative else out.byteswap(inplace=True)

    def gather(self, spans: list[tuple[int, int, Array]]) -> Array:
        """The values at some places within each span, which is a layer and a first point."""
        parts = []
        with FileIO(self.location) as file:
            for layer, first, places in spans:
                span = np.empty(places[-1] + 1, self.dtype)
                read_at(file, self._starts(layer, first), span)
                parts.append(span.take(places))
        return np.concatenate(parts, dtype=self.dtype.newbyteorder("="))

    def write(self, layers: Array, points: range, raw: Array) -> None:
        with FileIO(self.location, "r+") as file:
            write_at(file, self._starts(layers, points.start), np.asarray(raw, self.dtype))

    def _starts(self, layers: Array | int, point: int) -> Array:
        return self.offsets[layers] + point * self.dtype.itemsize


def read_at(file: FileIO, offsets: Array | int, out: Array) -> None:
    """Fill a contiguous array, an equal part from each offset."""
    assert out.flags.c_contiguous
    if not read_rows(file.fileno(), *_rows(offsets, out)):
        raise InputError(f"{file.name!s} is truncated: it ends before its values do")


def write_at(file: FileIO, offsets: Array | int, values: Array) -> None:
    write_rows(file.fileno(), *_rows(offsets, np.ascontiguousarray(values)))


def _rows(offsets: Array | int, values: Array) -> tuple[Array, Array]:
    starts = np.array(offsets, np.int64, ndmin=1)
    return starts, values.reshape(len(starts), -1).view(np.uint8)


def copy_around(source: Path, target: Path, holes: Array) -> None:
    """Copy a file but for these ranges of bytes, `(count, 2)`, which the caller will write."""
    size = source.stat().st_size
    with FileIO(source) as old, FileIO(target, "w") as new:
        reserve(new, size)
        for offset, count in _parts(_around(holes, size)):
            write_at(new, offset, _bytes_at(old, offset, count))


def same_around(first: Path, second: Path, holes: Array) -> bool:
    """Whether two files are the same but for these ranges of bytes."""
    if not second.is_file() or (size := first.stat().st_size) != second.stat().st_size:
        return False
    return same_within(first, second, _around(holes, size))


def same_within(first: Path, second: Path, ranges: Array) -> bool:
    with FileIO(first) as one, FileIO(second) as other:
        return all(
            _bytes_at(one, *part).tobytes() == _bytes_at(other, *part).tobytes()
            for part in _parts(ranges)
        )


def _around(holes: Array, size: int) -> Array:
    """The other ranges of a file."""
    holes = holes[np.argsort(holes[:, 0])]
    return np.column_stack([np.append(0, holes[:, 1]), np.append(holes[:, 0], size)])


def _parts(ranges: Array) -> Iterator[tuple[int, int]]:
    """Offsets and lengths that take little memory."""
    for start, stop in ranges[ranges[:, 0] < ranges[:, 1]].tolist():
        for offset in range(start, stop, _COPIED_AT_ONCE):
            yield offset, min(_COPIED_AT_ONCE, stop - offset)


def _bytes_at(file: FileIO, offset: int, count: int) -> Array:
    read_at(file, offset, data := np.empty(count, np.uint8))
    return data


def reserve(file: FileIO, size: int, start: int = 0) -> None:
    """Grow a file from `start` to `size`, in one piece, although it will be filled in scraps."""
    file.truncate(size)
    if size > start and hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), start, size - start)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
