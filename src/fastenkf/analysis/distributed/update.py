"""Runs a filter's steps on the blocks, with inflation before, and relaxation and bounds after."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from fastenkf._support.arrays import Array, float_dtype
from fastenkf._support.errors import InputError
from fastenkf._support.statistics import Moments, moments
from fastenkf.analysis import Settings
from fastenkf.analysis.bounds import clip
from fastenkf.analysis.distributed.blocks import Blocks, Region
from fastenkf.analysis.distributed.graph import Graph, Key
from fastenkf.analysis.distributed.moments import Summary, merge_summaries, summarise
from fastenkf.analysis.inflation import RTPP, RTPS, scale_deviations
from fastenkf.containers import remask
from fastenkf.grid import Grid
from fastenkf.methods.problem import Problem, Report
from fastenkf.methods.state import Variable


class Step(NamedTuple):
    """One task: `update(variables, *needs)` changes each region's `analysis`, and may count."""

    regions: Sequence[Region]
    group: int = 0
    update: Callable[..., Mapping[str, int] | None] | None = None
    needs: Sequence[Any] = ()


@dataclass
class Plan:
    """What a filter's planner is given, and the `steps` and `report` that it fills in."""

    graph: Graph
    blocks: Blocks
    summaries: Mapping[Region, Key]  # of the forecast, before inflation
    settings: Settings
    problem: Problem  # its variables hold no values
    varies: Sequence[Array]  # per variable and layer
    steps: list[Step] = field(default_factory=list)
    report: Report = field(default_factory=Report)


class _Treatment(NamedTuple):
    """The settings that every task gets; the others may be large."""

    factor: float
    relaxation: RTPS | RTPP | None
    bounds: dict[str, tuple[float, float]]
    threads: int


def lazy_analysis(plan: Plan) -> tuple[list[da.Array], list[Key]]:
    """The analysed variables, and the tasks whose results end with their counts."""
    graph, blocks, settings = plan.graph, plan.blocks, plan.settings
    treatment = _Treatment(settings.factor, settings.relaxation, settings.bounds, settings.threads)
    planned = {region for step in plan.steps for region in step.regions}
    steps = plan.steps + [
        Step([region], group)
        for region in blocks.regions
        if region not in planned
        for group in range(len(blocks.groups))
    ]

    def add(function: Callable[..., Any], step: Step, *more: Any, **options: Any) -> Key:
        forecasts = [blocks.key(region, step.group) for region in step.regions]
        summaries = [plan.summaries[region] for region in step.regions]
        return graph.add(
            function, forecasts, summaries, list(step.needs), *more,
            regions=step.regions, update=step.update, treatment=treatment, **options,
        )  # fmt: skip

    # Relaxation needs the moments of the whole analysis, which one group cannot know.
    analysed: dict[Region, Key] = {}
    if settings.relaxation and len(blocks.groups) > 1:
        parts = defaultdict(list)
        for step in sorted(steps, key=lambda step: step.group):
            part = add(_summarise_analysis, step, members=blocks.groups[step.group])
            parts[step.regions[0]].append(part)
        analysed = {one: graph.reduce(merge_summaries, parts[one], region=one) for one in parts}
        graph.keep(list(analysed.values()))

    results: list[dict[tuple[int, ...], tuple[Key, int]]] = [{} for _ in blocks.arrays]
    tasks = [add(_analyse, step, analysed.get(step.regions[0])) for step in steps]
    for step, task in zip(steps, tasks, strict=True):
        for number, region in enumerate(step.regions):
            results[region.variable][(step.group, *region.index)] = task, number
    metas = [one._meta.astype(float_dtype(one._meta)) for one in blocks.arrays]
    return graph.arrays(results, metas), tasks


def inflated(block: Array, summary: Summary, region: Region, factor: float) -> Array:
    """A new array `(members, layers, points)` of the forecast, with zero where it is masked."""
    values = region.flatten(block)
    if np.may_share_memory(values, block):
        values = values.copy()
    if summary.masked is not None:
        np.copyto(values, 0, where=summary.masked)
    scale_deviations(values, summary.mean, factor - 1)
    return values


def _updated(
    blocks: Sequence[Array], summaries: Sequence[Summary], needs: Sequence[Any],
    regions: Sequence[Region], update: Callable[..., Any] | None, treatment: _Treatment,
) -> tuple[list[Variable], Counter[str]]:  # fmt: skip
    variables = []
    for block, summary, region in zip(blocks, summaries, regions, strict=True):
        forecast = inflated(block, summary, region, treatment.factor)
        analysis = forecast.copy() if isinstance(treatment.relaxation, RTPP) else forecast
        # Only relaxation reads these moments, and it excludes an inflation factor.
        found = Moments(summary.mean, summary.variance)
        grid, layers = Grid(forecast.shape[2]), forecast.shape[1:2]
        variables.append(
            Variable(
                region.name, grid, layers, region.levels, forecast, analysis, found, summary.masked
            )
        )
    return variables, Counter(update(variables, *needs) if update else None)


def _summarise_analysis(*inputs: Any, members: range, **options: Any) -> Summary:
    (variable,), _ = _updated(*inputs, **options)
    return summarise(variable.analysis, options["regions"][0], members)


def _analyse(
    blocks: Sequence[Array], summaries: Sequence[Summary], needs: Sequence[Any],
    analysed: Summary | None, *, treatment: _Treatment, **options: Any,
) -> list[Any]:  # fmt: skip
    """The analysed blocks, followed by the counts."""
    variables, counts = _updated(blocks, summaries, needs, treatment=treatment, **options)
    results: list[Any] = []
    for block, variable in zip(blocks, variables, strict=True):
        values = variable.analysis
        if treatment.relaxation:
            found = Moments(analysed.mean, analysed.variance) if analysed else moments(values)
            treatment.relaxation._relax(variable, found, treatment.threads)
        if not (np.isfinite(values.min()) and np.isfinite(values.max())):
            raise InputError(
                f"the analysis of {variable.name!r} overflowed {values.dtype}; "
                "check the size of its values, of the observations and of their errors"
            )
        if variable.name in treatment.bounds:
            clip(values, *treatment.bounds[variable.name])
        values = values.reshape(block.shape)
        if variable.masked is not None:
            np.copyto(values, np.asarray(block), where=variable.masked.reshape(block.shape[1:]))
        results.append(remask(values, block))
    return [*results, counts]
