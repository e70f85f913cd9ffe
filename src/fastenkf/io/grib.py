"""All the fields of a GRIB file as one dataset, through cfgrib."""

from __future__ import annotations

import tempfile
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf._support.extras import import_extra
from fastenkf.io.netcdf import opening

# What cfgrib calls the axes that are not vertical.
_NOT_LEVELS = ("number", "time", "step", "valid_time", "latitude", "longitude")
_OPTIONS = {
    "errors": "raise",  # else a damaged message is skipped
    "ignore_keys": ["dataType"],  # which would part the control run from the perturbed ones
    "squeeze": False,
}
# Coordinates are decoded, or cfgrib would take them for fields and return each field twice.
_AS_STORED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)


def open_grib(location: Path, path: Path) -> xr.Dataset:
    """Unread and not decoded. It holds no open file."""
    cfgrib = import_extra("cfgrib", "grib", f"the GRIB file {path}")
    status = location.stat()
    with opening(path):
        return _opened(cfgrib, location, path, (status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=256)
def _opened(cfgrib: Any, location: Path, path: Path, version: object) -> xr.Dataset:
    """Kept, since finding the messages takes a pass through the file."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        options = _OPTIONS | {"indexpath": str(Path(folder, "{short_hash}"))}
        parts = cfgrib.open_datasets(str(location), options, cache=False, **_AS_STORED)
    if not parts:
        raise InputError(f"{path} holds no GRIB message")
    is_alone, variables = len(parts) == 1, dict[Any, xr.Variable]()
    for part in parts:
        _add(_without_lone_axes(part, is_alone), variables, path)
    return xr.Dataset(variables, attrs=parts[0].attrs)


def _without_lone_axes(part: xr.Dataset, is_alone: bool) -> xr.Dataset:
    """Beside fields on other levels, a level such as 2 m or the surface is only an attribute."""
    for dim in [dim for dim, size in part.sizes.items() if size == 1]:
        if dim in _NOT_LEVELS:
            part = part if dim in ("latitude", "longitude") else part.squeeze(dim)
        elif str(dim).startswith("isobaric"):
            part = part.squeeze(dim) if is_alone else part
        else:
            level = part.variables[dim].values[0] if dim in part.variables else 0
            part = part.squeeze(dim, drop=True)
            for variable in part.variables.values():
                if "GRIB_paramId" in variable.attrs:
                    variable.attrs = variable.attrs | {"GRIB_level": level}
    return part


def _add(part: xr.Dataset, variables: dict[Any, xr.Variable], path: Path) -> None:
    """A name that is taken gets the kind of level as an ending, and other levels get a number."""
    fields = [name for name, one in part.variables.items() if "GRIB_paramId" in one.attrs]
    names = {}
    for name, one in part.variables.items():
        new, count = name, 1
        if name in fields and name in variables:
            new = f"{name}_{one.attrs.get('GRIB_typeOfLevel')}"
        stem = new
        while new in variables and (name in fields or not one.equals(variables[new])):
            if name in _NOT_LEVELS:
                raise InputError(
                    f"the fields of {path} differ in their {name}; "
                    "copy those that belong together into a file, as grib_copy does"
                )
            new, count = f"{stem}{count + 1}", count + 1
        names[name] = new
    part = part.rename({old: new for old, new in names.items() if old != new})
    for name, one in part.variables.items():
        # "dtype" is a hint for xarray, and its older versions cannot open a file that holds it.
        attrs = {k: v for k, v in one.attrs.items() if k not in ("GRIB_missingValue", "dtype")}
        if attrs.get("standard_name") == "unknown":
            del attrs["standard_name"]
        if "GRIB_paramId" in attrs:
            placing = [n for n in names.values() if n not in part.dims]
            placing = [n for n in placing if "GRIB_paramId" not in part.variables[n].attrs]
            attrs["coordinates"] = " ".join(map(str, placing))
        variables[name] = one.copy(deep=False)
        variables[name].attrs, variables[name].encoding = attrs, {}
