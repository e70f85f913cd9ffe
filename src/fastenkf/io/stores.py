"""Boxes of stored numbers in a member's file, through the library of its format."""

from __future__ import annotations

import mmap
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.io.classic import read_header
from fastenkf.io.netcdf import check_whole, opening, reading, writing

# The NetCDF library is not safe with several threads.
_NETCDF = threading.RLock()


class Entry(NamedTuple):
    """What a file says of one variable."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]


class Store:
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


@contextmanager
def open_store(location: Path, path: Path, *, briefly: bool = False) -> Iterator[Store]:
    """A file to read, which errors call `path`; `briefly` if little of it will be read."""
    is_classic = check_whole(location, path)
    with _NETCDF, reading(path):
        with opening(path):
            handle = _mapped(location) if briefly and not is_classic else None
            handle = netCDF4.Dataset(location) if handle is None else handle
        with handle:
            yield Store(handle)


@contextmanager
def edit_store(location: Path) -> Iterator[Store]:
    with _NETCDF, writing(), netCDF4.Dataset(location.resolve(), "r+") as handle:
        yield Store(handle)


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
