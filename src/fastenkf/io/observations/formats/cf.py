"""NetCDF by the CF conventions: images, and stations in any of CF's arrangements."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.roles import role_of
from fastenkf.io.netcdf import plain_attrs, unpacked
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.table import check_rows


def recognises(source: Source) -> bool:
    return source.stored is not None


def read(source: Source) -> Iterator[xr.Dataset]:
    assert source.stored is not None
    yield _with_station_dim(_without_ragged_arrays(source.stored, source.path))


def _with_station_dim(stored: xr.Dataset) -> xr.Dataset:
    """The file of a single station, which has one latitude and one longitude, as a list of one."""
    ranks = {(role_of(stored, name), v.ndim) for name, v in stored.variables.items()}
    positions = {(role, rank) for role, rank in ranks if role in ("lat", "lon")}
    if positions == {("lat", 0), ("lon", 0)}:
        return stored.reset_coords().expand_dims("the station")
    return stored


def _without_ragged_arrays(stored: xr.Dataset, path: Path) -> xr.Dataset:
    """With what belongs to a station or a profile repeated at each of its samples."""
    stored = _with_one_sample_dim(stored, path)
    # Profiles name their station by an index, and count their own samples.
    for key in ("instance_dimension", "sample_dimension"):
        for name in [name for name, one in stored.variables.items() if key in one.attrs]:
            link, what = stored.variables[name], f"{path}: {name!r}"
            other = str(link.attrs[key]).strip()
            if (
                link.ndim != 1
                or link.dtype.kind not in "fiu"
                or other not in {*stored.dims} - {*link.dims}
            ):
                raise InputError(f"{what} has the {key} {other!r}, which does not fit the file")
            is_index = key == "instance_dimension"
            samples, instances = (link.dims[0], other) if is_index else (other, link.dims[0])
            check_rows(path, max(stored.sizes[samples], stored.sizes[instances]))
            owners_of = _indexed if is_index else _contiguous
            owners = owners_of(unpacked(link).values, stored.sizes[other], what)
            stored = _spread(stored.drop_vars([name]), instances, samples, owners)
    return stored


def _with_one_sample_dim(stored: xr.Dataset, path: Path) -> xr.Dataset:
    """The World Ocean Database counts each variable apart: a cast has all its samples or none."""
    links = {
        name: other
        for name, one in stored.variables.items()
        if one.ndim == 1 and one.dtype.kind in "fiu"
        if (other := str(one.attrs.get("sample_dimension")).strip()) in stored.dims
        if any(other in v.dims and v.dtype.kind in "fiu" for v in stored.variables.values())
    }
    if len(set(links.values())) < 2 or len({stored.variables[name].dims for name in links}) > 1:
        return stored
    counts, owners = {}, {}
    for name, dim in links.items():
        check_rows(path, max(stored.sizes[dim], stored.variables[name].size))
        counts[name] = np.nan_to_num(unpacked(stored.variables[name]).values)
        owners[name] = _contiguous(counts[name], stored.sizes[dim], f"{path}: {name!r}")
    fullest = max(links, key=lambda name: len(owners[name]))
    samples = links.pop(fullest)
    variables = {name: one for name, one in stored.variables.items() if name not in links}
    for name, dim in links.items():
        if ((counts[name] != counts[fullest]) & (counts[name] != 0)).any():
            raise InputError(f"{path}: {name!r} counts other samples than {fullest!r}")
        rows = np.flatnonzero(counts[name][owners[fullest]])
        for key, one in stored.variables.items():
            if one.dims == (dim,) and one.dtype.kind in "fiu":
                own = unpacked(one)
                values = np.full(stored.sizes[samples], np.nan, np.result_type(own, np.float32))
                values[rows] = own.values[: len(rows)]
                variables[key] = xr.Variable([samples], values, plain_attrs(one))
    return xr.Dataset(variables, attrs=stored.attrs)


def _indexed(index: Array, instances: int, what: str) -> Array:
    if ((index < 0) | (index >= instances)).any():
        raise InputError(f"{what} must count the {instances:,} stations from 0, but goes beyond")
    return np.nan_to_num(index, nan=-1).astype(np.intp)


def _contiguous(counts: Array, samples: int, what: str) -> Array:
    counts = np.nan_to_num(counts).astype(np.float64)
    if (counts < 0).any() or counts.sum() > samples:
        raise InputError(f"{what} counts {counts.sum():,.0f} samples, but there are {samples:,}")
    return np.repeat(np.arange(len(counts)), counts.astype(np.intp))


def _spread(
    stored: xr.Dataset, instances: Hashable, samples: Hashable, owners: Array
) -> xr.Dataset:
    """Samples without an owner are space that the file has not used yet."""
    used = np.flatnonzero(owners >= 0)
    index, variables = xr.Variable([samples], owners[used]), {}
    for name, variable in stored.variables.items():
        one = variable.to_base_variable()
        if samples in one.dims and len(used) < stored.sizes[samples]:
            one = one.load()[{samples: used}]
        variables[name] = one.load()[{instances: index}] if instances in one.dims else one
    return xr.Dataset(variables, attrs=stored.attrs)
