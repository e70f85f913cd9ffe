"""The spectral filter, by group of members and by layer.

A member's layer a gains F*·Σ_b d_ab·u_bʲ, where b runs over the observed layers. `covariances`
makes d. The *sources* u = F·Hᵀ(HPHᵀ + R)⁻¹(yʲ − Hxʲ) come from one small solve per mode for whole
fields, and from `any_operator` otherwise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.statistics import draw_key, normals
from fastenkf.analysis.distributed.any_operator import add_sources
from fastenkf.analysis.distributed.blocks import Region
from fastenkf.analysis.distributed.covariances import Coupling, Home, bases_of
from fastenkf.analysis.distributed.graph import Key
from fastenkf.analysis.distributed.moments import Summary
from fastenkf.analysis.distributed.update import Plan, Step
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.methods.spectral.any_operator import add_increments
from fastenkf.methods.spectral.layers import Data, Layer, apply_gains
from fastenkf.methods.spectral.system import split_operators
from fastenkf.methods.spectral.whole_fields import Source, solve_modes, whole_sources
from fastenkf.methods.state import Variable

_NOTHING = np.empty(0)


def plan_spectral(plan: Plan, method: SpectralEnKF) -> None:
    layers = [[Layer(_NOTHING, _NOTHING, _NOTHING, bool(v)) for v in own] for own in plan.varies]
    homes = {
        layers[region.variable][number]: (region, k)
        for region in plan.blocks.regions
        for k, number in enumerate(region.layers)
    }
    bases = bases_of(method, plan.blocks.regions[0])
    sources = whole_sources(plan.problem.observations, layers, bases[0])
    if sources is not None and len(bases) == 1:
        solved = _plan_whole_fields(plan, method, homes, [s for s in sources if s.layer.varies])
    elif method.update == "sqrt":
        raise InputError(
            "update='sqrt' takes only whole fields with one std or a spectrum each, without gaps, "
            "masked points or wavelet shifts; use update='perturbed'"
        )
    else:
        parts = split_operators(plan.problem.observations, layers)
        observed = list(dict.fromkeys(part.layer for part in parts if part.layer.varies))
        if not observed:
            return
        coupling = _couple(plan, method, homes, observed)
        plan.graph.keep(coupling.to_keep(len(plan.blocks.groups)))
        solved = [(coupling, add_sources(plan, method, coupling, parts, observed))]

    by_region = defaultdict(list)
    for coupling, by_group in solved:
        for region, (corrected, covariances) in coupling.covariances.items():
            by_region[region].append((corrected, covariances, by_group))
    for region, own in by_region.items():
        update = partial(
            _add_increments, region=region, layers=[corrected for corrected, _, _ in own],
            method=method, threads=plan.settings.threads,
        )  # fmt: skip
        for group in range(len(plan.blocks.groups)):
            needs = [[covariances, by_group[group]] for _, covariances, by_group in own]
            plan.steps.append(Step([region], group, update, needs))


def _couple(
    plan: Plan, method: SpectralEnKF, homes: dict[Layer, Home], observed: Sequence[Layer]
) -> Coupling:
    moved = [home for layer, home in homes.items() if layer.varies and layer not in observed]
    seen = [homes[layer] for layer in observed]
    return Coupling(plan, method, seen, moved if method.cross_covariance else [])


def _plan_whole_fields(
    plan: Plan, method: SpectralEnKF, homes: dict[Layer, Home], sources: Sequence[Source]
) -> list[tuple[Coupling, list[Key]]]:
    graph, blocks, region = plan.graph, plan.blocks, plan.blocks.regions[0]
    together = defaultdict(list)
    for source in sources:
        together[method.cross_covariance or source.layer].append(source)
    solved, kept, signals = [], [], []
    for own in together.values():
        observed = list(dict.fromkeys(source.layer for source in own))
        method._warn_if_unstable(len(observed), blocks.members)
        coupling = _couple(plan, method, homes, observed)
        places = [observed.index(source.layer) for source in own]
        solution = graph.add(
            _solve_modes, coupling.between, [plan.summaries[homes[s.layer][0]] for s in own],
            sources=own, layers=[homes[s.layer][1] for s in own], places=places, region=region,
            key=draw_key(plan.problem.rng) if method.update == "perturbed" else None, method=method,
        )  # fmt: skip
        by_group = [
            graph.add(
                _sources, solution, deviations,
                places=places, first_member=members.start, region=region, method=method,
            )
            for deviations, members in zip(coupling.deviations, blocks.groups, strict=True)
        ]  # fmt: skip
        solved.append((coupling, by_group))
        kept += [*coupling.to_keep(len(blocks.groups)), solution]
        signals.append(graph.part(solution, -1))
    graph.keep(kept)
    plan.report.dfs = dfs = [0.0] * len(plan.problem.observations)
    for own, signal in zip(together.values(), graph.compute(signals), strict=True):
        for source, share in zip(own, signal, strict=True):
            dfs[source.set_number] += share
    return solved


def _solve_modes(
    between: Sequence[Array], summaries: Sequence[Summary], sources: Sequence[Source],
    layers: Sequence[int], places: list[int], key: Array | None, region: Region,
    method: SpectralEnKF,
) -> tuple[Array, Data, list[float]]:  # fmt: skip
    """The weights from each field to each observed layer, the data, and the degrees of freedom."""
    (basis,), members = bases_of(method, region), summaries[0].members
    sources = [
        replace(source, layer=replace(source.layer, mean=summary.mean[layer]))
        for source, summary, layer in zip(sources, summaries, layers, strict=True)
    ]
    weights, data, dfs = solve_modes(
        basis, between[0][np.ix_(places, places)], sources, np.dtype(np.float64), key, False
    )
    if key is not None and method.center:
        # The kernel could centre only the draws of its own group. Its streams are in modes.h.
        for number, (row, std) in enumerate(zip(data.coefficients, data.std, strict=True)):
            total = sum(normals(key, 1, basis.size, first=(number << 32) + j)[0] for j in members)
            row -= std * total / len(members)
    by_layer = np.zeros_like(weights[: len(between[0])])
    for place, row in zip(places, weights, strict=True):
        by_layer[place] += row
    return by_layer, data, dfs


def _sources(
    solution: tuple[Array, Data, Any], deviations: Sequence[list[Array]], places: Sequence[int],
    first_member: int, region: Region, method: SpectralEnKF,
) -> list[list[Array]]:  # fmt: skip
    (basis,), (weights, data, _) = bases_of(method, region), solution
    sources = [np.zeros_like(own[0]) for own in deviations]
    z = [deviations[place][0] for place in places]
    apply_gains(basis, weights, z, sources, data=data._replace(first_member=first_member))
    return [sources]


def _add_increments(
    variables: Sequence[Variable], *solved: Any, region: Region, layers: Sequence[Sequence[int]],
    method: SpectralEnKF, threads: int,
) -> None:  # fmt: skip
    bases = bases_of(method, region)
    for corrected, (covariances, sources) in zip(layers, solved, strict=True):
        for row, number in enumerate(corrected):
            values = variables[0].analysis[:, number]
            own = [one[row : row + 1] for one in covariances]
            add_increments(Layer(values, values, _NOTHING, True), bases, own, sources, threads)
