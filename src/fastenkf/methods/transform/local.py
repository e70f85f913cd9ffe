"""A local update: each site solves its own problem, with the observations that reach it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from fastenkf._kernels.local import DEFERRED, Reach, Update
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.localization.neighbours import Sites, count_neighbours
from fastenkf.localization.settings import Localization
from fastenkf.methods.state import Block
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme
from fastenkf.methods.transform.stacks import Stacks
from fastenkf.methods.transform.weights import global_weights

_WORK_PER_TASK = 1 << 19
_SITES_PER_TILE = 32
_MOST_TILES_PER_TASK = 16
# With correlated errors the kernel's cost is cubic in both the members and the observations at a
# site. Beyond this many of either, LAPACK is faster.
_MOST_CORRELATED = 300


def update_locally(
    scheme: Scheme, space: ObservationSpace, localization: Localization, blocks: Sequence[Block],
    sites: Sites, threads: int = 1, centred: bool = True,
) -> Counter[str]:  # fmt: skip
    """Update the `analysis` of `blocks`, whose points are `sites`. Returns the solvers' counts."""
    counts: Counter[str] = Counter()
    for level, (layers, masks) in _layers_by_level(blocks, localization.is_vertical).items():
        part = space
        if level is not None:
            assert space.levels is not None
            weights = localization.vertical_weights(level, space.levels)
            near = np.flatnonzero(weights)
            part = space.take(near, weights[near])
        if not len(part):
            continue
        if part.places is None:
            shared = global_weights(scheme, part, centred=centred)
            for layer in layers:
                shared.apply(layer, layer, threads)
            counts.update(shared.counts)
            continue
        wanted = ~np.logical_and.reduce(masks) if len(masks) == len(layers) else None
        points = sites.visiting_order(wanted)
        reach = localization.reach(sites if points is None else sites.take(points), part.places)
        counts.update(
            update_sites(scheme, part, reach, layers, points, centred=centred, threads=threads)
        )
    return counts


def update_sites(
    scheme: Scheme, space: ObservationSpace, reach: Reach, layers: list[Array],
    points: Array | None = None, point_starts: Array | None = None,
    *, centred: bool = True, threads: int = 1,
) -> Counter[str]:  # fmt: skip
    """Update `layers`, each `(members, points)`, in place. Indices are int64 and not checked.

    Site i is point i; or `points[i]`; or the batch `points[point_starts[i]:point_starts[i + 1]]`.
    """
    if not _suits_kernel(scheme, space, reach):
        stacks = Stacks(scheme, space, reach, layers, points, point_starts, centred)
        return stacks.update(np.arange(reach.sites), threads)
    outcome = np.empty(reach.sites, np.uint8)
    update = Update(
        reach, scheme.rules, layers, space.deviations, space.innovations, space.correlations,
        space.correlation_rows, space.rotation, centred, point_starts, points, outcome,
    )  # fmt: skip
    members = space.deviations.shape[1]
    work = members * (members + 50) * (1 + len(layers) // 6)
    tiles = min(math.ceil(_WORK_PER_TASK / (_SITES_PER_TILE * work)), _MOST_TILES_PER_TASK)
    map_ranges(update, reach.sites, tiles * _SITES_PER_TILE, threads)
    (deferred,) = (outcome == DEFERRED).nonzero()
    if not len(deferred):
        return Counter()
    stacks = Stacks(scheme, space, reach, layers, points, point_starts, centred)
    return stacks.update(deferred, threads) + Counter(ill_conditioned=len(deferred))


def _suits_kernel(scheme: Scheme, space: ObservationSpace, reach: Reach) -> bool:
    if not scheme.is_direct or space.correlations is None:
        return scheme.is_direct
    longest = count_neighbours(reach, np.arange(reach.sites)).max(initial=0)
    return max(longest, space.deviations.shape[1]) <= _MOST_CORRELATED


def _layers_by_level(
    blocks: Sequence[Block], separate: bool
) -> dict[float | None, tuple[list[Array], list[Array]]]:
    """The layers that share their solves, and the masks of those that have one."""
    groups: dict[float | None, tuple[list[Array], list[Array]]] = defaultdict(lambda: ([], []))
    for block in blocks:
        values, levels, masked = block.analysis, block.levels, block.masked
        for number in range(values.shape[1]):
            layers, masks = groups[levels[number] if separate and levels is not None else None]
            layers.append(values[:, number])
            if masked is not None:
                masks.append(masked[number])
    return groups
