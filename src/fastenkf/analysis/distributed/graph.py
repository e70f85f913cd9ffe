"""A task graph that grows step by step, and parts of which are computed on the way."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

Key: TypeAlias = Any  # (name, *indices)


def current_client() -> Any:
    """The `distributed` client that computes Dask's collections, or None."""
    return getattr(get_scheduler(), "__self__", None)


class Graph:
    """Tasks on the blocks of the `sources`. No task may change what it is given."""

    def __init__(self, sources: Sequence[Any]) -> None:
        self._sources, self._token = sources, uuid.uuid4().hex
        self._tasks: dict[Key, Any] = {}
        self._needs: dict[Key, list[Any]] = {}

    def add(self, function: Callable[..., Any], *needs: Any, **settings: Any) -> Key:
        """The task `function(*results, **settings)`. A need is a key, None, or a list of needs."""
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self._tasks))
        self._tasks[key] = (partial(function, **settings), *needs)
        self._needs[key] = list(flatten(list(needs)))
        return key

    def put(self, value: Any) -> Key:
        """A value that tasks share. Unlike scattered data, it outlives the workers that hold it."""
        return self.add(_constant, value=value)

    def part(self, key: Key, index: int) -> Key:
        return self.add(_part, key, index=index)

    def reduce(self, merge: Callable[..., Any], keys: Sequence[Key], **settings: Any) -> Key:
        """Merge in pairs, in a fixed order."""
        if len(keys) == 1:
            return keys[0]
        halves = keys[: len(keys) // 2], keys[len(keys) // 2 :]
        merged = [self.reduce(merge, half, **settings) for half in halves]
        return self.add(merge, *merged, **settings)

    def delayed(self, keys: Sequence[Key]) -> list[Delayed]:
        layer, graph = self._layer(keys)
        return [Delayed(key, graph, layer=layer) for key in keys]

    def compute(self, keys: Sequence[Key]) -> list[Any]:
        return list(dask.compute(*self.delayed(keys)))

    def keep(self, keys: Sequence[Key]) -> None:
        """Compute these results now, and leave them where they are for later tasks.

        If a reduction and its users were computed together, every block that it has read would
        wait in memory for its end. This way the blocks are read again instead.
        """
        client = current_client()
        if client is None:
            kept = [(partial(_constant, value=value),) for value in self.compute(keys)]
        else:
            from distributed import futures_of, wait

            futures = futures_of(client.persist(self.delayed(keys)))
            for future in wait(futures).done:
                if future.status != "finished":
                    future.result()
            by_key = {future.key: future for future in futures}
            kept = [by_key[key] for key in keys]
        for key, result in zip(keys, kept, strict=True):
            self._tasks[key], self._needs[key] = result, []

    def arrays(
        self, blocks: Sequence[Mapping[tuple[int, ...], tuple[Key, int]]], metas: Sequence[Any]
    ) -> list[da.Array]:
        """Arrays with the chunks of the sources. Each block is an item of a task's result."""
        layer, shared = self._layer(key for own in blocks for key, _ in own.values())
        arrays = []
        for number, (own, source, meta) in enumerate(
            zip(blocks, self._sources, metas, strict=True)
        ):
            name = f"analysis{number}-{self._token}"
            tasks: Any
            tasks = {(name, *at): (partial(_part, index=k), key) for at, (key, k) in own.items()}
            graph = HighLevelGraph(
                {**shared.layers, name: tasks}, {**shared.dependencies, name: {layer}}
            )
            arrays.append(da.Array(graph, name, source.chunks, meta=meta))
        return arrays

    def _layer(self, keys: Iterable[Key]) -> tuple[str, HighLevelGraph]:
        """The tasks that `keys` need, as one layer on top of the sources."""
        tasks, pending = {}, list(keys)
        while pending:
            key = pending.pop()
            if key in self._tasks and key not in tasks:
                tasks[key] = self._tasks[key]
                pending += self._needs[key]
        name = f"fastenkf-{uuid.uuid4().hex}"
        return name, HighLevelGraph.from_collections(name, tasks, self._sources)


def _constant(value: Any) -> Any:
    return value


def _part(result: Sequence[Any], index: int) -> Any:
    return result[index]
