"""An ensemble in one NetCDF file or in one per member, and its analysis in copies of them."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import netCDF4
import numpy as np
import xarray as xr

from fastenkf.arrays import Array
from fastenkf.errors import InputError
from fastenkf.io.netcdf import open_stored, plain_attrs, read_coordinates, reading, writing
from fastenkf.io.numerals import is_fill
from fastenkf.io.packing import Packing
from fastenkf.io.times import Moment, choose_time
from fastenkf.labelled.layout import Layout, find_layouts
from fastenkf.labelled.roles import dims_with_role, role_of, units_of
from fastenkf.limits import MOST_MEMBERS, require_memory
from fastenkf.parallel import map_ranges

MEMBER = "member"
# A block of the ensemble: a slice with step 1 for any of its dimensions.
Region: TypeAlias = Mapping[Hashable, slice]
# Files are read and written in pieces of about this many values, to bound the scratch memory.
_PIECE = 1 << 22


@dataclass(frozen=True)
class MemberFile:
    """One file, and where in it the members are."""

    path: Path  # as the user gave it, for messages
    location: Path  # absolute, for processes in other folders
    member_dim: Hashable | None
    members: int
    moment: Moment


class EnsembleFiles:
    """The members at one time. It holds no open file and no values, and can be pickled.

    `template` is the ensemble with its coordinates and placeholders for the values. Its variables
    have the dimensions of their `layouts`, with the members along `MEMBER`.
    """

    template: xr.Dataset

    def __init__(self, paths: Sequence[Path], time: str | None, member_dim: str | None) -> None:
        check_distinct(paths, "a member")
        self.files: list[MemberFile] = []
        for path in paths:
            with open_stored(path) as stored:
                dim = _member_dim(stored, path, member_dim, alone=len(paths) == 1)
                is_guess = member_dim is None and dim not in dims_with_role(stored, "member")
                moment = choose_time(stored, path, time, "--time", keep=dim)
                count = 1 if dim is None else stored.sizes[dim]
                file = MemberFile(path, path.resolve(), dim, count, moment)
                template, layouts = _describe(stored, file)
            if self.files:
                _check_alike(path, template, paths[0], self.template)
                self.template = _with_wider_dtypes(self.template, template)
            else:
                self.template, self.layouts = template, layouts
            self.files.append(file)
        # The dimension that is taken for the members only because it comes first.
        self.guessed_member_dim = dim if is_guess else None
        self.members = sum(file.members for file in self.files)
        if not 2 <= self.members <= MOST_MEMBERS:
            raise InputError(
                f"an ensemble has 2 to {MOST_MEMBERS:,} members, not {self.members:,} ({paths[0]})"
            )
        self.template = _resized(self.template, self.members)
        self.undeclared_fills: dict[str, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        # NumPy would pickle the placeholders at their full size.
        return {**vars(self), "template": _resized(self.template, 0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, template=_resized(state["template"], state["members"]))

    def dataset(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """These whole variables, in memory or lazy, with their coordinates."""
        others = [name for name in self.layouts if name not in arrays]
        return self.template.drop_vars(others).copy(data=arrays)

    def find_undeclared_fills(self, names: Collection[str]) -> None:
        """From now on, take a mark such as −9999 as missing if a first layer ends in it.

        Among other values it may be a true one, but hardly as the least or the greatest.
        """
        for name in set(names) - set(self.undeclared_fills):
            first = dict.fromkeys((MEMBER, *self.layouts[name].layer_dims), slice(0, 1))
            layer = self.read([name], first)[name].ravel()
            ends = np.unique([np.fmin.reduce(layer), np.fmax.reduce(layer)])
            self.undeclared_fills[name] = ends[is_fill(ends)]

    def read(self, names: Collection[str], region: Region | None = None) -> dict[str, Array]:
        """The values in `region`, by default all of them, with NaN where they are missing."""
        blocks = {name: self._block(name, region) for name in names}
        require_memory("the ensemble", sum(self._nbytes(name, blocks[name]) for name in names))
        arrays = {
            name: np.empty([len(along) for along in block.values()], self.template[name].dtype)
            for name, block in blocks.items()
        }

        def read_part(file: MemberFile, members: range, some: Collection[str]) -> None:
            with reading(file.path), _open_raw(file.location, "r") as handle:
                for name in some:
                    variable, packing = _raw_variable(handle, name)
                    for key, part in _pieces(file, members, variable, blocks[name], arrays[name]):
                        part[...] = packing.unpack(np.asarray(variable[key]))
                        for fill in self.undeclared_fills.get(name, ()):
                            part[part == fill] = np.nan

        self._visit(read_part, names, region)
        return arrays

    def copy_to(self, targets: Sequence[Path]) -> None:
        """Copy each file byte for byte, so that whatever is not written again stays as it is."""
        for file, target in zip(self.files, targets, strict=True):
            shutil.copyfile(file.location, target)

    def write(
        self, targets: Sequence[Path], arrays: Mapping[str, Array], region: Region | None = None
    ) -> Counter[str]:
        """Store the values of `region` in the copies; counts those clipped to the stored range."""
        clipped: Counter[str] = Counter()
        target_of = dict(zip((file.path for file in self.files), targets, strict=True))

        def write_part(file: MemberFile, members: range, some: Collection[str]) -> None:
            with writing(), _open_raw(target_of[file.path], "r+") as handle:
                for name in some:
                    variable, packing = _raw_variable(handle, name)
                    block = self._block(name, region)
                    for key, part in _pieces(file, members, variable, block, arrays[name]):
                        variable[key], count = packing.repack(np.asarray(variable[key]), part)
                        clipped[name] += count

        self._visit(write_part, arrays, region)
        return +clipped

    def _block(self, name: str, region: Region | None) -> dict[Hashable, range]:
        sizes = self.template[name].sizes
        return {
            dim: range(size)[(region or {}).get(dim, slice(None))] for dim, size in sizes.items()
        }

    def _nbytes(self, name: str, block: dict[Hashable, range]) -> int:
        return math.prod(map(len, block.values())) * self.template[name].dtype.itemsize

    def _visit(
        self, task: Callable[[MemberFile, range, Collection[str]], None],
        names: Collection[str], region: Region | None,
    ) -> None:  # fmt: skip
        """`task(file, the numbers of its members, names)` for the files that `region` touches."""
        wanted = range(self.members)[(region or {}).get(MEMBER, slice(None))]
        # Opening a file is slow, but a lone one is taken by variable so that progress shows.
        groups = [names] if len(self.files) > 1 else [[name] for name in names]
        parts, start = [], 0
        for file in self.files:
            if start < wanted.stop and wanted.start < start + file.members:
                parts += [(file, range(start, start + file.members), some) for some in groups]
            start += file.members
        # One thread, because the NetCDF library is not safe with more.
        map_ranges(lambda k, _: task(*parts[k]), len(parts), step=1, threads=1)


def _pieces(
    file: MemberFile, members: range, variable: Any, block: dict[Hashable, range], values: Array
) -> Iterable[tuple[tuple[int | slice, ...], Array]]:
    """Keys into a stored variable, each with the view of `values` that has the same layout."""
    wanted, *_ = block.values()
    step = max(1, _PIECE // max(1, values[0].size))
    stop = min(wanted.stop, members.stop)
    for first in range(max(wanted.start, members.start), stop, step):
        last = min(first + step, stop)
        where: dict[Hashable, Any] = {d: slice(r.start, r.stop) for d, r in block.items()}
        where[file.member_dim] = slice(first - members.start, last - members.start)
        where.update(file.moment.index)
        dims, part = [file.member_dim, *list(block)[1:]], values[first - wanted.start :]
        part = part[: last - first]
        if file.member_dim not in variable.dimensions:
            dims, part = dims[1:], part[0, ...]
        order = [dims.index(dim) for dim in variable.dimensions if dim in dims]
        yield tuple(where[dim] for dim in variable.dimensions), part.transpose(order)


def _open_raw(path: Path, mode: Any) -> netCDF4.Dataset:
    handle = netCDF4.Dataset(path.resolve(), mode)
    handle.set_auto_maskandscale(False)
    return handle


def _raw_variable(handle: netCDF4.Dataset, name: str) -> tuple[Any, Packing]:
    variable = handle.variables[name]
    attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
    return variable, Packing.of(variable.dtype, attrs)


def _member_dim(stored: xr.Dataset, path: Path, given: str | None, alone: bool) -> Hashable | None:
    if given is not None and given not in stored.dims:
        raise InputError(f"{path} has no dimension {given!r}, only {list(stored.dims)}")
    named = [given] if given else dims_with_role(stored, "member")
    if named or not alone:
        return max(named, key=lambda dim: stored.sizes[dim], default=None)
    dims = max((variable.dims for variable in stored.data_vars.values()), key=len, default=())
    if len(dims) < 2 or role_of(stored, dims[0]) is not None:
        raise InputError(
            f"{path} has no member dimension among {dict(stored.sizes)}; "
            "name it with --member-dim, or give one file per member"
        )
    return dims[0]


def _describe(stored: xr.Dataset, file: MemberFile) -> tuple[xr.Dataset, dict[str, Layout]]:
    """The file's state, with placeholders for values, and how each variable lies."""
    stored = stored.isel(file.moment.index)
    coordinates = read_coordinates(stored)
    coordinates.pop(file.member_dim, None)
    fields = {}
    for name, variable in stored.variables.items():
        if name in coordinates or variable.dtype.kind not in "fiu" or not variable.ndim:
            continue
        packing = Packing.of(variable.dtype, variable.attrs)
        is_quantity = variable.dtype.kind == "f" or packing.is_scaled
        is_field = variable.dims != (name,) and len(set(variable.dims)) == variable.ndim
        if is_quantity and is_field:
            nothing = _placeholder(packing.dtype, variable.shape)
            field = xr.Variable(variable.dims, nothing, plain_attrs(variable))
            fields[name] = field if file.member_dim else field.set_dims((MEMBER, *field.dims))
    dataset = xr.Dataset(fields, coordinates)
    if file.member_dim not in (None, MEMBER):
        if MEMBER in dataset.dims or MEMBER in dataset.variables:
            raise InputError(f"{file.path} has members along {file.member_dim!r} and {MEMBER!r}")
        dataset = dataset.rename_dims({file.member_dim: MEMBER})
    try:
        layouts = find_layouts(dataset, member_dim=MEMBER)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    first = dataset.isel({MEMBER: 0})
    template = xr.Dataset(
        {name: dataset.variables[name].transpose(*one.dims) for name, one in layouts.items()},
        {name: first.variables[name] for name in coordinates},
    )
    return template, {str(name): layout for name, layout in layouts.items()}


