"""Makes every variable ready to be streamed, and puts the analysis into copies of the files.

Layers that lie in a file as they do in memory are streamed from it and into its copy. Any others,
such as compressed ones, are unpacked once into a scratch file, and packed once from another. So
the engine may cut the state as the filter likes, whatever the file's chunks.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.containers.labelled.not_data import find_placeholders
from fastenkf.io.addresses import Addresses, find_addresses
from fastenkf.io.conversion import convert
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.formats import format_of, output_format
from fastenkf.io.layers import Layers, copy_around
from fastenkf.io.member_file import Box, MemberFile
from fastenkf.io.packing import Bounds
from fastenkf.io.spool import Spool, Spooled
from fastenkf.io.stores import XarrayStore, edit_store, open_any, open_store
from fastenkf.io.streams import Stream
from fastenkf.io.template import MEMBER

_AT_ONCE = 1 << 20


class Staging:
    """`streams` has the variables `names`. Scratch files go into `folder`."""

    def __init__(self, forecast: EnsembleFiles, names: Collection[str], folder: Path) -> None:
        self._forecast, self._folder = forecast, folder
        self._direct: list[dict[str, Addresses]] = []
        self._pending: list[dict[str, Spooled]] = []
        self.streams = {name: Stream(forecast.field(name).dtype, [], []) for name in names}
        self._spool = Spool(folder / "forecast")
        _each(self._add, forecast.files)
        for name, stream in self.streams.items():
            if name not in forecast.placeholders:
                like, read = forecast.field(name), partial(self._read_rows, name)
                forecast.placeholders[name] = find_placeholders(
                    name, like, read, forecast.land_masks
                )
            stream.placeholders = forecast.placeholders[name]

    def varies(self, name: str) -> bool:
        """Whether the members of a variable differ."""
        stream = self.streams[name]
        for layers, points in self._slabs(name):
            first = stream.unpacked(0, layers, points)
            for member in range(1, len(stream.sources)):
                if not np.array_equal(stream.unpacked(member, layers, points), first, True):
                    return True
        return False

    def begin(
        self, targets: Sequence[Path], names: Collection[str], bounds: Mapping[str, Bounds | None]
    ) -> None:
        """Copy the files, and point the streams `names` at the copies. All must be written."""
        self._targets, spool = targets, Spool(self._folder / "analysis")

        def begin(number: int) -> None:
            file, target, pending = self._forecast.files[number], targets[number].resolve(), {}
            holes, kind = [np.empty((0, 2), np.int64)], format_of(file.location)
            is_copy = kind == output_format(file.location, target)
            for name in names:
                stream, size = self.streams[name], self._forecast.layouts[name].grid.size
                stream.bounds = bounds.get(name)
                if is_copy and (addresses := self._direct[number].get(name)):
                    stream.targets += _layers(target, addresses, size)
                    ends = [0, size * addresses.dtype.itemsize]
                    holes.append(np.add.outer(addresses.offsets.ravel(), ends))
                else:
                    pending[name] = self._room(spool, file, name)
                    stream.targets += pending[name].layers(size)
            self._pending.append(pending)
            if not is_copy:
                with open_any(file.location, file.path) as stored:
                    convert(XarrayStore(stored, file.location, file.path), target, names)
            elif kind == "zarr":
                shutil.copytree(file.location, target, copy_function=shutil.copyfile)
            elif len(holes) > 1:
                copy_around(file.location, target, np.concatenate(holes))
            else:
                shutil.copyfile(file.location, target)

        _each(begin, range(len(targets)))

    def end(self) -> None:
        """Store what waits in the scratch file."""
        self._spool.remove()

        def end(number: int) -> None:
            file, target = self._forecast.files[number], self._targets[number]
            if pending := self._pending[number]:
                with edit_store(target) as store:
                    for name, spooled in pending.items():
                        for piece in file.pieces(name, self._box(file, name), store.chunks(name)):
                            store.write(name, piece.key, piece.as_stored(spooled.read(piece.place)))

        _each(end, range(len(self._targets)))

    def _add(self, file: MemberFile) -> None:
        layouts = {name: self._forecast.layouts[name] for name in self.streams}
        self._direct.append(direct := find_addresses(file, layouts))
        spooled = {n: self._room(self._spool, file, n) for n in layouts if n not in direct}
        if spooled:
            with open_store(file.location, file.path) as store:
                for name, room in spooled.items():
                    for piece in file.pieces(name, self._box(file, name), store.chunks(name)):
                        room.write(piece.place, piece.as_placed(store.read(name, piece.key)))
        for name, stream in self.streams.items():
            size = layouts[name].grid.size
            stream.packings += [file.variables[name].packing] * len(file.members)
            if name in direct:
                stream.sources += _layers(file.location, direct[name], size)
            else:
                stream.sources += spooled[name].layers(size)

    def _room(self, spool: Spool, file: MemberFile, name: str) -> Spooled:
        shape = (len(file.members), *self._forecast.field(name).shape[1:])
        return spool.room(shape, file.variables[name].dtype)

    def _box(self, file: MemberFile, name: str) -> Box:
        return self._forecast.box(name, {MEMBER: slice(file.members.start, file.members.stop)})

    def _slabs(self, name: str) -> Iterator[tuple[Array, range]]:
        layout = self._forecast.layouts[name]
        layers, size = np.arange(math.prod(layout.layer_shape)), layout.grid.size
        step = max(1, _AT_ONCE // size)
        for first in range(0, len(layers), step):
            for start in range(0, size, _AT_ONCE):
                yield layers[first : first + step], range(size)[start : start + _AT_ONCE]

    def _read_rows(self, name: str, member: int, part: slice) -> Array:
        """One member's values in a range of its first axis."""
        length, *rest = self._forecast.field(name).shape[1:]
        rows, layer_shape = range(length)[part], self._forecast.layouts[name].layer_shape
        each = math.prod(layer_shape[1:] if layer_shape else rest)
        flat, size = (
            range(rows.start * each, rows.stop * each),
            self.streams[name].sources[0].points,
        )
        layers, points = (np.array(flat), range(size)) if layer_shape else (np.zeros(1, int), flat)
        return self.streams[name].unpacked(member, layers, points).reshape(len(rows), *rest)


def _layers(location: Path, addresses: Addresses, points: int) -> list[Layers]:
    return [Layers(location, addresses.dtype, row, points) for row in addresses.offsets]


def _each(task: Callable[[Any], None], items: Sequence[Any]) -> None:
    """In order, and with progress."""
    map_ranges(lambda k, _: task(items[k]), len(items), step=1, threads=1)
