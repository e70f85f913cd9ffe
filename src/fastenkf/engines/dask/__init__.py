"""The engine for Dask arrays.

One pass checks the ensemble and fetches what is observed. The analysis is left as a graph.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import concatenate3

from fastenkf._support.arrays import Array, as_floats
from fastenkf.containers import Container, remask
from fastenkf.engines.base import Applied, FetchingEngine, Finish, Prepare, Work, run
from fastenkf.engines.dask.chunking import (
    Chunks,
    chunks_for,
    chunks_of,
    overlaps,
    rechunked,
    source_for,
)
from fastenkf.engines.dask.graph import Graph, Key
from fastenkf.methods.base import Update
from fastenkf.methods.state import Region, Variable, length
from fastenkf.observations.operators import Columns

# What some members hold at a point.
_FINITE, _MISSING, _SUSPECT = 0, 1, 2
_SAFE = 1e150  # beyond this a variance may overflow


class DaskEngine(FetchingEngine):
    is_lazy = True

    def __init__(self, container: Container, prepare: Prepare) -> None:
        super().__init__(container, prepare)
        self._arrays = [rechunked(one.values, chunks_of(one)) for one in container.fields.values()]
        self._is_checked = False

    def _fetch(self, columns: Columns) -> dict[int, Array]:
        graph, fetched = Graph(self._arrays), {}
        picks: dict[Key, tuple[Array, slice, slice | Array]] = {}
        checks: dict[Key, Region] = {}
        for variable, array in zip(self.variables, self._arrays, strict=True):
            wanted, ends = columns.get(variable.number), np.cumsum([0, *array.chunks[0]])
            if wanted is not None:
                out = np.empty((variable.members, length(wanted)), variable.dtype)
                fetched[variable.number] = out
            for index, region in _regions(variable, array.chunks):
                blocks = [(array.name, group, *index) for group in range(len(ends) - 1)]
                if not self._is_checked:
                    checks[graph.add(_suspects, [graph.add(_classify, b) for b in blocks])] = region
                which, at = (slice(0, 0),) * 2 if wanted is None else region.select(wanted)
                for group, block in enumerate(blocks if length(at) else ()):
                    picks[graph.add(_pick, block, at=at)] = (
                        out,
                        slice(*ends[group : group + 2]),
                        which,
                    )
        results = graph.compute([*checks, *picks])
        self._is_checked = True
        for region, suspects in zip(checks.values(), results, strict=False):
            if len(suspects):  # preparing them raises the error, if there is one
                self.locate(region.variable.number, region.flat_indices()[suspects])
        for (out, members, which), values in zip(
            picks.values(), results[len(checks) :], strict=True
        ):
            out[members, which] = values
        return fetched

    def apply(self, work: Work) -> Applied:
        update, fields = work.update, self.container.fields
        chunks = chunks_for(update.extent, fields)
        arrays = list(map(source_for, self._arrays, chunks))
        together = defaultdict(list)
        for variable, array, own in zip(self.variables, arrays, chunks, strict=True):
            pieces = list(map(overlaps, array.chunks, own))
            for index, region in _regions(variable, own):
                tile = variable.grid, index[len(variable.layer_shape) :]
                label = tile if update.extent == "columns" else (variable.number, index)
                met = [along[k] for along, k in zip(pieces, (0, *index), strict=True)]
                together[label].append((region, (0, *index), met))

        graph, done = Graph(arrays), []
        homes: list[dict[tuple[int, ...], tuple[Key, int]]] = [{} for _ in arrays]
        for group in together.values():
            regions, indices, meetings = zip(*group, strict=True)
            needs = [
                [(arrays[r.variable.number].name, *(k for k, _ in at)) for at in product(*met)]
                for r, met in zip(regions, meetings, strict=True)
            ]
            task = graph.add(
                _analyse, needs,
                graph.put(update.restrict(regions)), [graph.put(r.variable) for r in regions],
                cuts=[[[cut for _, cut in along] for along in met] for met in meetings],
                places=[(r.layers, _spans(r.points)) for r in regions], prepare=self.prepare,
                finishers=list(map(work.finish_for, regions)), keeps_forecast=work.keeps_forecast,
            )  # fmt: skip
            done.append(graph.part(task, "done"))
            for number, (region, index) in enumerate(zip(regions, indices, strict=True)):
                homes[region.variable.number][index] = task, number
        self._fetched = {}

        def result(variable: Variable, what: str, count: int) -> da.Array:
            source, own = arrays[variable.number], homes[variable.number]
            blocks = {index: (task, (what, number)) for index, (task, number) in own.items()}
            meta = source._meta.astype(variable.dtype)
            return graph.array(blocks, ((count,), *chunks[variable.number][1:]), meta)

        analysis: dict[str, Any] = {
            one.name: result(one, "analysis", one.members).reshape(fields[one.name].values.shape)
            for one in self.variables
        }
        outputs = {
            what: [result(one, what, count) for one in self.variables]
            for what, count in update.outputs.items()
        }
        return Applied(self.container.restore(analysis), outputs, graph.delayed(done))


def _regions(variable: Variable, chunks: Chunks) -> Iterator[tuple[tuple[int, ...], Region]]:
    """Each chunk's index without that of the members, and where it lies."""
    ends = [np.cumsum([0, *along]) for along in chunks[1:]]
    rank, counts = len(variable.layer_shape), tuple(map(len, chunks[1:]))
    for index in np.ndindex(counts):
        spans = [np.arange(*own[k : k + 2]) for own, k in zip(ends, index, strict=True)]
        layers = _flat(spans[:rank], variable.layer_shape) if rank else [0]
        is_cut = max(counts[rank:]) > 1
        yield (
            index,
            variable.region(layers, _flat(spans[rank:], variable.grid.shape) if is_cut else None),
        )


