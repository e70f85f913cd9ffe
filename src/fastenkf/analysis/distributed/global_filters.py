"""A global filter: the weights are computed once, and applied block by block."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from fastenkf.analysis.distributed.spaces import Spaces, concatenate
from fastenkf.analysis.distributed.update import Plan, Step
from fastenkf.methods.problem import Report
from fastenkf.methods.state import Variable
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.weights import Weights, global_weights


def plan_global(plan: Plan, method: TransformMethod) -> None:
    """With a vertical radius alone, each level has global weights of its own."""
    graph, spaces = plan.graph, Spaces(plan, method)
    reduced = [
        graph.reduce(
            _condense,
            [graph.add(_condense, spaces.add_piece(at, [share])) for at, share in spaces.shares(k)],
        )
        for k in spaces.fields
    ]
    by_set = dict(zip(spaces.fields, graph.compute(reduced), strict=True))
    by_set.update({k: spaces.of_sets([k]) for k in spaces.others})
    sets = [by_set[k] for k in sorted(by_set)]
    space = concatenate(sets, spaces.rotation)

    localization, counts = method._localization, Counter[str]()
    weights: dict[float | None, Weights] = {}
    if not localization.is_vertical or any(v.levels is None for v in plan.problem.variables):
        weights[None] = global_weights(method._scheme, space, [len(one) for one in sets])
    if localization.is_vertical:
        assert space.levels is not None
        for level in {k for v in plan.problem.variables if v.levels is not None for k in v.levels}:
            taper = localization.vertical_weights(level, space.levels)
            if len(near := np.flatnonzero(taper)):
                weights[level] = global_weights(method._scheme, space.take(near, taper[near]))
    for one in weights.values():
        counts.update(one.counts)
    plan.report = Report(dict(counts), None if localization.is_vertical else weights[None].dfs)

    update = partial(_apply, by_level=localization.is_vertical, threads=plan.settings.threads)
    shared = graph.put(weights)
    plan.steps = [Step([region], 0, update, [shared]) for region in plan.blocks.regions]


def _condense(*spaces: ObservationSpace) -> ObservationSpace:
    """An equivalent space with few rows per level: the update depends only on SᵀS, Sᵀδ and SᵀS̃."""
    space = concatenate(spaces, None)
    if space.levels is None:
        return _triangular(space, None)
    levels, which = np.unique(space.levels, return_inverse=True)
    parts = [_triangular(space.take(np.flatnonzero(which == k)), z) for k, z in enumerate(levels)]
    return concatenate(parts, None)


def _triangular(space: ObservationSpace, level: float | None) -> ObservationSpace:
    """The factor R of [S δ S̃] = QR, which keeps those products without squaring their errors."""
    matrices = space._matrices()
    factor = np.asarray(np.linalg.qr(np.hstack(matrices), mode="r"))
    ends = np.cumsum([rows.shape[1] for rows in matrices])
    short = ObservationSpace(*np.split(factor, ends[:-1], axis=1))
    short.levels = None if level is None else np.full(len(factor), level)
    return short


def _apply(
    variables: Sequence[Variable], weights: Mapping[float | None, Weights],
    by_level: bool, threads: int,
) -> None:  # fmt: skip
    (variable,) = variables
    if not by_level or variable.levels is None:
        values = variable.analysis.reshape(len(variable.analysis), -1)
        weights[None].apply(values, values, threads)
        return
    for layer, level in zip(variable.analysis.swapaxes(0, 1), variable.levels, strict=True):
        if level in weights:
            weights[level].apply(layer, layer, threads)
