"""One file of an ensemble: where its members are, and their values piece by piece."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import netCDF4
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.roles import fullest_dims, named_member_dim, role_of
from fastenkf.io.packing import Packing
from fastenkf.io.times import ChosenTime, choose_time

# The indices along each dimension of a variable, with the ensemble's members first.
Block: TypeAlias = dict[Hashable, range]
# Files are read and written in pieces of about this many values, to bound the scratch memory.
_PIECE = 1 << 22


@dataclass(frozen=True)
class MemberFile:
    path: Path  # as the user gave it, for messages
    location: Path  # absolute, for processes in other folders
    member_dim: Hashable | None
    members: range  # their numbers in the ensemble
    time: ChosenTime

    @classmethod
    def of(
        cls, stored: xr.Dataset, path: Path, member_dim: Hashable | None, first: int,
        time: str | None,
    ) -> MemberFile:  # fmt: skip
        count = 1 if member_dim is None else stored.sizes[member_dim]
        chosen = choose_time(stored, path, time, "--time", keep=member_dim)
        return cls(path, path.resolve(), member_dim, range(first, first + count), chosen)

    def among(self, wanted: range) -> range:
        """Those of the wanted members that this file holds."""
        return range(max(wanted.start, self.members.start), min(wanted.stop, self.members.stop))

    def pieces(
        self, variable: netCDF4.Variable, block: Block, values: Array
    ) -> Iterator[tuple[tuple[int | slice, ...], Array]]:
        """Keys into a stored variable, each with the view of the block's `values` that it fits."""
        wanted, *_ = block.values()
        held, step = self.among(wanted), max(1, _PIECE // max(1, values[0].size))
        where: dict[Hashable, Any] = {dim: _as_slice(along) for dim, along in block.items()}
        where.update(self.time.index)
        for members in (held[start : start + step] for start in range(0, len(held), step)):
            where[self.member_dim] = _as_slice(members, self.members.start)
            dims = [self.member_dim, *list(block)[1:]]
            part = values[_as_slice(members, wanted.start)]
            if self.member_dim not in variable.dimensions:
                dims, part = dims[1:], part[0, ...]
            order = [dims.index(dim) for dim in variable.dimensions if dim in dims]
            yield tuple(where[dim] for dim in variable.dimensions), part.transpose(order)


def known_member_dim(stored: xr.Dataset, path: Path, given: str | None) -> Hashable | None:
    """The dimension that the user names, else one with a usual name."""
    if given is not None and given not in stored.dims:
        raise InputError(f"{path} has no dimension {given!r}, only {list(stored.dims)}")
    return named_member_dim(stored) if given is None else given


def guess_member_dim(stored: xr.Dataset, path: Path) -> Hashable:
    """The first dimension of a lone file, unless it is a time, a level or an axis."""
    dims = fullest_dims(stored)
    if len(dims) < 2 or role_of(stored, dims[0]) is not None:
        raise InputError(
            f"{path} has no member dimension among {dict(stored.sizes)}; "
            "name it with --member-dim, or give one file per member"
        )
    return dims[0]


def open_raw(path: Path, mode: Any) -> netCDF4.Dataset:
    """The file in the NetCDF library itself, which xarray cannot change in place."""
    handle = netCDF4.Dataset(path.resolve(), mode)
    handle.set_auto_maskandscale(False)
    return handle


def raw_variable(handle: netCDF4.Dataset, name: str) -> tuple[Any, Packing]:
    variable = handle.variables[name]
    attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
    return variable, Packing.of(variable.dtype, attrs)


def _as_slice(indices: range, origin: int = 0) -> slice:
    return slice(indices.start - origin, indices.stop - origin)
