"""Variables without a place, read from the members' files and written into their copies."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.member_file import MemberFile
from fastenkf.io.packing import Bounds
from fastenkf.io.stores import edit_store, open_store


def read_parameters(forecast: EnsembleFiles, names: Collection[str]) -> dict[str, Array]:
    """Each as `(members, ...)`, NaN where it is missing."""
    parts: dict[str, list[Array]] = {name: [] for name in names}
    for file in forecast.files if names else ():
        with open_store(file.location, file.path) as store:
            for name, own in parts.items():
                _check(name, file, forecast)
                values = file.variables[name].packing.unpack(store.read(name, _key(name, file)))
                own.append(np.moveaxis(*_member_axis(np.asarray(values), name, file), 0))
                if own[-1].shape[1:] != own[0].shape[1:]:
                    raise InputError(f"{name} has another shape in {file.path} than in the first")
    return {name: np.concatenate(own) for name, own in parts.items()}


def differing_scalars(forecast: EnsembleFiles) -> list[str]:
    """The single numbers that differ between the members' own files."""
    names = [
        name
        for name, one in forecast.files[0].variables.items()
        if not one.dims and one.dtype.kind == "f" and name not in forecast.template.variables
        if len(forecast.files) > 1 and all(_is_scalar(name, file) for file in forecast.files)
    ]
    found = read_parameters(forecast, names)
    return [name for name, values in found.items() if len(np.unique(values)) > 1]


def write_parameters(
    forecast: EnsembleFiles, targets: Sequence[Path], values: Mapping[str, Array],
    bounds: Mapping[str, Bounds | None],
) -> dict[str, int]:  # fmt: skip
    """Returns how many values of each were beyond what its packing holds."""
    clipped = dict.fromkeys(values, 0)
    for file, target in zip(forecast.files, targets, strict=True) if values else ():
        with open_store(file.location, file.path) as old, edit_store(target) as new:
            for name, members in values.items():
                raw = np.asarray(old.read(name, key := _key(name, file)))
                own = members[file.members.start : file.members.stop]
                own = np.moveaxis(own, 0, _member_axis(raw, name, file)[1]).ravel()
                packed, count = file.variables[name].packing.repack(raw.ravel(), own, bounds[name])
                new.write(name, key, packed.reshape(raw.shape))
                clipped[name] += count
    return clipped


def dims_of_parameter(forecast: EnsembleFiles, name: str) -> list[Hashable]:
    """Those that follow the members in what `read_parameters` returns."""
    file = forecast.files[0]
    return [dim for dim in file.variables[name].dims if dim != file.member_dim]


def _is_scalar(name: str, file: MemberFile) -> bool:
    one = file.variables.get(name)
    return one is not None and not one.dims and one.dtype.kind == "f" and file.member_dim is None


def _check(name: str, file: MemberFile, forecast: EnsembleFiles) -> None:
    one = file.variables.get(name)
    if one is None:
        why = f"{file.path} has no such numbers"
    elif name in forecast.template.variables:
        why = "it is a field on the grid" if name in forecast.layouts else "it is a coordinate"
    elif file.member_dim is not None and file.member_dim not in one.dims:
        why = f"it does not lie along {file.member_dim!r}"
    elif one.dtype.kind != "f" and not one.packing.is_scaled:
        why = "it holds whole numbers"
    else:
        return
    raise InputError(f"--parameters names {name!r}, but {why}", argument="parameters")


def _key(name: str, file: MemberFile) -> tuple[slice, ...]:
    one, at = file.variables[name], file.time.index
    return tuple(
        slice(at[dim], at[dim] + 1) if dim in at else slice(0, size)
        for dim, size in zip(one.dims, one.shape, strict=True)
    )


def _member_axis(values: Array, name: str, file: MemberFile) -> tuple[Array, int]:
    if file.member_dim is None:
        return values[None], 0
    return values, file.variables[name].dims.index(file.member_dim)
