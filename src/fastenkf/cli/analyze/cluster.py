"""`fastenkf analyze` on a Dask cluster: each worker reads and analyses a block.

No task writes what another reads, so a block whose worker dies is simply made again.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

import distributed

from fastenkf._support.arrays import Array
from fastenkf.engines.streaming import BLOCK_BYTES, Passed, Room, Storage, Task, where
from fastenkf.io.streams import Streams

_TASKS_PER_THREAD = 2  # that are under way, so that none waits for the next


class Cluster:
    """A runner for the streaming engine.

    Workers on this machine write their blocks themselves. Others send them here, since a network
    file system may lose bytes when several machines write to one page of a file.
    """

    def __init__(self, client: distributed.Client, *, is_local: bool) -> None:
        self._client, self._is_local = client, is_local

    def block_bytes(self, ensemble_bytes: int) -> int:
        """Small enough for the least of the workers, and for each to get several blocks."""
        workers = self._client.scheduler_info()["workers"].values()
        limits = [one["memory_limit"] // one["nthreads"] for one in workers if one["memory_limit"]]
        share = max(1 << 22, ensemble_bytes // (4 * self._threads()))
        return min(BLOCK_BYTES, share, *(limit // 10 for limit in limits))

    def __call__(self, tasks: Iterable[Task], storage: Any) -> Iterator[tuple[int, Passed]]:
        client, numbered, numbers = self._client, enumerate(tasks), {}
        # A task's result and not scattered data, so that it outlives any worker.
        theirs = client.submit(_Held(storage).open, pure=False) if self._sees(storage) else None
        arriving = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for number, task in itertools.islice(numbered, count):
                source = _Parcel.of(task, storage) if theirs is None else theirs
                future = client.submit(_run, _Held(task), source, self._is_local, pure=False)
                numbers[future.key] = number
                arriving.add(future)

        submit(_TASKS_PER_THREAD * self._threads())
        for future in arriving:
            passed, number = future.result(), numbers.pop(future.key)
            future.release()
            submit(max(0, _TASKS_PER_THREAD * self._threads() - len(numbers)))
            if not self._is_local:
                passed = passed._replace(receipts=[storage.write(*one) for one in passed.receipts])
            yield number, passed

    def _threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def _sees(self, streams: Streams) -> bool:
        """Whether the workers can read the forecast's files, and any scratch file."""
        paths = list({str(one.sources[0].location) for one in streams.by_name.values()})
        answers = self._client.run(_all_exist, paths, on_error="ignore")
        return self._is_local or all(answers.values())


class _Held:
    """Keeps Dask from looking into a value."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


class _Parcel:
    """A task's values, read here for workers that cannot see the files."""

    def __init__(self, blocks: dict[str, tuple[Array, Any]]) -> None:
        self._blocks = blocks

    @classmethod
    def of(cls, task: Task, storage: Storage) -> _Parcel:
        blocks, room = {}, Room().emptied(task.regions, False)
        for region in task.regions:
            values = room.take(region)
            blocks[region.variable.name] = values, storage.read(*where(region), values)
        return cls(blocks)

    def read(self, name: str, layers: Array, points: range, out: Array) -> Any:
        out[...], memo = self._blocks[name]
        return memo


class _SendingBack:
    """A storage whose receipts are the arguments for writing."""

    def __init__(self, source: Storage) -> None:
        self.read = source.read

    def write(self, *arguments: Any) -> Any:
        return arguments


def _run(task: _Held, storage: Any, writes: bool) -> Passed:
    return task.open().run(storage if writes else _SendingBack(storage))


def _all_exist(paths: list[str]) -> bool:
    return all(map(os.path.exists, paths))
