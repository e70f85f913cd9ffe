"""Weights that are kept, so that one state after another can meet them, as in the smoother."""

from __future__ import annotations

import threading
from collections import Counter
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.limits import available_memory
from fastenkf.grid import Grid
from fastenkf.localization.lattice import Lattice
from fastenkf.localization.neighbours import NO_LEVEL, Sites, find_reached
from fastenkf.localization.network import Network
from fastenkf.methods.transform.local import solve_weights
from fastenkf.methods.transform.solver import Solver
from fastenkf.methods.transform.strata import Stratum
from fastenkf.methods.transform.strided import solve_nodes

_UNSOLVED, _UNREACHED = -2, -1
_ASSUMED_MEMORY = 1 << 32


class StoredWeights:
    """The matrices of one grid's points or nodes, each solved when a layer first needs it.

    They hold no vertical localization, under which no two layers would share them.
    """

    def __init__(
        self, solver: Solver, network: Network, grid: Grid, lattice: Lattice | None, dtype: Any
    ) -> None:
        self._solver, self._network, self._lattice = solver, network, lattice
        self._sites = Sites.of(grid)
        self._reach = network.reach(self._sites, vertical=False)
        self._reached = find_reached(self._reach)[0]
        self._corners, self._shares = self._sites.numbers[:, None], None
        if lattice is not None:
            self._corners, self._shares = lattice.corners(self._sites.numbers)
        self._slots, self._used = np.full(grid.size, _UNSOLVED), 0
        self._lock, shape = threading.Lock(), (solver.members, solver.members)
        each = solver.members**2 * np.dtype(dtype).itemsize
        fitting = (available_memory() or _ASSUMED_MEMORY) // (3 * each)
        count = min(len(self._nodes(self._reached)), fitting)
        # Only the pages that are written take up memory.
        self._matrices = empty_aligned((count, *shape), dtype)

    def update(self, stratum: Stratum, points: Array | None, threads: int) -> Counter[str] | None:
        """Update a stratum at these points of the grid, or do nothing if memory is too short."""
        numbers = self._sites.numbers if points is None else points
        wanted = self._reached[numbers]
        own = np.flatnonzero(wanted if stratum.wanted is None else wanted & stratum.wanted)
        numbers = numbers[own]
        with self._lock:
            counts = self._solve(self._nodes(numbers), threads)
        if counts is not None and len(own):
            slots, shares = self._slots[self._corners[numbers]], None
            if self._shares is not None:
                shares = self._shares[numbers]
                slots[shares == 0] = _UNREACHED
            stratum.apply(self._matrices, self._solver.centred, own, slots, shares, threads)
        return counts

    def _nodes(self, points: Array) -> Array:
        """Those that these points need."""
        corners, needed = self._corners[points], np.zeros(len(self._sites), bool)
        needed[corners if self._shares is None else corners[self._shares[points] > 0]] = True
        return np.flatnonzero(needed)

    def _solve(self, nodes: Array, threads: int) -> Counter[str] | None:
        nodes = nodes[self._slots[nodes] == _UNSOLVED]
        room = self._matrices[self._used : self._used + len(nodes)]
        if len(room) < len(nodes):
            return None
        if not len(nodes):
            return Counter()
        rest = [NO_LEVEL], np.ones((1, len(nodes)), bool), room, threads
        if self._lattice is None:
            nodes = nodes[self._sites.take(nodes).visiting_order(None)]
            slots, counts = solve_weights(self._solver, self._reach, nodes, *rest)
        else:
            slots, counts = solve_nodes(self._solver, self._network, self._lattice, nodes, *rest)
        self._slots[nodes] = np.where(slots[0] < 0, _UNREACHED, slots[0] + self._used)
        self._used += len(nodes)
        return counts
