"""Opening NetCDF files, with a clear error for one that is not whole."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.coordinates import level_coordinates
from fastenkf.containers.labelled.roles import role_of
from fastenkf.io import packing
from fastenkf.io.classic_size import promised_size
from fastenkf.io.packing import Packing

_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF"
_OTHER_FORMATS = {
    b"GRIB": "GRIB; convert it to NetCDF first",
    b"BUFR": "BUFR; convert it to CSV or NetCDF first",
    b"PK\x03\x04": "a workbook or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does. Other binary formats are refused by name."""
    start = _first_bytes(path)
    for signature, advice in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {advice}")
    return start in (*_CLASSIC, _HDF5)


@contextmanager
def open_stored(path: Path) -> Iterator[xr.Dataset]:
    """The file's variables, unread and as they are stored."""
    if not is_netcdf(path):
        raise InputError(f"{path} is not a NetCDF file")
    if _first_bytes(path) in _CLASSIC:
        _check_length(path)
    with reading(path):
        dataset = xr.open_dataset(path.resolve(), engine="netcdf4", decode_cf=False, cache=False)
    with dataset, reading(path):
        yield dataset


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns the NetCDF library's errors into one that names the file."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if "NetCDF" not in str(error):
            raise
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} is truncated or damaged ({reason})") from None


@contextmanager
def writing() -> Iterator[None]:
    """The NetCDF library reports a failed write as a RuntimeError, and often without its cause."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{error}; is the disk full?") from None


def unpacked(variable: xr.Variable) -> xr.Variable:
    """A stored numeric variable, read: floats with NaN where missing."""
    values = Packing.of(variable.dtype, variable.attrs).unpack(variable.values)
    return xr.Variable(variable.dims, values, plain_attrs(variable))


def plain_attrs(variable: xr.Variable) -> dict[Hashable, object]:
    return {key: value for key, value in variable.attrs.items() if key not in packing.ATTRIBUTES}


def read_coordinates(stored: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The numeric variables that place values in space."""
    roles = {name: role_of(stored, name) for name in stored.variables}
    is_projected = {"x", "y"} <= set(roles.values())
    # With more dimensions than these, a variable called "depth" or "x" is a field.
    most_dims: dict[str | None, int] = {"lat": 4, "lon": 4, "level": 0}
    most_dims |= {"x": 1, "y": 1} if is_projected else {}
    found = {
        name: variable
        for name, variable in stored.variables.items()
        if variable.dtype.kind in "fiu"
        and (variable.dims == (name,) or variable.ndim <= most_dims.get(roles[name], -1))
    }
    found |= level_coordinates(stored, stored.variables)
    return {name: unpacked(variable) for name, variable in found.items()}


def _first_bytes(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"cannot read {path}: it is a folder or a pipe, not a file")
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not start:
        raise InputError(f"{path} is empty")
    return start


def _check_length(path: Path) -> None:
    try:
        with path.open("rb") as file:
            promised = promised_size(file)
    except (EOFError, LookupError, OSError, OverflowError, ValueError):
        raise InputError(f"{path} is truncated or damaged: its header cannot be read") from None
    if (size := path.stat().st_size) < promised:
        raise InputError(f"{path} is truncated: it has {size:,} of its {promised:,} bytes")
