"""An ensemble in one file or in one per member, and its analysis in copies of them."""

from __future__ import annotations

import math
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import MOST_MEMBERS, require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf.containers.labelled.not_data import Placeholders, blank_stray_marks, find_placeholders
from fastenkf.io.addresses import value_ranges
from fastenkf.io.layers import same_within
from fastenkf.io.member_file import Box, MemberFile
from fastenkf.io.members import Members
from fastenkf.io.stores import Store, open_store
from fastenkf.io.template import MEMBER, resized

# A part of the ensemble: a slice with step 1 for any of its dimensions.
Region: TypeAlias = Mapping[Hashable, slice]


class EnsembleFiles:
    """The members at one time. It holds no open file and no values, and can be pickled.

    `template` is the ensemble with its coordinates and placeholders for the values. Its variables
    have the dimensions of their `layouts`, with the members along `MEMBER`. Those of `unplaced`
    have no grid.
    """

    def __init__(
        self, paths: Sequence[Path], time: str | None, member_dim: str | None,
        grid: Path | None = None,
    ) -> None:  # fmt: skip
        self._given = member_dim, grid
        check_distinct(paths, "a member")
        found = Members(paths, time, member_dim, grid)
        self.files, self.guessed_member_dim = found.files, found.guessed_dim
        self.members = self.files[-1].members.stop
        if not 2 <= self.members <= MOST_MEMBERS:
            raise InputError(
                f"an ensemble has 2 to {MOST_MEMBERS:,} members, not {self.members:,} ({paths[0]})"
            )
        self.template = resized(found.contents.template, self.members)
        self.unplaced = resized(found.contents.unplaced, self.members)
        self.layouts, self.land_masks = found.contents.layouts, found.contents.land_masks
        self.placeholders: dict[str, Placeholders | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        # NumPy would pickle the templates at their full size.
        return vars(self) | {key: resized(vars(self)[key], 0) for key in ("template", "unplaced")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        grown = {key: resized(state[key], state["members"]) for key in ("template", "unplaced")}
        vars(self).update(state | grown)

    @property
    def date(self) -> cftime.datetime | None:
        """The time of the first member, if its file tells it."""
        return self.files[0].time.date

    @property
    def dates(self) -> Sequence[cftime.datetime | None]:
        """Of every time that the first member's file holds."""
        return self.files[0].time.dates

    def at(self, time: int) -> EnsembleFiles:
        """The same members at the time of this index."""
        return EnsembleFiles([file.path for file in self.files], str(time), *self._given)

    def file_of(self, member: int) -> MemberFile:
        return next(file for file in self.files if member in file.members)

    def field(self, name: str) -> xr.Variable:
        return (self.template if name in self.layouts else self.unplaced).variables[name]

    def box(self, name: str, region: Region | None = None) -> Box:
        sizes = self.field(name).sizes.items()
        return {dim: range(size)[(region or {}).get(dim, slice(None))] for dim, size in sizes}

    def dataset(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """These whole variables, in memory or lazy, with their coordinates."""
        others = [name for name in self.layouts if name not in arrays]
        return self.template.drop_vars(others).copy(data=arrays)

    def find_undeclared_fills(self, names: Collection[str]) -> None:
        """From now on, take the points that hold no data in these variables as missing."""
        with ExitStack() as stack:
            store_of = cache(lambda k: stack.enter_context(_open(self.file_of(k))))

            def read(name: str, member: int, part: slice) -> Array:
                file, dims = self.file_of(member), self.field(name).dims
                box = self.box(name, {MEMBER: slice(member, member + 1), dims[1]: part})
                values = self._empty(name, box)
                _read_into(values, store_of(file.members.start), file, name, box)
                return values[0]

            for name in [name for name in names if name not in self.placeholders]:
                like, masks = self.field(name), self.land_masks
                self.placeholders[name] = find_placeholders(name, like, partial(read, name), masks)

    def read(self, names: Collection[str], region: Region | None = None) -> dict[str, Array]:
        """The values in `region`, by default all of them, with NaN where they are missing."""
        boxes = {name: self.box(name, region) for name in names}
        require_memory("the ensemble", sum(self._nbytes(name, boxes[name]) for name in names))
        arrays = {name: self._empty(name, box) for name, box in boxes.items()}

        def read_file(file: MemberFile, some: Collection[str]) -> None:
            with _open(file) as store:
                for name in some:
                    _read_into(arrays[name], store, file, name, boxes[name])

        self._visit(read_file, names, region)
        for name, (members, *box) in ((name, box.values()) for name, box in boxes.items()):
            if found := self.placeholders.get(name):
                mask = found.mask([slice(along.start, along.stop) for along in box])
                np.copyto(arrays[name], np.nan, where=mask)
            for member in range(len(members)):
                blank_stray_marks(arrays[name][member : member + 1])
        return arrays

    def extremes(self, name: str) -> Array:
        """Values of the first member among which are its least and greatest finite ones."""
        self.find_undeclared_fills([name])
        found = [np.empty(0)]
        for box in _slabs(self.box(name, {MEMBER: slice(0, 1)})):
            region = {dim: slice(along.start, along.stop) for dim, along in box.items()}
            values = self.read([name], region)[name]
            values[np.isinf(values)] = np.nan
            found.append(np.array([end.reduce(values, axis=None) for end in (np.fmin, np.fmax)]))
        return np.concatenate(found)

    def differing(self, names: Collection[str]) -> list[str]:
        """Those of these variables that are not the same in all members."""
        first, *others = self.files
        places = first.places or {}
        if first.member_dim is None and all(file.places is not None for file in others):
            # The files are laid out alike, so equal bytes spare opening them.
            ranges = value_ranges(places[name] for name in names if name in places)
            if all(same_within(first.location, file.location, ranges) for file in others):
                names = [name for name in names if name not in places]
        digests: dict[str, set[int]] = {name: set() for name in names}
        for file in self.files:
            if pending := [name for name in names if len(digests[name]) < 2]:
                with _open(file) as store:
                    for name in pending:
                        for member in file.members:
                            if len(digests[name]) < 2:
                                digests[name].add(self._digest(store, file, name, member))
        return [name for name in names if len(digests[name]) > 1]

    def fingerprint(self, names: Collection[str]) -> int:
        """A number that tells the first member's values from those of another forecast."""
        with _open(self.files[0]) as store:
            digests = [self._digest(store, self.files[0], name, 0) for name in sorted(names)]
        return zlib.crc32(str(digests).encode())

    def _digest(self, store: Store, file: MemberFile, name: str, member: int) -> int:
        digest = 0
        for box in _slabs(self.box(name, {MEMBER: slice(member, member + 1)})):
            _read_into(values := self._empty(name, box), store, file, name, box)
            values[np.isnan(values)] = np.nan  # there are many kinds of NaN
            digest = zlib.crc32(values.data, digest)
        return digest

    def _empty(self, name: str, box: Box) -> Array:
        require_memory("the ensemble", self._nbytes(name, box))
        return np.empty([len(along) for along in box.values()], self.field(name).dtype)

    def _nbytes(self, name: str, box: Box) -> int:
        return math.prod(map(len, box.values())) * self.field(name).dtype.itemsize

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


def _open(file: MemberFile) -> Any:
    return open_store(file.location, file.path)


def _read_into(values: Array, store: Store, file: MemberFile, name: str, box: Box) -> None:
    for piece in file.pieces(name, box, store.chunks(name)):
        raw = store.read(name, piece.key)
        piece.as_stored(values[piece.place])[...] = file.variables[name].packing.unpack(raw)


def _slabs(box: Box) -> Iterator[Box]:
    """One member's box, cut along its first axis into parts that take little memory."""
    dim = list(box)[min(1, len(box) - 1)]
    step = max(1, (1 << 22) * len(box[dim]) // max(1, math.prod(map(len, box.values()))))
    for start in range(0, len(box[dim]), step):
        yield box | {dim: box[dim][start : start + step]}
