"""An observation file as its reader gets it, unpacked if it was compressed."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf.io.netcdf import is_netcdf, open_stored, opening
from fastenkf.io.observations.moments import at_wanted_times
from fastenkf.io.observations.options import ReadingOptions, setting_for
from fastenkf.io.observations.vocabulary import Vocabulary

_ROOM = 64  # bytes that a reader can add without a copy
MOST_UNPACKED_BYTES = 2_000_000_000
_PACKERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_REFUSED = {
    rb"GRIB": "GRIB; convert it to NetCDF first",
    rb"BUFR": "BUFR; convert it to CSV or NetCDF first",
    rb"PK\x03\x04": "a workbook or a zip archive; save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
}


class Source:
    """`path` is the user's name for the file, and `location` is where its plain bytes are."""

    def __init__(
        self, path: Path, location: Path, vocabulary: Vocabulary, options: ReadingOptions,
        date: cftime.datetime | None, stack: ExitStack,
    ) -> None:  # fmt: skip
        self.path, self.location, self._stack = path, location, stack
        self.vocabulary, self.options, self.date = vocabulary, options, date
        self.flags: set[str] = set()  # the names of those that the format has read
        self.start = _first_bytes(location)
        for signature, advice in _REFUSED.items():
            if re.match(signature, self.start):
                raise InputError(f"{path} is {advice}")

    @cached_property
    def stored(self) -> xr.Dataset | None:
        """The root group, unread and as it is stored, if the file is NetCDF."""
        if not self.start.startswith((b"CDF", b"\x89HDF")) or not is_netcdf(self.location):
            return None
        return self._stack.enter_context(open_stored(self.location))

    @cached_property
    def groups(self) -> list[str]:
        """Of a NetCDF file."""
        if not self.start.startswith(b"\x89HDF"):
            return []
        with opening(self.location), netCDF4.Dataset(self.location.resolve()) as file:
            return list(file.groups)

    def group(self, name: str) -> xr.Dataset:
        return self._stack.enter_context(open_stored(self.location, name))

    def at_wanted_times(self, stored: xr.Dataset) -> list[xr.Dataset]:
        return [one for one, _ in at_wanted_times(stored, self.path, None, self.date, self.options)]

    def rejected(self, names: Sequence[str], codes: Array, is_good: Array) -> Array:
        """Where a flag is not among the user's good values for one of its names, else not good."""
        self.flags.update(names)
        if (kept := setting_for(self.options.keep, *names)) is None:
            return ~is_good
        if not all(re.fullmatch(r"-?\d+", one) for one in kept):
            raise InputError(f"--obs-keep: the values of {names[0]!r} are whole numbers")
        return ~np.isin(codes, [int(one) for one in kept])

    def content(self) -> bytearray:
        size = self.location.stat().st_size
        require_memory(f"reading {self.path}", 3 * size)
        data = bytearray(size + _ROOM)
        with self.location.open("rb") as file:
            del data[file.readinto(data) :]
        return data


@contextmanager
def open_source(
    path: Path, vocabulary: Vocabulary, options: ReadingOptions, date: cftime.datetime | None
) -> Iterator[Source]:
    start, location = _first_bytes(path), path
    try:
        with ExitStack() as stack:
            for signature, opener in _PACKERS.items():
                if re.match(signature, start):
                    location = Path(stack.enter_context(TemporaryDirectory())) / "unpacked"
                    _unpack(path, opener, location)
            yield Source(path, location, vocabulary, options, date, stack)
    except InputError as error:
        error.cause = str(error).replace(str(location), str(path))
        error.args = (error.cause,)
        raise


def _unpack(path: Path, opener: Callable[[Path], Any], location: Path) -> None:
    with opener(path) as packed, location.open("wb") as plain:
        while plain.tell() <= MOST_UNPACKED_BYTES:
            try:
                piece = packed.read(1 << 20)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path} is truncated or damaged ({error})") from None
            if not piece:
                return
            plain.write(piece)
    raise InputError(f"{path} holds more than {MOST_UNPACKED_BYTES:,} bytes; unpack it first")


def _first_bytes(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"cannot read {path}: it is a folder or a pipe, not a file")
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not start:
        raise InputError(f"{path} is empty")
    return start
