"""One lazy analysis: read the ensemble to check it and to solve, and leave the update for later."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import Moments
from fastenkf.analysis import Result, Settings, accept
from fastenkf.analysis.binding import bind
from fastenkf.analysis.diagnostics import Status
from fastenkf.analysis.distributed import chunking
from fastenkf.analysis.distributed.blocks import Blocks
from fastenkf.analysis.distributed.diagnostics import LazyDiagnostics
from fastenkf.analysis.distributed.global_filters import plan_global
from fastenkf.analysis.distributed.graph import Graph
from fastenkf.analysis.distributed.local_filters import plan_local
from fastenkf.analysis.distributed.moments import add_summaries
from fastenkf.analysis.distributed.refusals import check_method, check_observations, check_out
from fastenkf.analysis.distributed.spectral import plan_spectral
from fastenkf.analysis.distributed.survey import Findings, Survey
from fastenkf.analysis.distributed.update import Plan, lazy_analysis
from fastenkf.analysis.inflation import scale_deviations
from fastenkf.containers import Container, Field
from fastenkf.engines.memory import check_shapes, field_layers, field_levels
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.methods.state import Variable
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.observations import FieldObs, Observations
from fastenkf.observations.operators import Linear, Selection
from fastenkf.transforms.choice import shifted_bases


def analyze_lazily(container: Container, settings: Settings, out: Any) -> Result:
    fields = container.fields
    check_shapes(fields)
    check_out(out)
    check_observations(settings.sets)
    variables = [_stand_in(name, field) for name, field in fields.items()]
    method = check_method(settings.method, variables)

    # The masks are not known yet, and an error need not be valid at a masked point.
    placed = [one for one, _ in _bind(map(_with_unit_error, settings.sets), variables, settings)]
    values = [field.values for field in fields.values()]
    blocks = Blocks(fields, [*map(chunking.rechunked, values, _chunks(method, fields, placed))])
    graph = Graph(blocks.arrays)
    summaries = add_summaries(graph, blocks)
    if len(blocks.groups) > 1:
        graph.keep(list(summaries.values()))

    def survey(sets: Sequence[Observed], masks: bool) -> Findings:
        one = Survey(graph, blocks, summaries, sets, masks=masks)
        return one.read(graph.compute(one.keys))

    found = survey(placed, masks=True)
    for number, masked in found.masked.items():
        variables[number].masked = masked
    bound = _bind(settings.sets, variables, settings)
    if found.masked:
        found = survey([observed for observed, _ in bound], masks=False)
    accepted = _accept(bound, found, settings)

    given = sum(status.size for _, status in bound)
    problem = Problem(variables, [*accepted.values()], settings.rng, settings.threads, {}, given)
    plan = Plan(graph, blocks, summaries, settings, problem, found.varies)
    if accepted:
        if isinstance(method, SpectralEnKF):
            plan_spectral(plan, method)
        else:
            (plan_local if method._localization.is_horizontal else plan_global)(plan, method)
    arrays, tasks = lazy_analysis(plan)

    dfs = {} if plan.report.dfs is None else dict(zip(accepted, plan.report.dfs, strict=True))
    spread = {name: settings.factor * one for name, one in found.spread.items()}
    diagnostics = LazyDiagnostics(
        Blocks(fields, arrays), tasks, bound, spread, plan.report.counts, dfs
    )
    shaped: dict[str, Any] = {
        name: array.reshape(field.values.shape)
        for (name, field), array in zip(fields.items(), arrays, strict=True)
    }
    return Result(container.restore(shaped), diagnostics)


def _stand_in(name: str, field: Field) -> Variable:
    """A variable of zeros that takes no memory, for placing the observations. Never pickle it."""
    layer_shape = field_layers(field)
    zeros = np.broadcast_to(0.0, (len(field.values), math.prod(layer_shape), field.grid.size))
    found = Moments(zeros[0], zeros[0])
    return Variable(name, field.grid, layer_shape, field_levels(field), zeros, zeros, found)


def _with_unit_error(given: Observations) -> Observations:
    if isinstance(given, FieldObs):
        return replace(given, std=1.0, spectrum=None)
    return replace(given, std=1.0, cov=None)


def _bind(
    sets: Any, variables: Sequence[Variable], settings: Settings
) -> list[tuple[Observed, Array]]:
    # No set has a function, so none needs the ensemble in the caller's type.
    return [bind(k, one, variables, list, settings.factor) for k, one in enumerate(sets)]


def _chunks(
    method: SpectralEnKF | TransformMethod, fields: Mapping[str, Field], sets: Sequence[Observed]
) -> list[chunking.Chunks]:
    read: set[tuple[str, int]] = set()
    for one in sets:
        if isinstance(one.operator, Selection):
            columns = {one.operator.variable: one.operator.indices()}
        elif isinstance(one.operator, Linear) and isinstance(method, SpectralEnKF):
            columns = {k: matrix.nonzero()[1] for k, matrix in one.operator.blocks.items()}
        else:
            continue
        for number, flat in columns.items():
            variable = one.variables[number]
            layers = np.flatnonzero(np.bincount(flat // variable.grid.size)).tolist()
            read.update((variable.name, layer) for layer in layers)
    if isinstance(method, SpectralEnKF):
        shifts = len(shifted_bases(method.basis, next(iter(fields.values())).grid.shape))
        return chunking.by_member(fields, max(1, len(read)) * shifts)
    observed = Counter(name for name, _ in read)
    return chunking.by_tile(fields, observed, whole_layers=method._localization.is_horizontal)


def _accept(
    bound: Sequence[tuple[Observed, Array]], found: Findings, settings: Settings
) -> dict[int, Observed]:
    """Give the sets what the inflated forecast predicts, and apply `qc`."""
    for number, (mean, variance) in found.fields.items():
        bound[number][0].moments = Moments(mean, variance * settings.factor**2)
    for number, predicted in found.predicted.items():
        scale_deviations(predicted, predicted.mean(axis=0), settings.factor - 1)
        bound[number][0].known_prediction = predicted
    accepted = accept(bound, settings)
    for number in found.fields.keys() & accepted.keys():
        observed, status = bound[number]
        if accepted[number] is not observed:
            passed = status[(status == Status.USED) | (status == Status.QC)] == Status.USED
            accepted[number].moments = Moments(*(one[passed] for one in observed.moments))
    return accepted
