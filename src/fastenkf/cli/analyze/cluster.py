"""`fastenkf analyze` on a Dask cluster: the workers read and analyse, and this process writes.

NetCDF allows one writer per file. With that writer here, a worker that dies cannot damage the
output, and its blocks are simply made again.
"""

from __future__ import annotations

import math
import uuid
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import distributed
import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges, reporting_progress
from fastenkf.analysis import Result
from fastenkf.analysis.lazy_diagnostics import LazyDiagnostics
from fastenkf.cli.analyze.storage import Storage
from fastenkf.containers import Field
from fastenkf.engines.dask import chunking
from fastenkf.io.ensemble import EnsembleFiles, Region
from fastenkf.io.netcdf import open_stored
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.packing import Bounds

# How many times over the tiles may read a file's own chunks, which are unpacked whole.
_MOST_REREADS = 4


class ClusterStorage(Storage):
    """The ensemble in blocks on the workers, for the filter `method` of the command."""

    is_lazy = True

    def __init__(self, client: distributed.Client, method: str, *, is_local: bool) -> None:
        self._client, self._method, self._is_local = client, method, is_local
        self._read_chunks: dict[str, chunking.Chunks] = {}

    def read(
        self, forecast: EnsembleFiles, names: Collection[str], sets: Sequence[ObservationSet]
    ) -> dict[str, Any]:
        """Lazy variables, in the chunks that the filter wants if the files can be read that way."""
        fields = {name: _field(forecast, name) for name in names}
        chunks = chunking.chunks_for("columns" if self._is_local else "points", fields)
        if self._method == "spectral" or _rereads(forecast, dict(zip(names, chunks, strict=True))):
            chunks = chunking.chunks_for("layers", fields)
        arrays = {name: _lazy(forecast, name, own) for name, own in zip(names, chunks, strict=True)}
        self._read_chunks = {name: array.chunks for name, array in arrays.items()}
        return arrays

    def varies(self, members: Any) -> bool:
        """Whether the members differ. One block in the middle usually tells."""

        def differ(values: da.Array) -> bool:
            return bool(((values != values[0]) & ~(da.isnan(values) & da.isnan(values[0]))).any())

        middle = members.blocks[(0, *(count // 2 for count in members.numblocks[1:]))]
        return differ(middle) or differ(members)

    def write(
        self, forecast: EnsembleFiles, targets: Sequence[Path], result: Result,
        names: Sequence[str], bounds: Mapping[str, Bounds],
    ) -> Counter[str]:  # fmt: skip
        """Run the analysis, store each block as it arrives, and fill in the diagnostics."""
        assert isinstance(result.diagnostics, LazyDiagnostics)
        pending, read_diagnostics = result.diagnostics._pending, result.diagnostics._read
        blocks, places = [], []
        for name in names:
            array = chunking.rechunked(result.ensemble[name].data, self._read_chunks[name])
            blocks += list(array.to_delayed(optimize_graph=False).ravel())
            places += [(name, region) for region in _regions(forecast, name, array.chunks)]
        futures = self._client.compute([*blocks, *pending], optimize_graph=False)
        place_of = {future.key: place for future, place in zip(futures, places, strict=False)}
        arriving, clipped = distributed.as_completed(futures[: len(blocks)]), Counter[str]()
        del futures[: len(blocks)]  # a block is freed with the last reference to its future

        def write_next(*_: int) -> None:
            future = next(arriving)
            name, region = place_of[future.key]
            with reporting_progress(lambda *_: None):
                clipped.update(forecast.write(targets, {name: future.result()}, region, bounds))

        map_ranges(write_next, len(blocks), step=1, threads=1)
        read_diagnostics(self._client.gather(futures))
        return clipped


def _field(forecast: EnsembleFiles, name: str) -> Field:
    return Field(forecast.template[name].data, forecast.layouts[name].grid)


def _rereads(forecast: EnsembleFiles, chunks: dict[str, chunking.Chunks]) -> bool:
    """Whether the files' own chunks are much wider than these tiles, as in compressed files."""
    with open_stored(forecast.files[0].path) as stored:
        for name, own in chunks.items():
            widths = stored[name].encoding.get("chunksizes") or ()
            width_of = dict(zip(stored[name].dims, widths, strict=False))
            tile = zip(forecast.layouts[name].dims[1:], map(max, own[1:]), strict=False)
            if math.prod(math.ceil(width_of.get(dim, 1) / n) for dim, n in tile) > _MOST_REREADS:
                return True
    return False


def _lazy(forecast: EnsembleFiles, name: str, chunks: chunking.Chunks) -> da.Array:
    template, label = forecast.template[name], f"read-{uuid.uuid4().hex}"
    chunks, files = chunks[: template.ndim], f"files-{label}"
    tasks: dict[Hashable, Any] = {files: forecast}
    indices = np.ndindex(*map(len, chunks))
    for index, region in zip(indices, _regions(forecast, name, chunks), strict=True):
        tasks[(label, *index)] = (partial(_read_block, name=name, region=region), files)
    return da.Array(tasks, label, chunks, meta=np.empty((0,) * template.ndim, template.dtype))


def _regions(forecast: EnsembleFiles, name: str, chunks: chunking.Chunks) -> list[Region]:
    dims = forecast.template[name].dims
    return [dict(zip(dims, slices, strict=True)) for slices in da.core.slices_from_chunks(chunks)]


def _read_block(forecast: EnsembleFiles, name: str, region: Region) -> Array:
    return forecast.read([name], region)[name]