def _flat(spans: Sequence[Array], shape: tuple[int, ...]) -> Array:
    return np.ravel_multi_index(np.ix_(*spans), shape).ravel()


def _spans(points: Array | None) -> Array | None:
    """The starts and stops of the runs of consecutive points, which keep the graph small."""
    if points is None:
        return None
    (breaks,) = np.nonzero(np.diff(points) > 1)
    return np.column_stack([points[np.r_[0, breaks + 1]], points[np.r_[breaks, -1]] + 1])


def _classify(block: Array) -> Array | int:
    values = as_floats("the ensemble", block).reshape(len(block), -1)
    if float(np.vdot(values, values)) < _SAFE**2:
        return _FINITE
    fine = np.maximum(values.max(axis=0), -values.min(axis=0)) < np.float64(_SAFE)
    missing = np.isnan(np.fmax.reduce(values))
    return np.select([fine, missing], [_FINITE, _MISSING], _SUSPECT).astype(np.uint8)


def _suspects(groups: Sequence[Array | int]) -> Array:
    """The first points that are not plainly finite in all members, or missing in all."""
    kinds = np.array(np.broadcast_arrays(*groups))
    return np.flatnonzero((kinds.max(axis=0) == _SUSPECT) | (np.ptp(kinds, axis=0) > 0))[:1000]


def _pick(block: Array, at: slice | Array) -> Array:
    flat = block.reshape(len(block), -1)
    if not isinstance(at, slice):
        return as_floats("the ensemble", flat.take(at, axis=1))
    # A small view would keep its block alive.
    return as_floats("the ensemble", flat if length(at) == flat.shape[1] else flat[:, at].copy())


def _joined(sources: Sequence[Array], cuts: Sequence[Sequence[slice]]) -> Array:
    """One block from a part of each source. They form a lattice, cut so along each axis."""
    pieces = np.empty(len(sources), object)
    for k, cut in enumerate(product(*cuts)):
        pieces[k] = sources[k][cut]
    lattice = pieces.reshape(*map(len, cuts))
    return pieces[0] if len(pieces) == 1 else concatenate3(lattice.tolist())


def _analyse(
    sources: Sequence[Sequence[Array]], update: Update, variables: Sequence[Variable], *,
    cuts: Sequence[Sequence[Sequence[slice]]], places: Sequence[tuple[Array, Array | None]],
    prepare: Prepare, finishers: Sequence[Finish], keeps_forecast: bool,
) -> dict[Any, Any]:  # fmt: skip
    blocks, arrays = [], list(map(_joined, sources, cuts))
    for array, own, variable, (layers, spans) in zip(
        arrays, sources, variables, places, strict=True
    ):
        points = None if spans is None else np.concatenate([np.arange(*pair) for pair in spans])
        owned = len(own) > 1 and not np.ma.isMA(array)
        block = prepare(variable.region(layers, points), array, owned)
        is_shared = not owned and np.may_share_memory(block.forecast, array)
        blocks.append(block.with_new_analysis() if is_shared or keeps_forecast else block)
    results: dict[Any, Any] = {"done": run(update, blocks, finishers)}
    for number, (block, array) in enumerate(zip(blocks, arrays, strict=True)):
        for what, values in {"analysis": block.analysis, **block.outputs}.items():
            results[what, number] = remask(values.reshape(-1, *array.shape[1:]), array)
    return results
