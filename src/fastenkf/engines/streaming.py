"""The engine for an ensemble that stays in its files: blocks are read, analysed and written."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import map_ranges, reporting_progress
from fastenkf.containers import Container
from fastenkf.engines.base import Applied, Done, FetchingEngine, Finish, Prepare, Work, run
from fastenkf.methods.base import Extent, Update
from fastenkf.methods.state import Block, Region, Variable, as_indices
from fastenkf.observations.operators import Columns

BLOCK_BYTES = 96 << 20
# Narrower tiles would be read and written in scraps, so a deep state is cut into groups of layers.
_FEWEST_POINTS = 2048
_MOMENTS_BYTES = 4 * 8  # of each value, before and after


class Storage(Protocol):
    """Where the forecast lies, and where the analysis goes. It can be pickled.

    Values are `(members, layers, points)`, NaN where they are missing. Points are consecutive.
    """

    def gather(self, name: str, index: Array) -> Array:
        """`(members, count)`, at rising flat indices."""

    def read(self, name: str, layers: Array, points: range, out: Array) -> Any:
        """Fills `out`. Whatever it returns is given to `write`."""

    def write(self, name: str, layers: Array, points: range, values: Array, memo: Any) -> Any:
        """May change `values`. Whatever it returns ends up in `Applied.ensemble`."""


class Passed(NamedTuple):
    """What is left of a task."""

    done: Done
    outputs: list[dict[str, Array]]  # for each region
    receipts: list[Any]  # from the storage


class Task(NamedTuple):
    """Some regions that are analysed together. It can be pickled, and run more than once."""

    regions: Sequence[Region]
    update: Update
    prepare: Prepare
    finishers: Sequence[Finish]
    keeps_forecast: bool

    def run(self, storage: Storage, room: Room | None = None) -> Passed:
        room = (room or Room()).emptied(self.regions, self.keeps_forecast)
        blocks, memos = [], []
        for region in self.regions:
            values = room.take(region)
            memos.append(storage.read(*where(region), values))
            blocks.append(self.prepare(region, values, True))
            if self.keeps_forecast:
                blocks[-1].analysis = room.take(region)[: len(blocks[-1].forecast)]
        done = run(self.update, blocks, self.finishers)
        receipts = [
            storage.write(*where(block.region), block.analysis, memo)
            for block, memo in zip(blocks, memos, strict=True)
        ]
        return Passed(done, [block.outputs for block in blocks], receipts)


class Room:
    """Memory that serves one task after another, since fresh pages cost as much as reading."""

    def __init__(self) -> None:
        self._bytes, self._used = np.empty(0, np.uint8), 0

    def emptied(self, regions: Sequence[Region], twice: bool) -> Room:
        size, self._used = (1 + twice) * sum(_padded(_nbytes(one)) for one in regions), 0
        if size > len(self._bytes):
            self._bytes = np.empty(0, np.uint8)
            require_memory("one block of the ensemble", size)
            self._bytes = empty_aligned((size,), np.uint8)
        return self

    def take(self, region: Region) -> Array:
        start, variable = self._used, region.variable
        self._used += _padded(_nbytes(region))
        own = self._bytes[start : start + _nbytes(region)]
        return own.view(variable.dtype).reshape(variable.members, *region.shape)


# Runs tasks, and yields each one's number with what is left of it, in any order.
Runner: TypeAlias = Callable[[Iterable[Task], Storage], Iterator[tuple[int, Passed]]]


def run_here(tasks: Iterable[Task], storage: Storage) -> Iterator[tuple[int, Passed]]:
    room = Room()
    for number, task in enumerate(tasks):
        yield number, task.run(storage, room)


class StreamingEngine(FetchingEngine):
    """It looks at no value of the container. A result's `ensemble` is the storage's receipts."""

    def __init__(
        self, container: Container, prepare: Prepare, storage: Storage,
        runner: Runner = run_here, block_bytes: int | None = None,
    ) -> None:  # fmt: skip
        super().__init__(container, prepare)
        self._storage, self._runner = storage, runner
        self._block_bytes = block_bytes or BLOCK_BYTES

    def _fetch(self, columns: Columns) -> dict[int, Array]:
        return {
            number: self._storage.gather(self.variables[number].name, as_indices(index))
            for number, index in columns.items()
        }

    def read(self, region: Region) -> Block:
        if region.points is not None:
            return super().read(region)
        values = Room().emptied([region], False).take(region)
        self._storage.read(*where(region), values)
        return self.prepare(region, values, True)

    def apply(self, work: Work) -> Applied:
        self.prefetch({})
        update = work.update
        plan = list(cut(self.variables, update.extent, self._block_bytes, work.keeps_forecast))
        tasks = (
            Task(
                regions, update.restrict(regions), self.prepare,
                [work.finish_for(region) for region in regions], work.keeps_forecast,
            )
            for regions in plan
        )  # fmt: skip
        outputs = {
            what: [np.empty((count, v.layers, v.grid.size), v.dtype) for v in self.variables]
            for what, count in update.outputs.items()
        }
        done: list[Any] = [None] * len(plan)
        receipts, arriving = [], self._runner(tasks, self._storage)

        def receive(*_: int) -> None:
            with reporting_progress(lambda *_: None):
                number, passed = next(arriving)
            done[number] = passed.done
            receipts.extend(passed.receipts)
            for region, found in zip(plan[number], passed.outputs, strict=True):
                layers, points = where(region)[1:]
                for what, states in outputs.items():
                    whole = states[region.variable.number]
                    whole[:, layers, points.start : points.stop] = found[what]

        map_ranges(receive, len(plan), step=1, threads=1)
        return Applied(receipts, outputs, done)


def where(region: Region) -> tuple[str, Array, range]:
    first = 0 if region.points is None else int(region.points[0])
    return region.variable.name, region.layers, range(first, first + region.shape[1])


def cut(
    variables: Sequence[Variable], extent: Extent, block_bytes: int, twice: bool = False
) -> Iterator[list[Region]]:
    """Regions that fit in memory together. Only whole layers may exceed `block_bytes`."""
    by_grid = defaultdict(list)
    for variable in variables:
        by_grid[variable.grid].append(variable)
    for grid, own in by_grid.items():
        cost = {v: (1 + twice) * v.members * v.dtype.itemsize + _MOMENTS_BYTES for v in own}
        width = grid.size if extent == "layers" else block_bytes // max(cost.values())
        if extent == "columns":
            column = sum(cost[variable] * variable.layers for variable in own)
            width = max(block_bytes // column, min(_FEWEST_POINTS, width // 8))
        for points in _tiles(grid.shape, max(1, width)):
            regions: list[Region] = []
            free, size = block_bytes, grid.size if points is None else len(points)
            for variable in own:
                layers, each = range(variable.layers), cost[variable] * size
                while layers:
                    if regions and free < each:
                        yield regions
                        regions, free = [], block_bytes
                    count = min(len(layers), max(1, free // each))
                    regions.append(variable.region(layers[:count], points))
                    layers, free = layers[count:], free - count * each
            yield regions


def _tiles(shape: tuple[int, ...], most: int) -> Iterator[Array | None]:
    """Equal runs of points; of whole rows, if one fits."""
    size = int(np.prod(shape))
    if most >= size:
        yield None
        return
    unit = shape[-1] if shape[-1] <= most else 1
    count = -(-(size // unit) // (most // unit))
    step = unit * -(-(size // unit) // count)
    for start in range(0, size, step):
        yield np.arange(start, min(start + step, size))


def _nbytes(region: Region) -> int:
    layers, points = region.shape
    return region.variable.members * layers * points * region.variable.dtype.itemsize


def _padded(size: int) -> int:
    return size + -size % 64
