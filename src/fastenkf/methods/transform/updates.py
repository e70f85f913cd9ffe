"""The updates of the transform filters."""

from __future__ import annotations

import threading
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import Moments, empty_moments
from fastenkf.grid import Grid
from fastenkf.localization.lattice import Lattice, number_nodes
from fastenkf.localization.neighbours import NO_LEVEL, Sites
from fastenkf.localization.network import Network
from fastenkf.methods.base import Counts, KeepForecast, Update
from fastenkf.methods.state import Block, Region
from fastenkf.methods.transform.local import solve_weights, total, update_every_point
from fastenkf.methods.transform.solver import Solver
from fastenkf.methods.transform.stored import StoredWeights
from fastenkf.methods.transform.strata import Stratum, stratify, widest_type
from fastenkf.methods.transform.strided import update_strided
from fastenkf.methods.transform.weights import Weights, global_weights
from fastenkf.methods.vertical import Frame, RegionLevels

_VALUES_PER_COPY = 1 << 18
_MOST_AVERAGED = 1024  # places whose updates a parameter takes
_VALUES_PER_AVERAGE = 1 << 20


class GlobalUpdate(Update):
    """One N×N matrix for every value of the state."""

    def __init__(self, weights: Weights, threads: int) -> None:
        self.weights, self.threads = weights, threads
        self.counts, self.dfs = weights.counts, weights.dfs

    def apply(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            old, new = (one.reshape(len(one), -1) for one in (block.forecast, block.analysis))
            block.analysed = empty_moments(block.analysis.shape[1:])
            found = Moments(*(one.reshape(-1) for one in block.analysed))
            self.weights.apply(old, new, self.threads, found)

    def placeless(self, values: Array) -> Array:
        return self.weights.applied_to(values)


@dataclass(eq=False)
class LocalUpdate(Update):
    """The whitened predictions and their index. A tile's weights are made when it is applied."""

    solver: Solver
    network: Network
    frame: Frame | RegionLevels | None  # the levels of the state, under vertical localization
    lattices: Mapping[int, Lattice | None]  # by variable; None where every point is solved
    geometry: Sites  # none of the sites, but their space
    threads: int
    findings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.extent = "columns" if self.network.is_horizontal else "layers"

    def restrict(self, regions: Sequence[Region]) -> Update:
        if not self.network.is_horizontal or any(region.points is None for region in regions):
            return self
        found = []
        for region in {_tile(region): region for region in regions}.values():
            points: Any = region.points
            if (lattice := self.lattices[region.variable.number]) is not None:
                points = number_nodes(np.append(points, lattice.corners(points)[0]))[0]
            found.append(self.network.near(Sites.of(region.variable.grid, points)))
        near = found[0] if len(found) == 1 else np.unique(np.concatenate(found))
        if not len(near):
            return KeepForecast()
        solver = replace(self.solver, space=self.solver.space.take(near).compact())
        lattices = {one.variable.number: self.lattices[one.variable.number] for one in regions}
        network = self.network.take(near)
        frame = self.frame.restrict(regions) if isinstance(self.frame, Frame) else self.frame
        return replace(self, solver=solver, network=network, frame=frame, lattices=lattices)

    def for_reuse(self) -> Update:
        return _StoringUpdate(**{name: getattr(self, name) for name in self.__dataclass_fields__})

    def apply(self, blocks: Sequence[Block]) -> Counts:
        by_tile = defaultdict(list)
        for block in blocks:
            if block.analysis is not block.forecast:
                _copy(block.forecast.reshape(-1), block.analysis.reshape(-1), self.threads)
            by_tile[_tile(block.region)].append(block)
        counts, frame = [], self.frame
        for own in by_tile.values():
            levels = [None if frame is None else frame.of_region(one.region) for one in own]
            counts.append(self._update_tile(own[0].region, stratify(own, levels)))
        return total(counts)

    def placeless(self, values: Array) -> Array:
        """The mean of the updates where the observations are (Aksoy et al. 2006)."""
        sites, members = self.network.observed_sites(self.geometry, _MOST_AVERAGED), len(values)
        reach = self.network.reach(sites, vertical=False)

        def add_up(start: int, stop: int) -> tuple[Array, int]:
            room = np.empty((stop - start, members, members))
            slots, _ = solve_weights(
                self.solver, reach, np.arange(start, stop), [NO_LEVEL], None, room
            )
            return room[slots[slots >= 0]].sum(axis=0), int(np.count_nonzero(slots >= 0))

        parts = map_ranges(add_up, len(sites), 8 + _VALUES_PER_AVERAGE // members**2, self.threads)
        summed = sum((matrix for matrix, _ in parts), np.zeros((members, members)))
        mean = summed / max(1, sum(count for _, count in parts))
        return Weights((mean,), self.solver.centred).applied_to(values)

    def _update_tile(self, region: Region, strata: list[Stratum]) -> Counter[str]:
        if not self.network.is_horizontal and not any(one.varies for one in strata):
            return total([self._update_level(one) for one in strata])
        sites = Sites.of(region.variable.grid, region.points)
        if (lattice := self.lattices[region.variable.number]) is not None:
            return update_strided(self.solver, self.network, lattice, sites, strata, self.threads)
        limited = len(strata) > 1 or not strata[0].is_unlimited
        reach = self.network.reach(sites, vertical=limited)
        return update_every_point(self.solver, reach, sites, strata, self.threads)

    def _update_level(self, stratum: Stratum) -> Counter[str]:
        """Without horizontal localization, one solve serves all points of a level."""
        weights = self.network.vertical_weights(stratum.levels[0])
        if not len(near := np.flatnonzero(weights)):
            return Counter()
        space = self.solver.space.take(near, weights[near])
        shared = global_weights(self.solver.scheme, space, centred=self.solver.centred)
        for layer in stratum.layers:
            shared.apply(layer, layer, self.threads)
        return shared.counts


@dataclass(eq=False)
class _StoringUpdate(LocalUpdate):
    """Keeps the weights for the states to come. It serves the threads of one process."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._stores: dict[Any, StoredWeights] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return type(self), tuple(getattr(self, name) for name in self.__dataclass_fields__)

    def restrict(self, regions: Sequence[Region]) -> Update:
        return self

    def for_reuse(self) -> Update:
        return self

    def _update_tile(self, region: Region, strata: list[Stratum]) -> Counter[str]:
        counts, rest = [], []
        for one in strata:
            keeps = one.is_unlimited and self.network.is_horizontal
            done = (
                self._store(region, one).update(one, region.points, self.threads) if keeps else None
            )
            if done is None:
                rest.append(one)
            else:
                counts.append(done)
        return total([*counts, super()._update_tile(region, rest)] if rest else counts)

    def _store(self, region: Region, stratum: Stratum) -> StoredWeights:
        grid, dtype = region.variable.grid, widest_type([stratum])
        with self._lock:
            if (grid, dtype) not in self._stores:
                lattice = self.lattices[region.variable.number]
                store = StoredWeights(self.solver, self.network, grid, lattice, dtype)
                self._stores[grid, dtype] = store
            return self._stores[grid, dtype]


def _tile(region: Region) -> tuple[Grid, bytes | None]:
    """What regions have in common if they lie at the same points."""
    return region.variable.grid, None if region.points is None else region.points.tobytes()


def _copy(source: Array, target: Array, threads: int) -> None:
    def copy(start: int, stop: int) -> None:
        target[start:stop] = source[start:stop]

    map_ranges(copy, len(source), _VALUES_PER_COPY, threads)
