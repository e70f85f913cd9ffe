"""A task graph on the blocks of Dask arrays."""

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
        self._shared: dict[int, Key] = {}
        self._needs: dict[Key, list[Any]] = {}

    def add(self, function: Callable[..., Any], *needs: Any, **settings: Any) -> Key:
        """The task `function(*results, **settings)`. A need is a key, None, or a list of needs."""
        key = (f"{function.__name__.strip('_')}-{self._token}", len(self._tasks))
        self._tasks[key] = (partial(function, **settings), *needs)
        self._needs[key] = list(flatten(list(needs)))
        return key

    def put(self, value: Any) -> Key:
        """A value that tasks share. Unlike scattered data, it outlives the workers that hold it."""
        if id(value) not in self._shared:
            self._shared[id(value)] = self.add(_constant, value=value)
        return self._shared[id(value)]

    def part(self, key: Key, index: Any) -> Key:
        return self.add(_part, key, index=index)

    def delayed(self, keys: Sequence[Key]) -> list[Delayed]:
        layer, graph = self._layer(keys)
        return [Delayed(key, graph, layer=layer) for key in keys]

    def compute(self, keys: Sequence[Key]) -> list[Any]:
        return list(dask.compute(*self.delayed(keys)))

    def array(
        self, blocks: Mapping[tuple[int, ...], tuple[Key, Any]], chunks: Any, meta: Any
    ) -> da.Array:
        """An array each of whose blocks is an item of a task's result."""
        layer, shared = self._layer(key for key, _ in blocks.values())
        name = f"analysis-{uuid.uuid4().hex}"
        tasks: Any = {
            (name, *at): (partial(_part, index=k), key) for at, (key, k) in blocks.items()
        }
        layers, needs = {**shared.layers, name: tasks}, {**shared.dependencies, name: {layer}}
        return da.Array(HighLevelGraph(layers, needs), name, chunks, meta=meta)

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


def _part(result: Any, index: Any) -> Any:
    return result[index]
