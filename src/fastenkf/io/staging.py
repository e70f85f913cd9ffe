"""Makes every variable ready to be streamed, and puts the analysis into copies of the files.

Layers that lie in a file as they do in memory are streamed from it and into its copy. Any others,
such as compressed ones, are unpacked once into a scratch file, and packed once from there. So
the engine may cut the state as the filter likes, whatever the file's chunks.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges, reporting_progress
from fastenkf.containers.labelled.not_data import find_placeholders
from fastenkf.io.addresses import Addresses, find_addresses
from fastenkf.io.conversion import convert
from fastenkf.io.deflated import open_deflated
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.formats import format_of, output_format
from fastenkf.io.layers import Layers, copy_around
from fastenkf.io.member_file import Box, MemberFile, Piece
from fastenkf.io.packing import Bounds
from fastenkf.io.spool import Spool, Spooled
from fastenkf.io.stores import XarrayStore, edit_store, open_any, open_store
from fastenkf.io.streams import Stream
from fastenkf.io.template import MEMBER

_AT_ONCE = 1 << 17
_MOST_THREADS = 8  # each holds a piece of a file several times over


class Staging:
    """`streams` has the variables `names`. Scratch files go into `folder`."""

    def __init__(
        self, forecast: EnsembleFiles, names: Collection[str], folder: Path, threads: int = 1
    ) -> None:
        self._forecast, self._threads = forecast, min(threads, _MOST_THREADS)
        self._spooled: list[dict[str, Spooled]] = []
        self._direct: list[dict[str, Addresses]] = []
        self._pending: list[dict[str, Spooled]] = []
        self.streams = {name: Stream(forecast.field(name).dtype, [], []) for name in names}
        self._spool = Spool(folder / "members")
        for file in forecast.files:
            self._add(file)
        self._each_file(lambda k: self._move(k, self._spooled[k]))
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
        self._targets = targets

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
                    pending[name] = self._room(file, name)
                    stream.targets += pending[name].layers(size)
            self._pending.append(pending)
            if not is_copy:
                with open_any(file.location, file.path) as stored:
                    # Only the analysed time is written later, so any others must be copied.
                    later = names if all(stored.sizes[d] == 1 for d in file.time.index) else ()
                    convert(XarrayStore(stored, file.location, file.path), target, later)
            elif kind == "zarr":
                shutil.copytree(file.location, target, copy_function=shutil.copyfile)
            elif len(holes) > 1:
                copy_around(file.location, target, np.concatenate(holes))
            else:
                shutil.copyfile(file.location, target)

        map_ranges(lambda k, _: begin(k), len(targets), step=1, threads=1)

    def end(self) -> None:
        """Store what waits in the scratch file."""
        self._each_file(lambda k: self._move(k, self._pending[k], self._targets[k].resolve()))
        self._spool.remove()

    def _move(self, number: int, rooms: Mapping[str, Spooled], target: Path | None = None) -> None:
        """A file's variables into their rooms, or with a `target` from their rooms into that."""
        file = self._forecast.files[number]
        if not rooms:
            return

        def move(name: str, piece: Piece, read: Any, write: Any) -> None:
            if target is None:
                rooms[name].write(piece.place, piece.as_placed(read(piece.key)))
            else:
                write(piece.key, piece.as_stored(rooms[name].read(piece.place)))

        location, mode = target or file.location, "r+" if target else "r"
        with open_deflated(location, file.path, file.variables, rooms, mode) as deflated:
            parts = [
                (name, piece, one.read, one.write)
                for name, one in deflated.items()
                for piece in file.pieces(name, self._box(file, name), one.chunks)
            ]
            threads = self._threads if len(self._forecast.files) == 1 else 1
            with (
                nullcontext()
                if len(self._forecast.files) == 1
                else reporting_progress(lambda *_: None)
            ):
                map_ranges(lambda k, _: move(*parts[k]), len(parts), 1, threads)
        if rest := [name for name in rooms if name not in deflated]:
            with edit_store(target) if target else open_store(location, file.path) as store:
                for name in rest:
                    for piece in file.pieces(name, self._box(file, name), store.chunks(name)):
                        move(name, piece, partial(store.read, name), partial(store.write, name))

    def _each_file(self, task: Callable[[int], None]) -> None:
        map_ranges(lambda k, _: task(k), len(self._forecast.files), 1, self._threads)

    def _add(self, file: MemberFile) -> None:
        layouts = {name: self._forecast.layouts[name] for name in self.streams}
        if file.places is None or not self._direct:
            direct = find_addresses(file, layouts)
        else:
            direct = self._direct[0]
        spooled = {n: self._room(file, n) for n in layouts if n not in direct}
        self._direct.append(direct)
        self._spooled.append(spooled)
        for name, stream in self.streams.items():
            size = layouts[name].grid.size
            stream.packings += [file.variables[name].packing] * len(file.members)
            if name in direct:
                stream.sources += _layers(file.location, direct[name], size)
            else:
                stream.sources += spooled[name].layers(size)

    def _room(self, file: MemberFile, name: str) -> Spooled:
        shape = (len(file.members), *self._forecast.field(name).shape[1:])
        return self._spool.room(shape, file.variables[name].dtype)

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
