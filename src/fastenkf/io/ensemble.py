"""An ensemble in one NetCDF file or in one per member, and its analysis in copies of them."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import MOST_MEMBERS, require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf.io.markers import is_fill
from fastenkf.io.member_file import (
    Block,
    MemberFile,
    guess_member_dim,
    known_member_dim,
    open_raw,
    raw_variable,
)
from fastenkf.io.netcdf import open_stored, reading, writing
from fastenkf.io.template import MEMBER, check_alike, read_template, resized, with_wider_dtypes

# A part of the ensemble: a slice with step 1 for any of its dimensions.
Region: TypeAlias = Mapping[Hashable, slice]


class EnsembleFiles:
    """The members at one time. It holds no open file and no values, and can be pickled.

    `template` is the ensemble with its coordinates and placeholders for the values. Its variables
    have the dimensions of their `layouts`, with the members along `MEMBER`.
    """

    template: xr.Dataset

    def __init__(self, paths: Sequence[Path], time: str | None, member_dim: str | None) -> None:
        check_distinct(paths, "a member")
        self.files: list[MemberFile] = []
        self.members = 0
        # The dimension that is taken for the members only because it comes first.
        self.guessed_member_dim: Hashable | None = None
        for path in paths:
            with open_stored(path) as stored:
                dim = known_member_dim(stored, path, member_dim)
                if dim is None and len(paths) == 1:
                    dim = self.guessed_member_dim = guess_member_dim(stored, path)
                file = MemberFile.of(stored, path, dim, self.members, time)
                template, layouts = read_template(stored, file)
            if self.files:
                check_alike(path, template, paths[0], self.template)
                self.template = with_wider_dtypes(self.template, template)
            else:
                self.template, self.layouts = template, layouts
            self.files.append(file)
            self.members = file.members.stop
        if not 2 <= self.members <= MOST_MEMBERS:
            raise InputError(
                f"an ensemble has 2 to {MOST_MEMBERS:,} members, not {self.members:,} ({paths[0]})"
            )
        self.template = resized(self.template, self.members)
        self.undeclared_fills: dict[str, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        # NumPy would pickle the placeholders at their full size.
        return {**vars(self), "template": resized(self.template, 0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, template=resized(state["template"], state["members"]))

    @property
    def date(self) -> cftime.datetime | None:
        """The time of the first member, if its file tells it."""
        return self.files[0].time.date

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

        def read_part(file: MemberFile, some: Collection[str]) -> None:
            with reading(file.path), open_raw(file.location, "r") as handle:
                for name in some:
                    variable, packing = raw_variable(handle, name)
                    for key, part in file.pieces(variable, blocks[name], arrays[name]):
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

        def write_part(file: MemberFile, some: Collection[str]) -> None:
            with writing(), open_raw(target_of[file.path], "r+") as handle:
                for name in some:
                    variable, packing = raw_variable(handle, name)
                    block = self._block(name, region)
                    for key, part in file.pieces(variable, block, arrays[name]):
                        variable[key], count = packing.repack(np.asarray(variable[key]), part)
                        clipped[name] += count

        self._visit(write_part, arrays, region)
        return +clipped

    def _block(self, name: str, region: Region | None) -> Block:
        sizes = self.template[name].sizes
        return {
            dim: range(size)[(region or {}).get(dim, slice(None))] for dim, size in sizes.items()
        }

    def _nbytes(self, name: str, block: Block) -> int:
        return math.prod(map(len, block.values())) * self.template[name].dtype.itemsize

    def _visit(
        self, task: Callable[[MemberFile, Collection[str]], None],
        names: Collection[str], region: Region | None,
    ) -> None:  # fmt: skip
        """`task(file, some of the names)` for the files that `region` touches."""
        wanted = range(self.members)[(region or {}).get(MEMBER, slice(None))]
        # Opening a file is slow, but a lone one is taken by variable so that progress shows.
        groups = [names] if len(self.files) > 1 else [[name] for name in names]
        parts = [(file, some) for file in self.files if file.among(wanted) for some in groups]
        # One thread, because the NetCDF library is not safe with more.
        map_ranges(lambda k, _: task(*parts[k]), len(parts), step=1, threads=1)


def check_distinct(paths: Sequence[Path], what: str) -> None:
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise InputError(f"{path} is given {count} times as {what}")
