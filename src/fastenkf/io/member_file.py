"""One file of an ensemble: where its members are, and their values piece by piece."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.roles import fullest_dims, named_member_dim, role_of
from fastenkf.io.packing import Packing
from fastenkf.io.times import ChosenTime

# The indices along each dimension of a variable, with the ensemble's members first.
Box: TypeAlias = dict[Hashable, range]
# Files are read and written in pieces of about this many values, to bound the scratch memory.
_PIECE = 1 << 20


class StoredVariable(NamedTuple):
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # as declared, in this machine's byte order
    packing: Packing


class Chunks(NamedTuple):
    """An uncompressed array in a file. One that is not chunked is a single chunk."""

    dtype: np.dtype[Any]  # with the file's byte order
    shape: tuple[int, ...]  # of each
    strides: tuple[int, ...]  # within each
    offsets: Array  # with an axis for each of the array's; -1 if it was never written


class Piece(NamedTuple):
    """A part of a box that is read or written at once."""

    key: tuple[slice, ...]  # in the stored variable
    place: tuple[slice, ...]  # in the box
    axes: tuple[int | None, ...]  # for each stored axis, the box's

    def as_stored(self, values: Array) -> Array:
        """A view of values of the shape of `place`, with the stored variable's axes."""
        order = [axis for axis in self.axes if axis is not None]
        turned = values.transpose([*order, *[0] * (0 not in order)])
        turned = turned if 0 in order else turned[..., 0]
        return np.expand_dims(turned, [k for k, axis in enumerate(self.axes) if axis is None])

    def as_placed(self, stored: Array) -> Array:
        """The inverse of `as_stored`."""
        order = [axis for axis in self.axes if axis is not None]
        kept = stored.squeeze(tuple(k for k, axis in enumerate(self.axes) if axis is None))
        turned = kept.transpose(np.argsort(order).tolist())
        return turned if 0 in order else turned[None]


@dataclass(frozen=True)
class MemberFile:
    path: Path  # as the user gave it, for messages
    location: Path  # absolute, for processes in other folders
    member_dim: Hashable | None
    members: range  # their numbers in the ensemble
    time: ChosenTime
    variables: Mapping[str, StoredVariable]
    places: Mapping[str, Chunks] | None = None  # of the uncompressed variables, if known

    def among(self, wanted: range) -> range:
        """Those of the wanted members that this file holds."""
        return range(max(wanted.start, self.members.start), min(wanted.stop, self.members.stop))

    def pieces(self, name: str, box: Box, chunks: Sequence[int] | None) -> Iterator[Piece]:
        """This file's part of a box. No chunk is cut, since each is unpacked whole."""
        dims, (wanted, *others) = self.variables[name].dims, box.values()
        held, first = self.among(wanted), self.members.start
        spans = [range(held.start - first, held.stop - first), *others]
        origins = [wanted.start - first, *(span.start for span in others)]
        own = [self.member_dim, *list(box)[1:]]
        axes = tuple(own.index(dim) if dim in own else None for dim in dims)
        stored = [
            range(at := self.time.index[dim], at + 1) if axis is None else spans[axis]
            for dim, axis in zip(dims, axes, strict=True)
        ]
        order = [axis for axis in axes if axis is not None]
        for key in whole_chunks(stored, chunks, order != sorted(order)):
            along = {axis: part for axis, part in zip(axes, key, strict=True) if axis is not None}
            parts = [along.get(axis, slice(0, 1)) for axis in range(len(own))]
            place = [slice(p.start - o, p.stop - o) for p, o in zip(parts, origins, strict=True)]
            yield Piece(key, tuple(place), axes)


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


def whole_chunks(
    spans: list[range], chunks: Sequence[int] | None, is_turned: bool = False
) -> Iterator[tuple[slice, ...]]:
    """A box in pieces that take little memory."""
    sizes, chunks = [len(span) for span in spans], chunks or [1] * len(spans)
    # With the axes in another order, small pieces would be stored in scraps.
    cuts, most = [], _PIECE * (4 if is_turned else 1)
    for axis, (span, chunk) in enumerate(zip(spans, chunks, strict=True)):
        edges = [span.start, span.stop]
        if math.prod(sizes) > most:
            step = chunk * max(1, most * sizes[axis] // math.prod(sizes) // chunk)
            edges[1:1] = range(span.start // step * step + step, span.stop, step)
            sizes[axis] = min(step, sizes[axis])
        cuts.append([slice(*ends) for ends in itertools.pairwise(edges) if ends[0] < ends[1]])
    return itertools.product(*cuts)
