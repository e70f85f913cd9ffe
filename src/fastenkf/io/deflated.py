"""Compressed variables of a NetCDF-4 file, packed and unpacked chunk by chunk in any thread.

The NetCDF library would do that under its lock, and with zlib, which takes twice as long as
libdeflate does for the same format.
"""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.io.addresses import H5PY_ERRORS, hdf5_dataset
from fastenkf.io.formats import is_hdf5
from fastenkf.io.member_file import StoredVariable
from fastenkf.io.netcdf import opening, writing
from fastenkf.io.stores import LIBRARY

try:
    import deflate
except ImportError:
    deflate = None  # type: ignore[assignment]

_DEFLATE, _SHUFFLE = 1, 2  # HDF5's numbers for its filters


class Deflated:
    """One variable. Boxes that share no chunk may be read and written at the same time."""

    def __init__(self, dataset: Any, filters: Mapping[int, Sequence[int]], path: Path) -> None:
        self._dataset, self._filters, self._path = dataset, filters, path
        self.chunks: tuple[int, ...] = dataset.get_create_plist().get_chunk()
        self._dtype = dataset.dtype

    def read(self, box: Sequence[slice]) -> Array:
        values = np.empty([part.stop - part.start for part in box], self._dtype)
        for corner, in_chunk, in_box in self._overlaps(box):
            values[in_box] = self._unpacked(corner)[in_chunk]
        return values

    def write(self, box: Sequence[slice], raw: Array) -> None:
        for corner, in_chunk, in_box in self._overlaps(box):
            if (chunk := raw[in_box]).shape != self.chunks:
                chunk = self._unpacked(corner).copy()
                chunk[in_chunk] = raw[in_box]
            data = np.ascontiguousarray(chunk, self._dtype).reshape(-1).view(np.uint8)
            if _SHUFFLE in self._filters:
                data = np.ascontiguousarray(data.reshape(-1, self._dtype.itemsize).T).reshape(-1)
            packed = _compress(data.data, max(1, self._filters[_DEFLATE][0]))
            with LIBRARY:
                self._dataset.write_direct_chunk(corner, packed)

    def _unpacked(self, corner: tuple[int, ...]) -> Array:
        width, count = self._dtype.itemsize, math.prod(self.chunks)
        with opening(self._path):
            with LIBRARY:
                skipped, data = self._dataset.read_direct_chunk(corner)
            used = [one for bit, one in enumerate(self._filters) if not skipped >> bit & 1]
            if _DEFLATE in used:
                data = _decompress(data, width * count)
            chunk = np.frombuffer(data, np.uint8)
            if _SHUFFLE in used:
                chunk = np.column_stack(list(chunk.reshape(width, count)))
            return chunk.view(self._dtype).reshape(self.chunks)

    def _overlaps(self, box: Sequence[slice]) -> Iterator[tuple[Any, ...]]:
        """Each chunk's corner, and what it shares with the box, as an index of either."""

        def along(part: slice, size: int) -> Iterator[tuple[int, slice, slice]]:
            for corner in range(part.start // size * size, part.stop, size):
                ends = max(corner, part.start), min(corner + size, part.stop)
                in_chunk, in_box = (
                    [end - origin for end in ends] for origin in (corner, part.start)
                )
                yield corner, slice(*in_chunk), slice(*in_box)

        for axes in itertools.product(*map(along, box, self.chunks)):
            yield tuple(zip(*axes, strict=True))


@contextmanager
def open_deflated(
    location: Path, path: Path, variables: Mapping[str, StoredVariable], names: Collection[str],
    mode: str,
) -> Iterator[dict[str, Deflated]]:  # fmt: skip
    """Those of `names` that are compressed in the usual way, and in no other."""
    if not is_hdf5(location):
        yield {}
        return
    import h5py

    with writing():
        with LIBRARY, opening(path):
            handle = h5py.File(location, mode, locking=False)
        try:
            with LIBRARY:
                found = {name: _deflated(handle, name, variables[name], path) for name in names}
            yield {name: one for name, one in found.items() if one}
        finally:
            with LIBRARY:
                handle.close()


def _deflated(handle: Any, name: str, stored: StoredVariable, path: Path) -> Deflated | None:
    with suppress(*H5PY_ERRORS):
        dataset = hdf5_dataset(handle, name, stored)
        plan = dataset.get_create_plist()
        filters = {one[0]: one[2] for one in map(plan.get_filter, range(plan.get_nfilters()))}
        # Values with few significant digits are left to the library, which rounds them.
        if list(filters) in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) and not stored.packing.slack:
            sizes = zip(stored.shape, plan.get_chunk(), strict=True)
            if dataset.get_num_chunks() == math.prod(-(-n // size) for n, size in sizes):
                return Deflated(dataset, filters, path)
    return None


def _compress(data: Any, level: int) -> Any:
    return deflate.zlib_compress(data, level) if deflate else zlib.compress(data, level)


def _decompress(data: Any, size: int) -> Any:
    return deflate.zlib_decompress(data, size) if deflate else zlib.decompress(data, bufsize=size)
