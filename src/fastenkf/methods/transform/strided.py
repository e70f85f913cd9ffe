"""A local update that solves at the nodes of a lattice, and interpolates the weights between.

Where levels differ from point to point, the nodes are solved on evenly spaced rungs, and the
weights are interpolated between those too: a node may lie outside the block, or on land.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fastenkf._kernels.local import Strata
from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.parallel import map_ranges
from fastenkf.localization.lattice import STRIDES_PER_RADIUS, Lattice, number_nodes
from fastenkf.localization.neighbours import Sites, find_reached, in_squares
from fastenkf.localization.network import Network
from fastenkf.methods.transform.local import solve_weights, total
from fastenkf.methods.transform.modes import Factors
from fastenkf.methods.transform.solver import Solver
from fastenkf.methods.transform.strata import Stratum, wanted_by, widest_type

_BYTES_PER_PATCH = 1 << 23
_MOST_CELLS = 1024
_FEWEST_CELLS = 49  # worth four times the bytes, since the nodes on a patch's edge are solved twice
# With so few layers, sharing a cell's matrices saves more than reading whole runs of the state.
_MOST_SHALLOW_LAYERS = 4
# The weights change faster with the level, where a few observations come and go as a whole.
_RUNGS_PER_RADIUS = 2 * STRIDES_PER_RADIUS


def update_strided(
    solver: Solver, network: Network, lattice: Lattice, sites: Sites, strata: Sequence[Stratum],
    threads: int,
) -> Counter[str]:  # fmt: skip
    members, dtype = solver.members, widest_type(strata)
    reached = reached_points(network, sites, strata, threads)
    points = np.flatnonzero(reached.any(axis=0))
    fitting = _BYTES_PER_PATCH / (len(strata) * members**2 * dtype.itemsize)
    cells = np.clip(fitting, min(_FEWEST_CELLS, 4 * fitting), _MOST_CELLS)
    is_shallow = max(len(one.layers) for one in strata) <= _MOST_SHALLOW_LAYERS
    patches = lattice.patches(sites.numbers[points], cells, by_cell=is_shallow)

    def update(number: int, _: int) -> Counter[str]:
        own = points[patches[number]]
        corners, shares = lattice.corners(sites.numbers[own])
        nodes, corners = number_nodes(corners)
        # Per stratum, each point's (level, node) pairs, as places in a table of all of them.
        ladder: dict[float, int] = {}
        pairs = []
        for stratum, near in zip(strata, reached[:, own], strict=True):
            rungs, parts = _rungs(stratum, own, near, network, ladder)
            places = (rungs[:, :, None] * len(nodes) + corners[:, None]).reshape(len(own), -1)
            parts = (parts[:, :, None] * shares[:, None]).reshape(len(own), -1)
            pairs.append((np.where(parts > 0, places, -1), parts))
        used = np.zeros(len(ladder) * len(nodes) + 1, bool)
        for pair in pairs:
            used[pair[0]] = True
        wanted = used[:-1].reshape(len(ladder), len(nodes))
        room = empty_aligned((int(wanted.sum()), members, members), dtype)
        levels = [np.array([math.nan if level == math.inf else level]) for level in ladder]
        slots, counts = solve_nodes(solver, network, lattice, nodes, levels, wanted, room)
        slots = np.append(slots, -1)
        for stratum, (places, parts) in zip(strata, pairs, strict=True):
            stratum.apply(room, solver.centred, own, slots[places], parts)
        return counts

    return total(map_ranges(update, len(patches), 1, threads))


def reached_points(
    network: Network, sites: Sites, strata: Sequence[Stratum], threads: int
) -> Array:
    """`(strata, points)`. The others keep their bits, whatever reaches their nodes."""
    reach = network.reach(sites, vertical=not all(one.is_unlimited for one in strata))
    reached = find_reached(reach, Strata(one.levels for one in strata), threads)
    wanted = wanted_by(strata)
    return reached if wanted is None else reached & wanted


def solve_nodes(
    solver: Solver, network: Network, lattice: Lattice, nodes: Array, levels: list[Array],
    wanted: Array, room: Array, threads: int = 1,
) -> tuple[Array, Counter[str]]:  # fmt: skip
    """As `solve_weights`, for flat indices of nodes."""
    order = in_squares(nodes, lattice.grid.shape[-1], lattice.stride)
    reach = network.reach(Sites.of(lattice.grid, nodes))
    wanted = wanted[:, order]
    found, counts = solve_weights(solver, reach, order, levels, wanted, room, threads)
    if solver.space.rotation is not None:
        # A mix of turned and unturned members would have less spread than either.
        nothing = np.zeros((solver.members, solver.members))
        places = np.cumsum(wanted).reshape(wanted.shape) - 1
        room[places[wanted & (found < 0)]] = solver.as_matrices(Factors(nothing, nothing))
        found = np.where(wanted, places, -1)
    slots = np.empty_like(found)
    slots[:, order] = found
    return slots, counts


def _rungs(
    stratum: Stratum, points: Array, reached: Array, network: Network, ladder: dict[float, int]
) -> tuple[Array, Array]:
    """Each point's levels as places in `ladder`, which grows, and their shares; zero if unreached.

    In the ladder, infinity stands for no level.
    """
    if not stratum.varies:
        level = math.inf if stratum.is_unlimited else float(stratum.levels[0])
        return np.full((1, 1), ladder.setdefault(level, len(ladder))), reached[:, None] * 1.0
    step = network.smallest_vertical_radius / _RUNGS_PER_RADIUS
    heights = np.where(reached, stratum.levels[points], np.nan) / step
    below = np.floor(heights)
    share = np.nan_to_num(heights - below)
    rungs = np.where(np.isnan(below)[:, None], np.inf, np.column_stack([below, below + 1]))
    distinct, places = np.unique(rungs, return_inverse=True)
    numbers = np.array([ladder.setdefault(step * one, len(ladder)) for one in distinct])
    parts = np.column_stack([1 - share, share]) * reached[:, None]
    return numbers[places.reshape(rungs.shape)], parts
