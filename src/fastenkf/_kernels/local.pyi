from collections.abc import Iterable, Sequence

from fastenkf._support.arrays import Array

DEFERRED: int

class Tree:
    order: Array
    def __init__(self, positions: Array) -> None: ...

class Reach:
    sites: int
    observations: int
    @staticmethod
    def search(
        tree: Tree,
        sites: Array,
        periods: Sequence[float],
        spherical: bool,
        radius: float,
        taper: int,
    ) -> Reach: ...
    @staticmethod
    def lists(starts: Array, indices: Array, weights: Array, observations: int) -> Reach: ...
    def fill(self, sites: Array, counts: Array, indices: Array, weights: Array) -> None: ...

class Rules:
    def __init__(self, tables: Iterable[tuple[float, float, Array]]) -> None: ...

class Update:
    def __init__(
        self,
        reach: Reach,
        rules: Rules,
        layers: list[Array],
        deviations: Array,
        innovations: Array,
        correlations: Array | None,
        correlation_rows: Array | None,
        rotation: Array | None,
        centred: bool,
        point_starts: Array | None,
        points: Array | None,
        outcome: Array,
    ) -> None: ...
    def __call__(self, start: int, stop: int) -> None: ...
