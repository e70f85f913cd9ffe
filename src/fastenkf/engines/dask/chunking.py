"""The chunks that a filter works on: the caller's, as far as the filter and the memory allow."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import dask
import dask.array as da
from dask.utils import parse_bytes

from fastenkf._support.arrays import float_dtype
from fastenkf._support.errors import InputError
from fastenkf._support.limits import available_memory
from fastenkf.containers import Field
from fastenkf.engines.base import field_layers
from fastenkf.engines.dask.graph import current_client
from fastenkf.methods.base import Extent

Chunks: TypeAlias = tuple[tuple[int, ...], ...]

# A thread holds its task's copies, the neighbours' blocks and those read ahead, and a worker
# starts to spill at 60% of its limit.
_BLOCKS_PER_THREAD = 24
# Chunks are regrouped in memory if that ties up no more blocks than this, else on disk.
_BLOCKS_PER_MERGE = 4
# The update, a block's pieces, the block, and the one before it on its way out.
_COPIES_OF_A_LAYER = 4


def block_bytes() -> int:
    """The size to aim for: Dask's `array.chunk-size`, or less if the workers are small."""
    shares = [limit // threads // _BLOCKS_PER_THREAD for limit, threads in _workers()]
    return min([parse_bytes(dask.config.get("array.chunk-size")), *shares])


def _workers() -> list[tuple[int, int]]:
    """The memory limit and the threads of each worker that has a limit."""
    client = current_client()
    workers = [] if client is None else client.scheduler_info()["workers"].values()
    return [(one["memory_limit"], one["nthreads"]) for one in workers if one["memory_limit"]]


def chunks_for(extent: Extent, fields: Mapping[str, Field]) -> list[Chunks]:
    """For each variable, blocks that hold all members and the update's `extent`."""
    size, chosen = block_bytes(), []
    for name, field in fields.items():
        members, layers, rank = len(field.values), field_layers(field), len(field.grid.shape)
        given, values = chunks_of(field)[1:], size // (members * _itemsize(field))
        if extent == "points":
            own = _cut(given, values)
        elif extent == "layers":
            _check_room(name, members * _itemsize(field) * field.grid.size)
            own = (*_cut(given[:-rank], values // field.grid.size), *zip(field.grid.shape))
        else:
            mates = [one for one in fields.values() if one.grid == field.grid]
            per_point = members * sum(
                math.prod(field_layers(one)) * _itemsize(one) for one in mates
            )
            largest = max(mates, key=lambda one: one.values.size)
            own = (*zip(layers), *_cut(chunks_of(largest)[-rank:], size // per_point))
        chosen.append(((members,), *own))
    return chosen


def rechunked(values: Any, chunks: Chunks) -> da.Array:
    """`values` in these chunks, by a way that does not hold much of them in memory."""
    values = values.reshape([sum(along) for along in chunks])
    if not isinstance(values, da.Array):
        return da.from_array(values, chunks, name=False, asarray=False)
    # Either way Dask first merges blocks up to this size.
    with dask.config.set({"array.chunk-size": block_bytes()}):
        return values.rechunk(chunks, method="p2p" if _held(values, chunks) else "tasks")


def source_for(values: da.Array, chunks: Chunks) -> da.Array:
    """The array from whose blocks those of these `chunks` are put together.

    A task joins its own pieces, and so may analyse them in place. In one process it also cuts them.
    """
    held = _held(values, chunks)
    if current_client() is not None:
        return rechunked(values, chunks if held else tuple(map(_pieces, values.chunks, chunks)))
    if held > (free := available_memory() or math.inf):
        raise InputError(
            f"regrouping the ensemble's chunks for this filter needs {held / 1e9:.3g} GB of memory "
            f"at once, but {free / 1e9:.3g} GB are available; open it in chunks such as "
            f"{tuple(map(max, chunks))}, or start a distributed.Client, which can use the disk",
            kind="memory",
        )
    return values


def overlaps(old: tuple[int, ...], new: tuple[int, ...]) -> list[list[tuple[int, slice]]]:
    """Along one axis, for each new chunk: the old ones that it meets, and its part of each."""
    edges, found, start = [0, *accumulate(old)], [], 0
    for stop in accumulate(new):
        met = range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
        found.append([(k, slice(max(0, start - edges[k]), stop - edges[k])) for k in met])
        start = stop
    return found


def _pieces(old: tuple[int, ...], new: tuple[int, ...]) -> tuple[int, ...]:
    edges = sorted({0, *accumulate(old), *accumulate(new)})
    return tuple(stop - start for start, stop in pairwise(edges))


def _held(values: da.Array, chunks: Chunks) -> int:
    """The bytes that regrouping ties up at once, or 0 if that is only a few blocks."""
    # From chunks by member to tiles, or back, every new block needs a part of every old one.
    spans = [max(*old, *new) for old, new in zip(values.chunks, chunks, strict=True)]
    held, block = math.prod(spans) * values.itemsize, math.prod(values.chunksize) * values.itemsize
    return held if held > _BLOCKS_PER_MERGE * max(block_bytes(), block) else 0


def chunks_of(field: Field) -> Chunks:
    """The caller's chunks, without empty ones."""
    shape = (len(field.values), *field_layers(field), *field.grid.shape)
    given = getattr(field.values, "chunks", ())
    return tuple(
        tuple(filter(None, given[axis])) if axis < len(given) else (length,)
        for axis, length in enumerate(shape)
    )


def _check_room(name: str, layer: int) -> None:
    """Dask would kill a worker for each attempt at a block that cannot fit."""
    needed, limit = _COPIES_OF_A_LAYER * layer, min(_workers(), default=(math.inf,))[0]
    if needed > limit:
        raise InputError(
            f"this filter takes all members of a layer of {name!r} at once, for which a worker "
            f"needs {needed / 1e9:.3g} GB, but one has {limit / 1e9:.3g} GB; start fewer workers "
            "with more memory each, or use a local filter",
            kind="memory", variable=name,
        )  # fmt: skip


def _itemsize(field: Field) -> int:
    return float_dtype(field.values).itemsize


def _cut(chunks: Chunks, most: int) -> Chunks:
    """Split until no block has over `most` values; leading axes first, which keeps long rows."""
    result = list(chunks)
    for axis, along in enumerate(chunks):
        others = math.prod(map(max, result)) // max(along)
        longest = max(1, most // others)
        result[axis] = tuple(part for length in along for part in _evenly(length, longest))
    return tuple(result)


def _evenly(length: int, longest: int) -> list[int]:
    step = math.ceil(length / math.ceil(length / longest))
    return [min(step, length - start) for start in range(0, length, step)]
