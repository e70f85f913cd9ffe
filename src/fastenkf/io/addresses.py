"""Where in a file each layer lies, if it lies there as it does in memory."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.containers.labelled.layout import Layout
from fastenkf.io.classic import c_strides, read_header
from fastenkf.io.formats import format_of
from fastenkf.io.member_file import MemberFile


class Addresses(NamedTuple):
    dtype: np.dtype[Any]  # with the file's byte order
    offsets: Array  # (members of the file, layers)


class _Chunks(NamedTuple):
    """An uncompressed array in a file. One that is not chunked is a single chunk."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]  # of each
    strides: tuple[int, ...]  # within each
    offsets: Array  # with an axis for each of the array's


def find_addresses(file: MemberFile, layouts: Mapping[str, Layout]) -> dict[str, Addresses]:
    """Leaves out what is compressed, is cut across its layers, or has its axes in another order."""
    found = {}
    with _chunk_finder(file) as find:
        for name, layout in layouts.items():
            chunks = find(name)
            if chunks and (offsets := _layer_offsets(chunks, file, name, layout)) is not None:
                found[name] = Addresses(chunks.dtype, offsets)
    return found


@contextmanager
def _chunk_finder(file: MemberFile) -> Iterator[Any]:
    if format_of(file.location) != "netcdf":
        yield lambda name: None
        return
    with file.location.open("rb") as opened:
        header = read_header(opened) if opened.read(3) == b"CDF" else None
    if header is not None:
        yield {
            name: _Chunks(dtype, shape, strides, np.full([1] * len(shape), offset))
            for name, (shape, dtype, offset, strides) in header.items()
        }.get
        return
    import h5py

    with h5py.File(file.location, "r", locking=False) as handle:
        yield lambda name: _hdf5_chunks(handle, name, file)


def _hdf5_chunks(handle: Any, name: str, file: MemberFile) -> _Chunks | None:
    from h5py import h5d

    # What h5py cannot tell is left to the NetCDF library, which also reports any damage.
    with suppress(KeyError, OSError, RuntimeError, ValueError, TypeError, IndexError):
        dataset, stored = h5d.open(handle.id, name.encode()), file.variables[name]
        plan, shape, dtype = dataset.get_create_plist(), dataset.shape, dataset.dtype
        if plan.get_nfilters() or plan.get_external_count():
            return None
        if shape != stored.shape or dtype.newbyteorder("=") != stored.dtype:
            return None
        if plan.get_layout() == h5d.CONTIGUOUS and dataset.get_storage_size():
            offsets = np.full([1] * len(shape), dataset.get_offset())
            return _Chunks(dtype, shape, c_strides(shape, dtype.itemsize), offsets)
        if plan.get_layout() == h5d.CHUNKED:
            chunk = plan.get_chunk()
            offsets = np.full([-(-n // size) for n, size in zip(shape, chunk, strict=True)], -1)

            def note(info: Any) -> None:
                at = (start // size for start, size in zip(info.chunk_offset, chunk, strict=True))
                offsets[tuple(at)] = info.byte_offset

            dataset.chunk_iter(note)
            return _Chunks(dtype, chunk, c_strides(chunk, dtype.itemsize), offsets)
    return None


def _layer_offsets(chunks: _Chunks, file: MemberFile, name: str, layout: Layout) -> Array | None:
    dims, shape = file.variables[name][:2]
    step = chunks.dtype.itemsize
    for axis in map(dims.index, reversed(layout.plane.dims)):
        if shape[axis] > 1 and (chunks.strides[axis] != step or chunks.shape[axis] < shape[axis]):
            return None
        step *= shape[axis]
    outer: Sequence[Hashable] = (file.member_dim, *layout.layer_dims)
    sizes = (len(file.members), *layout.layer_shape)
    along: dict[Hashable, Any] = dict(zip(outer, np.indices(sizes, sparse=True), strict=True))
    index = [along.get(dim, file.time.index.get(dim, 0)) for dim in dims]
    starts = chunks.offsets[tuple(i // n for i, n in zip(index, chunks.shape, strict=True))]
    within = sum(i % n * s for i, n, s in zip(index, chunks.shape, chunks.strides, strict=True))
    if np.any(starts < 0):
        return None  # a chunk that was never written
    return np.broadcast_to(starts + within, sizes).reshape(sizes[0], -1).astype(np.int64)
