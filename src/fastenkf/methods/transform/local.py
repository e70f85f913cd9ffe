"""A local update in which every point solves its own problem."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from fastenkf._kernels.local import Reach
from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.parallel import map_ranges
from fastenkf.localization.neighbours import NO_LEVEL, Sites, count_neighbours
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme
from fastenkf.methods.transform.solver import InPlace, Matrices, Solver
from fastenkf.methods.transform.strata import Stratum, wanted_by, widest_type

_BYTES_PER_TILE = 1 << 22  # of weights, which should stay in the cache until they are applied
_POINTS_PER_RUN = 64  # four rows of whole vectors
_SAMPLED_SITES = 32
_FEWEST_DEEP_ROWS = 4


def update_every_point(
    solver: Solver, reach: Reach, sites: Sites, strata: Sequence[Stratum], threads: int
) -> Counter[str]:
    """Shallow strata meet each solve as it is made; for deep ones it becomes a matrix."""
    deep = [one for one in strata if _pays_for_weights(solver, reach, one)]
    counts: Counter[str] = Counter()
    for own in filter(None, (deep, [one for one in strata if one not in deep])):
        wanted, levels = wanted_by(own), [one.levels for one in own]
        points = sites.visiting_order(None if wanted is None else wanted.max(axis=0))
        wanted = None if wanted is None else wanted[:, points]
        if own is deep:
            counts.update(_update_by_weights(solver, reach, points, own, wanted, threads))
        else:
            target = InPlace([one.layers for one in own])
            counts.update(solver.solve(reach, points, levels, wanted, target, threads)[1])
    return counts


def update_sites(
    scheme: Scheme, space: ObservationSpace, reach: Reach, layers: list[Array],
    points: Array | None = None, point_starts: Array | None = None,
    *, centred: bool = True, threads: int = 1,
) -> Counter[str]:  # fmt: skip
    """Update `layers`, each `(members, points)`, in place. Indices are int64 and not checked.

    Site i is point i; or `points[i]`; or the batch `points[point_starts[i]:point_starts[i + 1]]`.
    """
    solver, target = Solver(scheme, space, centred), InPlace([layers], points, point_starts)
    return solver.solve(reach, np.arange(reach.sites), [NO_LEVEL], None, target, threads)[1]


def solve_weights(
    solver: Solver, reach: Reach, sites: Array, levels: list[Array], wanted: Array | None,
    room: Array, threads: int = 1,
) -> tuple[Array, Counter[str]]:  # fmt: skip
    """Fill `room` with a matrix for all that is wanted. Returns their slots, −1 if unreached."""
    shape = len(levels), len(sites)
    slots = np.arange(shape[0] * shape[1]) if wanted is None else np.cumsum(wanted) - 1
    target = Matrices(room, slots.reshape(shape))
    solved, counts = solver.solve(reach, sites, levels, wanted, target, threads)
    return np.where(solved, target.slots, -1), counts


def total(counts: Iterable[Counter[str]]) -> Counter[str]:
    """Unlike a sum of counters, this keeps the zeros."""
    found: Counter[str] = Counter()
    for one in counts:
        found.update(one)
    return found


def _update_by_weights(
    solver: Solver, reach: Reach, points: Array, strata: Sequence[Stratum], wanted: Array | None,
    threads: int,
) -> Counter[str]:  # fmt: skip
    members, dtype, levels = solver.members, widest_type(strata), [one.levels for one in strata]

    def update(start: int, stop: int) -> Counter[str]:
        own, part = points[start:stop], None if wanted is None else wanted[:, start:stop]
        room = empty_aligned((len(strata) * len(own), members, members), dtype)
        slots, counts = solve_weights(solver, reach, own, levels, part, room)
        rising = np.argsort(own)
        for stratum, at in zip(strata, slots, strict=True):
            stratum.apply(room, solver.centred, own[rising], at[rising, None], None)
        return counts

    fitting = _BYTES_PER_TILE // (len(strata) * members**2 * dtype.itemsize)
    step = min(max(fitting // _POINTS_PER_RUN, 1), 16) * _POINTS_PER_RUN
    return total(map_ranges(update, len(points), step if fitting >= 4 else 16, threads))


def _pays_for_weights(solver: Solver, reach: Reach, stratum: Stratum) -> bool:
    """Compares multiply-adds per site, for a sample's mean number of observations."""
    rows, members = len(stratum.layers), solver.members
    if rows < _FEWEST_DEEP_ROWS or not solver.scheme.is_direct:
        return False
    counts = count_neighbours(reach, np.arange(0, reach.sites, 1 + reach.sites // _SAMPLED_SITES))
    seen = counts.sum() / max(np.count_nonzero(counts), 1)
    size, per_member = min(seen, members), solver.space.innovations.shape[1] > 1
    row = size * (3 * size + 60) + 60 * members
    row += 2 * members * seen * (seen < members or per_member)
    row += members**2 * (solver.space.rotation is not None)
    forming = members * row
    if not per_member and solver.space.rotation is None:
        forming = min(forming, members**2 * (1.7 * members - 0.7 * size + 24))
    applying = members * (members + 15) * stratum.layers[0].itemsize / 8
    return bool(forming + rows * applying < rows * row)
