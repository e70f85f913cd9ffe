"""Which format a forecast has, and which its analysis gets."""

import io
import re
from contextlib import suppress
from pathlib import Path
from typing import Literal


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def format_of(path: Path) -> Literal["netcdf", "zarr", "grib"]:
    """By content. Whatever is neither of the others is left to the NetCDF reader to refuse."""
    if is_zarr(path):
        return "zarr"
    with suppress(OSError), path.open("rb") if path.is_file() else io.BytesIO() as file:
        # A bulletin's heading may come before the first message.
        start = file.read(64)
        if not start.startswith((b"CDF", b"\x89HDF")) and re.search(b"GRIB...[\1\2]", start, re.S):
            return "grib"
    return "netcdf"


def output_format(source: Path, target: Path) -> Literal["netcdf", "zarr"]:
    """The one that the target's name tells, else the source's. GRIB is not written."""
    suffix = target.suffix.lower()
    keeps_zarr = is_zarr(source) and suffix not in (".nc", ".nc4", ".cdf", ".h5")
    return "zarr" if suffix == ".zarr" or keeps_zarr else "netcdf"
