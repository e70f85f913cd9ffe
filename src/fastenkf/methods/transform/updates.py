"""The updates of the transform filters."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.grid import Grid
from fastenkf.localization.neighbours import Sites
from fastenkf.localization.settings import Localization
from fastenkf.methods.base import Counts, Update
from fastenkf.methods.state import Block, Region
from fastenkf.methods.transform.local import update_locally
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme
from fastenkf.methods.transform.weights import Weights

_VALUES_PER_COPY = 1 << 18


class GlobalUpdate(Update):
    """One N×N matrix for every value of the state."""

    def __init__(self, weights: Weights, threads: int) -> None:
        self.weights, self.threads = weights, threads
        self.counts, self.dfs = weights.counts, weights.dfs

    def apply(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            old, new = (one.reshape(len(one), -1) for one in (block.forecast, block.analysis))
            self.weights.apply(old, new, self.threads)


@dataclass(eq=False)
class LocalUpdate(Update):
    """The whitened predictions. A point's weights are made when its block is applied."""

    scheme: Scheme
    space: ObservationSpace
    localization: Localization
    threads: int
    centred: bool = True

    def __post_init__(self) -> None:
        self.extent = "columns" if self.localization.is_horizontal else "layers"

    def restrict(self, regions: Sequence[Region]) -> Update:
        places = self.space.places
        if places is None or any(region.points is None for region in regions):
            return self
        near = np.zeros(len(places), bool)
        for first in {_tile(region): region for region in regions}.values():
            near |= self.localization.reaches_any(_sites(first), places)
        return replace(self, space=self.space.take(np.flatnonzero(near)).compact())

    def apply(self, blocks: Sequence[Block]) -> Counts:
        by_tile = defaultdict(list)
        for block in blocks:
            if block.analysis is not block.forecast:
                _copy(block.forecast.reshape(-1), block.analysis.reshape(-1), self.threads)
            by_tile[_tile(block.region)].append(block)
        counts: Counter[str] = Counter()
        for own in by_tile.values():
            counts.update(
                update_locally(
                    self.scheme, self.space, self.localization, own, _sites(own[0].region),
                    self.threads, self.centred,
                )
            )  # fmt: skip
        return counts


def _tile(region: Region) -> tuple[Grid, bytes | None]:
    """What regions have in common if they lie at the same points."""
    return region.variable.grid, None if region.points is None else region.points.tobytes()


def _sites(region: Region) -> Sites:
    return Sites.of(region.variable.grid, region.points)


def _copy(source: Array, target: Array, threads: int) -> None:
    def copy(start: int, stop: int) -> None:
        target[start:stop] = source[start:stop]

    map_ranges(copy, len(source), _VALUES_PER_COPY, threads)
