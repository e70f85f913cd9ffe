"""New NetCDF files and Zarr stores, written piece by piece."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from fastenkf.io.member_file import whole_chunks
from fastenkf.io.netcdf import writing
from fastenkf.io.stores import XarrayStore, edit_store, import_zarr

_CHUNK = 1 << 20  # values


def create(path: Path, stored: xr.Dataset, later: Collection[Hashable]) -> None:
    """A file like `stored`, which is not decoded. The variables `later` get no values yet.

    It is a Zarr store if its name ends so.
    """
    frame = xr.Dataset(
        {name: _bare(one) for name, one in stored.variables.items() if name not in later},
        attrs=_plain(stored.attrs),
    )
    big = {str(name): stored.variables[name] for name in later}
    (_create_zarr if path.suffix.lower() == ".zarr" else _create_netcdf)(path, frame, big)


def convert(source: XarrayStore, path: Path, later: Collection[str]) -> None:
    """Copy a file into another format, but for the values of the variables `later`."""
    variables = source.stored.variables
    big = [str(n) for n, one in variables.items() if one.dtype.kind in "fiu" and one.ndim > 1]
    create(path, source.stored, {*big, *later})
    with edit_store(path) as target:
        for name in [name for name in big if name not in later]:
            for box in whole_chunks(list(map(range, variables[name].shape)), source.chunks(name)):
                target.write(name, box, source.read(name, box))


def _create_netcdf(path: Path, frame: xr.Dataset, big: Mapping[str, xr.Variable]) -> None:
    with writing():
        frame.to_netcdf(path, engine="netcdf4")
        with netCDF4.Dataset(path, "a") as file:
            for name, one in big.items():
                for dim in [dim for dim in one.dims if dim not in file.dimensions]:
                    file.createDimension(str(dim), one.sizes[dim])
                attrs, dims = _plain(one.attrs), list(map(str, one.dims))
                fill = attrs.pop("_FillValue", None)
                dtype = one.dtype.newbyteorder("=")
                file.createVariable(name, dtype, dims, fill_value=fill).setncatts(attrs)


def _create_zarr(path: Path, frame: xr.Dataset, big: Mapping[str, xr.Variable]) -> None:
    import_zarr(path)
    for name, one in big.items():
        # These take no memory, and chunks of nothing but the fill value take no disk.
        fill = np.asarray(one.attrs.get("_FillValue", 0)).astype(one.dtype)
        frame[name] = _bare(xr.Variable(one.dims, np.broadcast_to(fill, one.shape), one.attrs))
        frame[name].encoding["chunks"] = _chunks(one.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of what later versions of the format may change
        frame.to_zarr(path, mode="w-")


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks, room = [], _CHUNK
    for size in reversed(shape):
        chunks.append(max(1, min(size, room)))
        room //= max(1, size)
    return tuple(reversed(chunks))


def _bare(variable: xr.Variable) -> xr.Variable:
    """So that xarray writes it as it is."""
    attrs = _plain(variable.attrs)
    encoding = {} if "_FillValue" in attrs else {"_FillValue": None}
    if variable.dtype == "S1" and variable.ndim:  # xarray would add an axis of characters
        text = np.ascontiguousarray(variable.values).view(f"S{variable.shape[-1]}")[..., 0]
        return xr.Variable(variable.dims[:-1], text, attrs, {"char_dim_name": variable.dims[-1]})
    return xr.Variable(variable.dims, variable.data, attrs, encoding)


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Zarr's attributes may be anything that JSON holds, and NetCDF's only numbers and text."""

    def plain(value: Any) -> Any:
        flat = np.asarray(value, object if isinstance(value, list) else None).ravel()
        is_numbers = all(np.asarray(one).dtype.kind in "fiu" and not np.ndim(one) for one in flat)
        return (
            value if isinstance(value, str) or (is_numbers and np.ndim(value) < 2) else str(value)
        )

    return {str(key): plain(value) for key, value in attrs.items() if not _is_library_own(key)}


def _is_library_own(key: Any) -> bool:
    return str(key).startswith(("_NC", "_Quantize"))
