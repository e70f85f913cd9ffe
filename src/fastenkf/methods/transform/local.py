"""A local update: each site solves its own problem, with the observations that reach it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastenkf._kernels.local import DEFERRED, Reach, Update
from fastenkf.arrays import Array
from fastenkf.localization.neighbours import Sites, count_neighbours, list_neighbours
from fastenkf.localization.settings import Localization
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme
from fastenkf.methods.transform.weights import global_weights
from fastenkf.parallel import map_ranges

_WORK_PER_TASK = 1 << 22
_SITES_PER_TILE = 32
_VALUES_PER_STACK = 1 << 17


class Block(NamedTuple):
    """One variable at some points."""

    values: Array  # (members, layers, points), float32 or float64, contiguous along the points
    levels: Array | None = None  # (layers,)
    masked: Array | None = None  # (layers, points): zero in all members, and not worth a solve


def update_locally(
    scheme: Scheme, space: ObservationSpace, localization: Localization, blocks: Sequence[Block],
    sites: Sites, threads: int = 1, centred: bool = True,
) -> Counter[str]:  # fmt: skip
    """Update `blocks`, whose points are `sites`, in place. Returns the solvers' counts."""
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
    counts: Counter[str] = Counter()
    if scheme.is_direct and space.correlations is None:
        members = space.deviations.shape[1]
        outcome = np.empty(reach.sites, np.uint8)
        update = Update(
            reach, scheme.rules, layers, space.deviations, space.innovations, space.rotation,
            centred, point_starts, points, outcome,
        )  # fmt: skip
        work = members * (members + 50) * (1 + len(layers) // 6)
        step = _SITES_PER_TILE * math.ceil(_WORK_PER_TASK / (_SITES_PER_TILE * work))
        map_ranges(update, reach.sites, step, threads)
        (sites,) = (outcome == DEFERRED).nonzero()
        if not len(sites):
            return counts
        counts["ill_conditioned"] = len(sites)
    else:
        sites = np.arange(reach.sites)

    lengths = count_neighbours(reach, sites)
    # Stacks are padded to their longest list, so lists of like length go together.
    order = np.argsort(lengths, kind="stable")[np.count_nonzero(lengths == 0) :]
    sites, lengths = sites[order], lengths[order]

    def update_stack(start: int, stop: int) -> Counter[str]:
        stack, found = sites[start:stop], Counter[str]()
        _, index, weights = list_neighbours(reach, stack, lengths[stop - 1])
        problems = space.take(index, weights).whitened()
        left, right = scheme.factors(problems, found)
        informed = problems.deviations.any(axis=(1, 2))
        first = stack if point_starts is None else point_starts[stack]
        sizes = informed * (1 if point_starts is None else point_starts[stack + 1] - first)
        for slot in range(sizes.max()):
            has = slice(None) if sizes.min() > slot else sizes > slot
            at = first[has] + slot if points is None else points[first[has] + slot]
            _apply(left[has], right[has], space.rotation, layers, at, centred)
        return found

    members = space.deviations.shape[1]
    per_site = (members + len(layers)) * (members + lengths.max(initial=0))
    for found in map_ranges(update_stack, len(sites), 1 + _VALUES_PER_STACK // per_site, threads):
        counts.update(found)
    return counts


def _apply(
    left: Array, right: Array, rotation: Array | None, layers: list[Array], points: Array,
    centred: bool,
) -> None:  # fmt: skip
    """Update each of `points` by its own factors."""
    values = np.stack([layer[:, points].T for layer in layers], axis=1).astype(np.float64)
    deviations = values
    if centred:
        deviations = values - values[..., :1]
        deviations -= deviations.mean(axis=-1, keepdims=True)
    change = deviations @ left @ right
    if rotation is not None:
        change = (deviations + change) @ rotation - deviations
    values += change
    for number, layer in enumerate(layers):
        layer[:, points] = values[:, number].T


def _layers_by_level(
    blocks: Sequence[Block], separate: bool
) -> dict[float | None, tuple[list[Array], list[Array]]]:
    """The layers that share their solves, and the masks of those that have one."""
    groups: dict[float | None, tuple[list[Array], list[Array]]] = defaultdict(lambda: ([], []))
    for values, levels, masked in blocks:
        for number in range(values.shape[1]):
            layers, masks = groups[levels[number] if separate and levels is not None else None]
            layers.append(values[:, number])
            if masked is not None:
                masks.append(masked[number])
    return groups
