"""Boxes of stored numbers in a member's file, through the library of its format."""

from __future__ import annotations

import mmap
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import netCDF4
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.extras import import_extra
from fastenkf.io.classic import read_header
from fastenkf.io.formats import format_of
from fastenkf.io.grib import open_grib
from fastenkf.io.netcdf import DECODERS, check_whole, open_stored, opening, reading, writing

# The NetCDF library is not safe with several threads, nor is HDF5, which it may share with h5py.
LIBRARY = threading.RLock()


class Entry(NamedTuple):
    """What a file says of one variable."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, variable: xr.Variable) -> Entry:
        return cls(tuple(map(str, variable.dims)), variable.shape, variable.dtype, variable.attrs)


class Store(Protocol):
    def entries(self) -> dict[str, Entry]: ...

    def chunks(self, name: str) -> Sequence[int] | None: ...

    def read(self, name: str, box: Sequence[slice]) -> Array: ...

    def write(self, name: str, box: Sequence[slice], raw: Array) -> None: ...


class _NetCDFStore:
    """It passes by netCDF4's indexing, which is slow and rounds a quantized file's fill values."""

    def __init__(self, handle: netCDF4.Dataset) -> None:
        self._handle = handle

    def entries(self) -> dict[str, Entry]:
        return {
            name: Entry(one.dimensions, one.shape, _dtype(one), one.__dict__)
            for name, one in self._handle.variables.items()
        }

    def chunks(self, name: str) -> Sequence[int] | None:
        found = self._handle.variables[name].chunking()
        return found if isinstance(found, list) else None

    def read(self, name: str, box: Sequence[slice]) -> Array:
        variable, (start, count, step) = self._variable(name), _extents(box)
        return np.asarray(variable._get(start, count, step)).reshape(count[: len(box)])

    def write(self, name: str, box: Sequence[slice], raw: Array) -> None:
        variable = self._variable(name)
        fill = np.asarray(getattr(variable, "_FillValue", raw))
        if self._handle.disk_format == "NETCDF3" and fill.dtype != variable.dtype:
            # The library refuses to write a variable whose fill value has another type.
            with open(self._handle.filepath(), "r+b") as file:
                where = read_header(file)[name]
                with mmap.mmap(file.fileno(), 0) as mapped:
                    shape, dtype, offset, strides = where
                    np.ndarray(shape, dtype, mapped, offset, strides)[tuple(box)] = raw
        else:
            variable._put(np.ascontiguousarray(raw), *_extents(box))

    def _variable(self, name: str) -> Any:
        variable = self._handle.variables[name]
        # Boxes are whole chunks, so a cache would only grow by every variable that is touched.
        if self.chunks(name) and variable.get_var_chunk_cache()[0] > 1:
            variable.set_var_chunk_cache(1)
        return variable


class XarrayStore:
    """Any format that xarray has opened. Only Zarr can be written."""

    def __init__(self, stored: xr.Dataset, location: Path, path: Path) -> None:
        self.stored, self._location, self._path = stored, location, path
        self._variables = stored.variables

    def entries(self) -> dict[str, Entry]:
        return {str(name): Entry.of(one) for name, one in self._variables.items()}

    def chunks(self, name: str) -> Sequence[int] | None:
        variable = self._variables[name]
        if "GRIB_paramId" in variable.attrs and not self._location.is_dir():
            rank = 1 if variable.dims[-1] == "values" else 2  # of a message
            return (*[1] * (variable.ndim - rank), *variable.shape[-rank:])
        sizes = map(variable.encoding.get, ("shards", "chunks", "chunksizes"))
        return next(filter(None, sizes), None)

    def read(self, name: str, box: Sequence[slice]) -> Array:
        with opening(self._path):
            return self._variables[name][tuple(box)].values

    def write(self, name: str, box: Sequence[slice], raw: Array) -> None:
        array = import_zarr(self._path).open_array(str(self._location), path=name, mode="r+")
        array[tuple(box)] = raw


def import_zarr(path: Path) -> Any:
    return import_extra("zarr", "zarr", f"the Zarr store {path}")


@contextmanager
def open_any(location: Path, path: Path) -> Iterator[xr.Dataset]:
    """A forecast's variables in any format, unread and as they are stored."""
    kind = format_of(location)
    if kind == "netcdf":
        with open_stored(path if path.resolve() == location else location) as stored:
            yield stored
    elif kind == "grib":
        yield open_grib(location, path)
    else:
        import_zarr(path)
        with opening(path):
            stored = xr.open_dataset(
                location, engine=_ZarrEngine, decode_cf=False, cache=False, consolidated=False
            )
        yield stored


class _ZarrEngine(xr.backends.ZarrBackendEntrypoint):
    open_dataset_parameters = DECODERS


@contextmanager
def open_store(location: Path, path: Path, *, briefly: bool = False) -> Iterator[Store]:
    """A file to read, which errors call `path`; `briefly` if little of it will be read."""
    if format_of(location) != "netcdf":
        with open_any(location, path) as stored:
            yield XarrayStore(stored, location, path)
        return
    is_classic = check_whole(location, path)
    with LIBRARY, reading(path):
        with opening(path):
            handle = _mapped(location) if briefly and not is_classic else None
            handle = netCDF4.Dataset(location) if handle is None else handle
        with handle:
            yield _NetCDFStore(handle)


@contextmanager
def edit_store(location: Path) -> Iterator[Store]:
    if location.is_dir():
        with open_store(location, location) as store:
            yield store
        return
    with LIBRARY, writing(), netCDF4.Dataset(location.resolve(), "r+") as handle:
        yield _NetCDFStore(handle)


def _mapped(location: Path) -> netCDF4.Dataset | None:
    """Given a name, the library reads megabytes to learn the format: five times the work."""
    with suppress(OSError, ValueError), location.open("rb") as file:
        return netCDF4.Dataset(
            location, memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        )  # type: ignore[call-overload]
    return None


def _dtype(variable: netCDF4.Variable) -> np.dtype[Any]:
    return variable.datatype if isinstance(variable.datatype, np.dtype) else np.dtype(object)


def _extents(box: Sequence[slice]) -> tuple[list[int], list[int], list[int]]:
    box = box or [slice(0, 1)]
    return [s.start for s in box], [s.stop - s.start for s in box], [1] * len(box)
