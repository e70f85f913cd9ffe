"""The chunks that a filter works on: the caller's, as far as the filter and the memory allow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import dask
import dask.array as da
from dask.utils import parse_bytes

from fastenkf._support.arrays import float_dtype
from fastenkf._support.errors import InputError
from fastenkf._support.limits import available_memory
from fastenkf.analysis.distributed.graph import current_client
from fastenkf.containers import Field
from fastenkf.engines.memory import field_layers

Chunks: TypeAlias = tuple[tuple[int, ...], ...]

# A thread holds its task's copies, the neighbours' blocks and those read ahead, and a worker
# starts to spill at 60% of its limit.
_BLOCKS_PER_THREAD = 24
# Chunks are regrouped in memory if that ties up no more blocks than this, else on disk.
_BLOCKS_PER_MERGE = 4
# Every group of members costs a partial sum of its own.
_SMALL_GROUP = 4


def block_bytes() -> int:
    """The size to aim for: Dask's `array.chunk-size`, or less if the workers are small."""
    client = current_client()
    workers = [] if client is None else client.scheduler_info()["workers"].values()
    shares = [one["memory_limit"] // one["nthreads"] for one in workers if one["memory_limit"]]
    configured = parse_bytes(dask.config.get("array.chunk-size"))
    return min([configured, *(share // _BLOCKS_PER_THREAD for share in shares)])


def by_tile(
    fields: Mapping[str, Field], observed: Mapping[str, int], *, whole_layers: bool
) -> list[Chunks]:
    """All members in each block. `observed` counts each variable's layers that fields observe.

    With `whole_layers`, the variables on a grid share their tiles, and each has all its layers.
    """
    size = block_bytes()
    chosen = []
    for name, field in fields.items():
        members, layers = len(field.values), field_layers(field)
        if not whole_layers:
            per_value = members * (_itemsize(field) + 16 * bool(observed.get(name)))
            chosen.append(((members,), *_cut(_chunks(field)[1:], size // per_value)))
            continue
        mates = {key: one for key, one in fields.items() if one.grid == field.grid}
        per_point = sum(
            members * (math.prod(field_layers(one)) * _itemsize(one) + 16 * observed.get(key, 0))
            for key, one in mates.items()
        )
        largest = max(mates.values(), key=lambda one: one.values.size)
        tiles = _cut(_chunks(largest)[-len(field.grid.shape) :], size // per_point)
        chosen.append(((members,), *((count,) for count in layers), *tiles))
    return chosen


def by_member(fields: Mapping[str, Field], observed: int) -> list[Chunks]:
    """The whole grid in each block, with some layers and at least two members.

    `observed` is the number of float64 fields that go with each member, and with each layer.
    """
    largest = max(fields.values(), key=lambda one: one.values.size)
    members, per_point = len(largest.values), block_bytes() // largest.grid.size
    group = max(*_chunks(largest)[0], _SMALL_GROUP)
    layers = [
        _cut(
            _chunks(field)[1 : 1 + len(field_layers(field))],
            per_point // max(group * _itemsize(field), 8 * observed),
        )
        for field in fields.values()
    ]
    for field, own in zip(fields.values(), layers, strict=True):
        per_member = max(math.prod(map(max, own)) * _itemsize(field), 8 * observed)
        group = max(2, min(group, per_point // per_member))
    groups = [min(group, members - start) for start in range(0, members, group)]
    if groups[-1] == 1:
        groups[-2:] = [groups[-2] + 1]
    return [(tuple(groups), *own, *((n,) for n in largest.grid.shape)) for own in layers]


def rechunked(values: Any, chunks: Chunks) -> da.Array:
    """`values` in these chunks, by a way that does not hold much of them in memory."""
    values = values.reshape([sum(along) for along in chunks])
    if not isinstance(values, da.Array):
        return da.from_array(values, chunks, name=False, asarray=False)
    # From chunks by member to tiles, or back, every new block needs a part of every old one.
    spans = [max(*old, *new) for old, new in zip(values.chunks, chunks, strict=True)]
    held, size = math.prod(spans) * values.itemsize, block_bytes()
    is_shuffle = held > _BLOCKS_PER_MERGE * max(size, math.prod(values.chunksize) * values.itemsize)
    on_disk = is_shuffle and current_client() is not None
    if is_shuffle and not on_disk and held > (free := available_memory() or math.inf):
        raise InputError(
            f"regrouping the ensemble's chunks for this filter needs {held / 1e9:.3g} GB of memory "
            f"at once, but {free / 1e9:.3g} GB are available; open it in chunks such as "
            f"{tuple(map(max, chunks))}, or start a distributed.Client, which can use the disk"
        )
    # Either way Dask first merges blocks up to this size.
    with dask.config.set({"array.chunk-size": size}):
        return values.rechunk(chunks, method="p2p" if on_disk else "tasks")


def _chunks(field: Field) -> Chunks:
    shape = (len(field.values), *field_layers(field), *field.grid.shape)
    given = getattr(field.values, "chunks", ())
    return tuple(
        tuple(filter(None, given[axis])) if axis < len(given) else (length,)
        for axis, length in enumerate(shape)
    )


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
