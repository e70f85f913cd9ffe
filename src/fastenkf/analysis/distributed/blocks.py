"""Where each block lies in the ensemble."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import dask.array as da
import numpy as np

from fastenkf._support.arrays import Array, as_floats
from fastenkf.analysis.distributed.graph import Key
from fastenkf.containers import Field
from fastenkf.engines.memory import field_layers, field_levels


@dataclass(frozen=True, eq=False)
class Region:
    """Some layers and points of one variable. With a group of members, it makes a block."""

    name: str
    variable: int
    index: tuple[int, ...]  # among the chunks, without the members' axis
    spans: tuple[range, ...]  # along the layers' axes and the grid's
    layers: Array  # flat indices
    levels: Array | None
    grid_shape: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans))

    def points(self) -> Array:
        """Flat indices in the grid."""
        return _flat_indices(self.spans[-len(self.grid_shape) :], self.grid_shape)

    def flatten(self, block: Array) -> Array:
        """A block as floats `(members, layers, points)`, NaN where masked; perhaps a view."""
        return as_floats(f"variable {self.name!r}", block).reshape(len(block), len(self.layers), -1)


class Blocks:
    """The variables as Dask arrays `(members, *layers, *grid)`, with the same groups of members."""

    def __init__(self, fields: Mapping[str, Field], arrays: Sequence[da.Array]) -> None:
        self.fields, self.arrays = fields, arrays
        self.groups = _spans(arrays[0].chunks[0])
        self.members = self.groups[-1].stop
        self._regions = [
            list(_regions(name, number, field, arrays[number]))
            for number, (name, field) in enumerate(fields.items())
        ]
        self.regions = [region for own in self._regions for region in own]

    def key(self, region: Region, group: int = 0) -> Key:
        return (self.arrays[region.variable].name, group, *region.index)

    def split(self, variable: int, flat: Array) -> Iterator[tuple[Region, Array, Array]]:
        """For each region that holds some of these flat indices: which, and where it has them."""
        array = self.arrays[variable]
        owner, local = np.zeros((2, len(flat)), np.int64)
        for chunks, along in zip(
            array.chunks[1:], np.unravel_index(flat, array.shape[1:]), strict=True
        ):
            chunk = np.repeat(np.arange(len(chunks)), chunks)[along]
            owner = owner * len(chunks) + chunk
            local = local * np.take(chunks, chunk) + along - np.cumsum([0, *chunks])[chunk]
        order = np.argsort(owner, kind="stable")
        counts = np.bincount(owner)
        ends = np.cumsum(counts)
        for number in np.flatnonzero(counts):
            which = order[ends[number] - counts[number] : ends[number]]
            yield self._regions[variable][number], which, local[which]


def compact(rising: Array) -> slice | Array:
    """An index as a slice if it has no gaps, which keeps the graph small."""
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first < len(rising) else rising


def _spans(chunks: Sequence[int]) -> list[range]:
    return [range(*ends) for ends in pairwise(np.cumsum([0, *chunks]).tolist())]


def _regions(name: str, number: int, field: Field, array: da.Array) -> Iterator[Region]:
    layer_shape, levels = field_layers(field), field_levels(field)
    along = [_spans(chunks) for chunks in array.chunks[1:]]
    for index in np.ndindex(array.numblocks[1:]):
        spans = tuple(spans[k] for spans, k in zip(along, index, strict=True))
        layers = _flat_indices(spans[: len(layer_shape)], layer_shape)
        own_levels = None if levels is None else levels[layers]
        yield Region(name, number, index, spans, layers, own_levels, field.grid.shape)


def _flat_indices(spans: Sequence[range], shape: tuple[int, ...]) -> Array:
    flat = np.zeros(1, np.int64)
    for axis, span in enumerate(spans):
        steps = np.arange(span.start, span.stop) * math.prod(shape[axis + 1 :])
        flat = np.add.outer(flat, steps).ravel()
    return flat
