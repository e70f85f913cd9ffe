"""The ensemble's values between the files' layers and the streaming engine's blocks."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.gaps import MOST_FILLS, blank_fills, fill_gaps
from fastenkf._support.parallel import map_ranges
from fastenkf.containers.labelled.not_data import Placeholders, blank_stray_marks, may_hold_marks
from fastenkf.io.layers import Layers
from fastenkf.io.packing import Bounds, Packing

T = TypeVar("T")

_VALUES_PER_TASK = 1 << 17
# Values that are wanted are read together if they are this near, up to this many.
_NEAR, _LONGEST_SPAN = 1 << 13, 1 << 18


@dataclass(eq=False)
class Stream:
    """One variable. The lists have an entry for each member."""

    dtype: np.dtype[Any]
    packings: list[Packing]
    sources: list[Layers]
    targets: list[Layers] = field(default_factory=list)  # none if it is not written
    placeholders: Placeholders | None = None
    bounds: Bounds | None = None
    # Each turns a block into one state, which is written to its layers.
    summaries: list[tuple[Callable[[Array], Array], Layers]] = field(default_factory=list)

    def unpacked(self, member: int, layers: Array, points: range) -> Array:
        """One member as the file declares it."""
        raw = self.sources[member].read(layers, points)
        return self.packings[member].unpack(raw).astype(self.dtype, copy=False)

    def read(self, member: int, layers: Array, points: range, out: Array) -> Array | None:
        """Returns the stored number that stands in all gaps, if one does, and nothing is packed."""
        packing, gap, ends = self.packings[member], None, None
        if packing.is_plain and packing.stored == self.dtype and len(packing.fills) <= MOST_FILLS:
            self.sources[member].read(layers, points, out)
            gap, *ends = blank_fills(out, packing.fills)
        else:
            packing.unpack(self.sources[member].read(layers, points), out)
        if ends is None or may_hold_marks(*ends):
            gap = None if blank_stray_marks(out) else gap
        return gap

    def write(
        self, member: int, layers: Array, points: range, values: Array, gap: Array | None
    ) -> int:
        """Returns how many values were beyond what the packing holds."""
        packing, clipped = self.packings[member], 0
        if gap is None or not fill_gaps(values, packing.fills, gap):
            raw = self.sources[member].read(layers, points)
            values, clipped = packing.repack(raw, values, self.bounds)
        self.targets[member].write(layers, points, values)
        return clipped


@dataclass(frozen=True, eq=False)
class Streams:
    """The streaming engine's storage. Its receipts count the values that were clipped."""

    by_name: Mapping[str, Stream]
    threads: int = 1

    @property
    def nbytes(self) -> int:
        layers = [layers for stream in self.by_name.values() for layers in stream.sources]
        return sum(len(one.offsets) * one.points * one.dtype.itemsize for one in layers)

    def gather(self, name: str, index: Array) -> Array:
        stream = self.by_name[name]
        out = np.empty((len(stream.sources), len(index)), stream.dtype)
        if not len(index):
            return out
        spans = _spans(index, stream.sources[0].points)
        mask = stream.placeholders.at(index) if stream.placeholders else None

        def gather(member: int) -> None:
            stream.packings[member].unpack(stream.sources[member].gather(spans), out[member])
            if mask is not None:
                out[member, mask] = np.nan
            blank_stray_marks(out[member])

        self._each_member(gather, len(out), sum(places[-1] for *_, places in spans))
        return out

    def read(self, name: str, layers: Array, points: range, out: Array) -> list[Array | None]:
        stream = self.by_name[name]
        gaps = self._each_member(
            lambda member: stream.read(member, layers, points, out[member]), len(out), out[0].size
        )
        if stream.placeholders is None:
            return gaps
        index = np.add.outer(
            layers * stream.sources[0].points, np.arange(points.start, points.stop)
        )
        np.copyto(out, np.nan, where=stream.placeholders.at(index))
        return [None] * len(out)

    def write(
        self, name: str, layers: Array, points: range, values: Array, memo: Any
    ) -> Counter[str]:
        stream = self.by_name[name]
        for summarise, target in stream.summaries:
            target.write(layers, points, summarise(values))

        def write(member: int) -> int:
            return stream.write(member, layers, points, values[member], memo[member])

        return Counter({name: sum(self._each_member(write, len(stream.targets), values[0].size))})

    def _each_member(self, task: Callable[[int], T], members: int, size: int) -> list[T]:
        step = max(1, _VALUES_PER_TASK // max(1, int(size)))
        parts = map_ranges(lambda a, b: [task(k) for k in range(a, b)], members, step, self.threads)
        return list(itertools.chain.from_iterable(parts))


def _spans(index: Array, points: int) -> list[tuple[int, int, Array]]:
    """Rising flat indices, cut into the runs that are read at once."""
    layers, within = np.divmod(index, points)
    apart = (
        (np.diff(index) > _NEAR) | (np.diff(layers) > 0) | (np.diff(within // _LONGEST_SPAN) > 0)
    )
    edges = [0, *(np.flatnonzero(apart) + 1).tolist(), len(index)]
    return [
        (int(layers[a]), int(within[a]), within[a:b] - within[a])
        for a, b in itertools.pairwise(edges)
    ]
