"""Which format a forecast has, and which its analysis gets."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Literal


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def is_hdf5(path: Path) -> bool:
    return _start(path).startswith(b"\x89HDF")


def format_of(path: Path) -> Literal["netcdf", "zarr", "grib"]:
    """By content. Whatever is neither of the others is left to the NetCDF reader to refuse."""
    if is_zarr(path):
        return "zarr"
    # A bulletin's heading may come before the first message.
    is_grib = re.match(b"(?!CDF|.HDF).*GRIB...[\1\2]", _start(path), re.DOTALL)
    return "grib" if is_grib else "netcdf"


def output_format(source: Path, target: Path) -> Literal["netcdf", "zarr"]:
    """The one that the target's name tells, else the source's. GRIB is not written."""
    suffix = target.suffix.lower()
    keeps_zarr = is_zarr(source) and suffix not in (".nc", ".nc4", ".cdf", ".h5")
    return "zarr" if suffix == ".zarr" or keeps_zarr else "netcdf"


def _start(path: Path) -> bytes:
    if path.is_file():  # a pipe would be waited for
        with suppress(OSError), path.open("rb") as file:
            return file.read(64)
    return b""
