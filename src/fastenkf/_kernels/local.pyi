from collections.abc import Iterable, Sequence
from typing import Any

from fastenkf._support.arrays import Array

PENDING: int
SOLVED: int
SHEETS: int

class Tree:
    order: Array
    def __init__(self, positions: Array, numbers: Array | None = None) -> None: ...

class Strata:
    levels: list[Array]
    def __init__(self, levels: Iterable[Array], layer_counts: list[int] | None = None) -> None: ...

class Reach:
    sites: int
    observations: int
    @staticmethod
    def search(
        searches: list[tuple[Tree, float]],
        sites: Array,
        periods: Sequence[float],
        spherical: bool,
        taper: int,
    ) -> Reach: ...
    @staticmethod
    def lists(
        starts: Array, indices: Array, weights: Array, observations: int, taper: int = 0
    ) -> Reach: ...
    def limit_vertically(self, levels: Array, inverse_radii: Array, sheets: Array) -> None: ...
    def leave_out(self, observations: Array) -> None: ...
    def fill(
        self, sites: Array, stratum: Strata, counts: Array, indices: Array, weights: Array
    ) -> None: ...
    def mark(self, sites: Array, strata: Strata, reached: Array, start: int, stop: int) -> None: ...

class Rules:
    def __init__(self, tables: Iterable[tuple[float, float, Array]]) -> None: ...

class Layers:
    def __init__(self, arrays: Iterable[Array]) -> None: ...
    def apply(
        self,
        matrices: Array,
        centred: bool,
        points: Array,
        slots: Array,
        shares: Array | None,
        start: int,
        stop: int,
    ) -> None: ...

class Packed:
    def __init__(
        self,
        deviations: Array,
        innovations: Array,
        correlations: Array | None,
        correlation_rows: Array | None,
        rotation: Array | None,
        centred: bool,
        dtype: Any,
    ) -> None: ...

class Solves:
    def __init__(
        self,
        packed: Packed,
        rules: Rules,
        reach: Reach,
        sites: Array,
        strata: Strata,
        outcome: Array,
    ) -> None: ...
    def into_layers(
        self, layers: Layers, points: Array | None, point_starts: Array | None
    ) -> None: ...
    def into_matrices(self, matrices: Array, slots: Array) -> None: ...
    def __call__(self, start: int, stop: int) -> None: ...
