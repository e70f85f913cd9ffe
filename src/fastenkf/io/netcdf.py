"""Opening NetCDF files, with a clear error for one that is not whole."""

from __future__ import annotations

import errno
import traceback
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.coordinates import level_coordinates, placing_names
from fastenkf.io.classic import promised_size
from fastenkf.io.packing import Packing
from fastenkf.io.packing_attributes import ATTRIBUTES

DECODERS = (
    "mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords",
)  # fmt: skip
_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF"
_NOT_THE_FILES_FAULT = (errno.EACCES, errno.EMFILE, errno.ENFILE)
_OTHER_FORMATS = {
    b"GRIB": "GRIB; convert it to NetCDF first",
    b"BUFR": "BUFR; convert it to CSV or NetCDF first",
    b"PK\x03\x04": "a workbook or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}


class _Engine(xr.backends.NetCDF4BackendEntrypoint):
    """Given an engine by its name, xarray would load every other that is installed."""

    open_dataset_parameters = DECODERS


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does. Other binary formats are refused by name."""
    start = _first_bytes(path)
    for signature, advice in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {advice}")
    return start in (*_CLASSIC, _HDF5)


def check_whole(location: Path, path: Path) -> bool:
    """Refuses what is not NetCDF or is cut short. Returns whether it has a classic format."""
    shown = path if path.resolve() == location else location
    if not is_netcdf(shown):
        raise InputError(f"{path} is not a NetCDF file")
    if is_classic := _first_bytes(shown) in _CLASSIC:
        _check_length(shown)
    return is_classic


@contextmanager
def open_stored(path: Path, group: str | None = None) -> Iterator[xr.Dataset]:
    """The file's variables, unread and as they are stored."""
    check_whole(path, path)
    with opening(path):
        dataset = xr.open_dataset(
            path.resolve(), engine=_Engine, decode_cf=False, cache=False, group=group
        )
    for variable in dataset.variables.values():
        if (key := "least_significant_digit") in variable.encoding:
            variable.attrs[key] = variable.encoding[key]
    with dataset, reading(path):
        yield dataset


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """A damaged header makes the libraries fail in any way, all of which name the file here."""
    try:
        with reading(path):
            yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NOT_THE_FILES_FAULT:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        raise _damaged(path, error) from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns the NetCDF library's errors into one that names the file."""
    try:
        yield
    except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        is_librarys = "netCDF4" in frame.f_code.co_filename
        is_systems = isinstance(error, OSError) and (error.errno or 0) > 0
        if (is_systems or not is_librarys) and not isinstance(error, UnicodeError):
            raise
        raise _damaged(path, error) from None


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
    return {key: value for key, value in variable.attrs.items() if key not in ATTRIBUTES}


def read_coordinates(stored: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The numeric variables that place values in space."""
    found = {name: stored.variables[name] for name in placing_names(stored)}
    found |= level_coordinates(stored, stored.variables)
    # Of a grid mapping only the attributes count, and its value may be text.
    return {
        name: unpacked(one) if one.dtype.kind in "fiu" else xr.Variable((), 0, plain_attrs(one))
        for name, one in found.items()
    }


def _damaged(path: Path, error: Exception) -> InputError:
    reason = str(getattr(error, "strerror", None) or error or type(error).__name__)
    return InputError(f"{path} is truncated or damaged ({' '.join(reason.split())[:120]})")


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
