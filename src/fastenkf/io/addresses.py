"""Where in a file each layer lies, if it lies there as it does in memory."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.containers.labelled.layout import Layout
from fastenkf.io.classic import c_strides, read_header
from fastenkf.io.formats import format_of, is_hdf5
from fastenkf.io.member_file import Chunks, MemberFile, StoredVariable
from fastenkf.io.stores import LIBRARY

# What h5py cannot tell is left to the NetCDF library, which also reports any damage.
H5PY_ERRORS = (KeyError, OSError, RuntimeError, ValueError, TypeError, IndexError, AttributeError)


class Addresses(NamedTuple):
    dtype: np.dtype[Any]  # with the file's byte order
    offsets: Array  # (members of the file, layers)


def find_addresses(file: MemberFile, layouts: Mapping[str, Layout]) -> dict[str, Addresses]:
    """Leaves out what is compressed, is cut across its layers, or has its axes in another order."""
    places = locate(file, layouts) if file.places is None else file.places
    found = {}
    for name in filter(places.__contains__, layouts):
        if (offsets := _layer_offsets(places[name], file, name, layouts[name])) is not None:
            found[name] = Addresses(places[name].dtype, offsets)
    return found


def locate(file: MemberFile, names: Collection[str]) -> dict[str, Chunks]:
    """Those of these variables that lie uncompressed in the file."""
    if format_of(file.location) != "netcdf":
        return {}
    if not is_hdf5(file.location):
        with file.location.open("rb") as opened:
            return {
                name: Chunks(dtype, shape, strides, np.full([1] * len(shape), offset))
                for name, (shape, dtype, offset, strides) in read_header(opened).items()
                if name in names
            }
    import h5py

    found = {}
    with LIBRARY, suppress(OSError), h5py.File(file.location, "r", locking=False) as handle:
        for name in names:
            with suppress(*H5PY_ERRORS):
                found[name] = _hdf5_chunks(hdf5_dataset(handle, name, file.variables[name]))
    return {name: one for name, one in found.items() if one}


def value_ranges(places: Iterable[Chunks]) -> Array:
    """The ranges of bytes `(count, 2)` that hold the values of these variables."""
    ranges = [np.empty((0, 2), np.int64)]
    for dtype, shape, strides, offsets in places:
        starts, size = offsets[offsets >= 0], math.prod(shape) * dtype.itemsize
        if size and strides != c_strides(shape, dtype.itemsize):  # a slab in each record
            starts, size = starts + strides[0] * np.arange(shape[0]), size // shape[0]
        ranges.append(np.add.outer(starts, [0, size]))
    return np.concatenate(ranges)


def hdf5_dataset(handle: Any, name: str, stored: StoredVariable) -> Any:
    """Raises one of `H5PY_ERRORS` unless it is the variable as the NetCDF library sees that."""
    from h5py import h5d

    dataset = h5d.open(handle.id, name.encode())
    if dataset.shape != stored.shape or dataset.dtype.newbyteorder("=") != stored.dtype:
        raise KeyError(name)
    return dataset


def _hdf5_chunks(dataset: Any) -> Chunks | None:
    from h5py import h5d

    plan, shape, dtype = dataset.get_create_plist(), dataset.shape, dataset.dtype
    if plan.get_nfilters() or plan.get_external_count():
        return None
    if plan.get_layout() == h5d.CONTIGUOUS and dataset.get_storage_size():
        offsets = np.full([1] * len(shape), dataset.get_offset())
        return Chunks(dtype, shape, c_strides(shape, dtype.itemsize), offsets)
    if plan.get_layout() != h5d.CHUNKED:
        return None
    chunk = plan.get_chunk()
    offsets = np.full([-(-n // size) for n, size in zip(shape, chunk, strict=True)], -1)

    def note(info: Any) -> None:
        at = (start // size for start, size in zip(info.chunk_offset, chunk, strict=True))
        offsets[tuple(at)] = info.byte_offset

    dataset.chunk_iter(note)
    return Chunks(dtype, chunk, c_strides(chunk, dtype.itemsize), offsets)


def _layer_offsets(chunks: Chunks, file: MemberFile, name: str, layout: Layout) -> Array | None:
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