def _placeholder(dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(np.zeros((), dtype), shape)


def _resized(template: xr.Dataset, members: int) -> xr.Dataset:
    fields = {
        name: (field.dims, _placeholder(field.dtype, (members, *field.shape[1:])), field.attrs)
        for name, field in template.data_vars.items()
    }
    return xr.Dataset(fields, template.coords)


def check_distinct(paths: Sequence[Path], what: str) -> None:
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise InputError(f"{path} is given {count} times as {what}")


def _check_alike(path: Path, new: xr.Dataset, first_path: Path, first: xr.Dataset) -> None:
    def refuse(difference: str) -> InputError:
        return InputError(f"member {path} differs from {first_path}: {difference}")

    for name in sorted({*new.data_vars} ^ {*first.data_vars}, key=str):
        raise refuse(f"only one of them has the variable {name!r}")
    for name in first.data_vars:
        sizes = [dict(list(one[name].sizes.items())[1:]) for one in (new, first)]
        if sizes[0] != sizes[1]:
            raise refuse(f"{name!r} has the grid {sizes[0]}, not {sizes[1]}")
        if units_of(new[name]) != units_of(first[name]):
            raise refuse(f"{name!r} is in {units_of(new[name])!r}, not {units_of(first[name])!r}")
    for name in {*first.coords, *new.coords}:
        ours, theirs = first.variables.get(name), new.variables.get(name)
        if (
            ours is None
            or theirs is None
            or ours.sizes != theirs.sizes
            or not np.allclose(ours, theirs.transpose(*ours.dims), 3e-7, 0, equal_nan=True)
        ):
            raise refuse(f"their grids differ in the coordinate {name!r}")


def _with_wider_dtypes(template: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    wider = [n for n, v in other.data_vars.items() if v.dtype.itemsize > template[n].dtype.itemsize]
    return template.assign(
        {name: other.variables[name].transpose(*template[name].dims) for name in wider}
    )
