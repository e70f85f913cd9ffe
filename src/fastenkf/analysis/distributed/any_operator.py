"""The spectral filter's sources for stations, matrices and fields with gaps.

Few observations are solved for all members in one task, as one factorisation serves them all.
Many are solved by conjugate gradients, a few members per task.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import draw_key, normals
from fastenkf.analysis.distributed.blocks import Region
from fastenkf.analysis.distributed.covariances import Coupling, bases_of
from fastenkf.analysis.distributed.graph import Key
from fastenkf.analysis.distributed.update import Plan
from fastenkf.methods.problem import Observed
from fastenkf.methods.spectral import SpectralEnKF, solvers
from fastenkf.methods.spectral.any_operator import weight_modes
from fastenkf.methods.spectral.layers import Layer, error_modes, layer_spans
from fastenkf.methods.spectral.system import Block, System
from fastenkf.observations.operators import Opaque


@dataclass
class _Observations:
    """All sets side by side, without the state."""

    sets: list[Observed]
    blocks: list[Block]
    layers: Sequence[Layer]  # those that are observed and have spread
    keys: list[list[Array]]  # of each set's draws: one, or with a spectrum one per layer
    method: SpectralEnKF
    region: Region

    def system(self, between: Sequence[Array]) -> System:
        bases = bases_of(self.method, self.region)
        return System(self.sets, self.blocks, self.layers, bases, between)

    def errors(self, members: range) -> Array:
        """These members' rows of the draws that the filter makes in memory, not centred."""
        basis, parts = bases_of(self.method, self.region)[0], []
        for one, keys in zip(self.sets, self.keys, strict=True):
            if one.spectrum is None:
                white = normals(keys[0], len(members), len(one.values), first=members.start)
                parts.append(
                    white * np.sqrt(one.variance) if one.cov is None else white @ one.cholesky.T
                )
                continue
            std = basis.per_coefficient(np.sqrt(error_modes(one, basis)))
            own = [block for block in self.blocks if block.observed is one]
            for key, block in zip(keys, own, strict=True):
                noise = normals(key, len(members), basis.size, first=members.start) * std
                basis.inverse(noise)
                parts.append(noise[:, block.points])
        return np.hstack(parts)


def add_sources(
    plan: Plan, method: SpectralEnKF, coupling: Coupling, blocks: Sequence[Block],
    layers: Sequence[Layer],
) -> list[Key]:  # fmt: skip
    """Solve now, and return for each group the task that makes its sources."""
    graph, groups, problem = plan.graph, plan.blocks.groups, plan.problem
    bare = {
        one: replace(one, variables=[], operator=Opaque(None), known_prediction=None)
        for one in problem.observations
    }
    keys = [
        [draw_key(problem.rng) for _ in ([0] if one.spectrum is None else layer_spans(one))]
        for one in problem.observations
    ]
    blocks = [replace(block, observed=bare[block.observed]) for block in blocks]
    given = _Observations([*bare.values()], blocks, layers, keys, method, plan.blocks.regions[0])
    shared = graph.put(given)
    misfit = np.concatenate([one.values - one.moments.mean for one in problem.observations])
    centre = graph.add(_centre, shared, misfit=misfit, members=problem.members)
    seen = [graph.add(_seen, shared, deviations) for deviations in coupling.deviations]

    # Members that iterate together in memory do so here, and so they stop at the same iteration.
    batch = given.system([]).batch
    step = batch * math.ceil(len(groups[0]) / batch)
    if len(misfit) <= solvers._MOST_DIRECT:
        step = problem.members
    spans = [range(problem.members)[j : j + step] for j in range(0, problem.members, step)]
    solutions = []
    for members in spans:
        parts, rows = _covering(members, groups, seen)
        solution = graph.add(
            _solve, shared, coupling.between, centre, parts,
            rows=rows, members=members, threads=plan.settings.threads,
        )  # fmt: skip
        solutions.append(solution)
    graph.keep(solutions)
    for counts in graph.compute([graph.part(solution, -1) for solution in solutions]):
        for name, count in counts.items():
            plan.report.counts[name] = max(count, plan.report.counts.get(name, 0))

    covers = [_covering(members, spans, solutions) for members in groups]
    return [graph.add(_sources, shared, parts, rows=rows) for parts, rows in covers]


def _covering(
    members: range, spans: Sequence[range], keys: Sequence[Key]
) -> tuple[list[Key], slice]:
    """The keys whose spans overlap `members`, and the rows of those in their stacked results."""
    hit = [
        k for k, one in enumerate(spans) if one.start < members.stop and members.start < one.stop
    ]
    first = members.start - spans[hit[0]].start
    return [keys[k] for k in hit], slice(first, first + len(members))


def _centre(given: _Observations, misfit: Array, members: int) -> Array:
    """The part of the innovations that all members share."""
    if not given.method.center:
        return misfit
    return misfit - sum(given.errors(range(j, j + 1))[0] for j in range(members)) / members


def _seen(given: _Observations, deviations: Sequence[list[Array]]) -> Array:
    """H of one group's deviations, `(members, p)`."""
    basis = bases_of(given.method, given.region)[0]
    seen = np.zeros((len(deviations[0][0]), sum(len(one.values) for one in given.sets)))
    for layer, coefficients in zip(given.layers, deviations, strict=True):
        fields = coefficients[0].copy()
        basis.inverse(fields)
        for block in given.blocks:
            if block.layer is layer:
                block.read(fields, seen)
    return seen


def _solve(
    given: _Observations, between: Sequence[Array], centre: Array, seen: Sequence[Array],
    rows: slice, members: range, threads: int,
) -> tuple[Array, dict[str, int]]:  # fmt: skip
    innovations = given.errors(members)
    innovations += centre
    innovations -= np.vstack(seen)[rows]
    points, tolerance = math.prod(given.region.grid_shape), given.method.tolerance
    return solvers.solve(given.system(between), innovations, points, tolerance, threads)


def _sources(given: _Observations, solutions: Sequence[Any], rows: slice) -> list[list[Array]]:
    weights = np.vstack([weights for weights, _ in solutions])[rows]
    bases, system = bases_of(given.method, given.region), given.system([])
    return [weight_modes(system, weights, basis, len(bases), 1) for basis in bases]
