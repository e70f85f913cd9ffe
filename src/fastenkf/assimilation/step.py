"""One cycle, in any engine: an analysis with the tuning and the memory between its steps."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fastenkf._support.errors import InputError
from fastenkf.analysis import Result
from fastenkf.analysis.parameters import ParameterUpdate
from fastenkf.analysis.settings import Settings
from fastenkf.analysis.steps import Analysis
from fastenkf.assimilation import divergence, own_states, smoother
from fastenkf.assimilation.history import Record, root_mean
from fastenkf.assimilation.innovations import Innovations, coherence, count_ranks, take_samples
from fastenkf.assimilation.memory import Memory
from fastenkf.assimilation.tuning import next_growth, plan_inflation
from fastenkf.containers import Container
from fastenkf.engines.base import OpenEngine
from fastenkf.methods.inflated import is_inflated

_LEAST_SPREAD = 0.05  # of a parameter, as a share of its first


class Step(NamedTuple):
    result: Result
    memory: Memory  # for the next cycle
    warning: str | None


def split_inflation(given: Any) -> tuple[Any, bool | list[str]]:
    """`inflation` without "auto", and whether that holds for all variables, or for which."""
    if isinstance(given, Mapping):
        parts = {name: split_inflation(one) for name, one in given.items()}
        return {k: one for k, (one, _) in parts.items()}, [k for k in parts if parts[k][1]]
    steps = list(given) if isinstance(given, (list, tuple)) else [] if given is None else [given]
    fixed = [one for one in steps if not (isinstance(one, str) and one == "auto")]
    return fixed, len(fixed) < len(steps)


def run_cycle(
    memory: Memory, container: Container, settings: Settings, open_engine: OpenEngine,
    tuned: bool | Collection[str], lag: int = 0, grid: Any = None,
    set_names: list[str] | None = None,
) -> Step:  # fmt: skip
    """Draws from `settings.rng`, and changes nothing of `memory`. `grid` is as it was given."""
    old, memory = memory, replace(memory, places=memory.places_with(container))
    is_carried = "errors" in old.states and "errors" not in settings.method._states()
    settings = replace(settings, method=own_states.with_remembered(settings.method, old, container))
    if lag:
        smoother.check_smoothable(settings.method)
    analysis = Analysis(container, settings, open_engine)
    if is_carried:
        own_states.forecast_errors(analysis)

    sets, number = analysis.problem.observations, len(old.records) + 1
    parts, variables = list(map(Innovations.of, sets)), _tuned_variables(tuned, analysis)
    growths, samples = [1.0] * len(sets), take_samples(sets, number)
    if telling := [k for k, one in enumerate(sets) if is_inflated(one, variables)]:
        seen = Innovations.joined([parts[k] for k in telling])
        growth = memory.growth = next_growth(
            old.growth, seen, coherence([samples[k] for k in telling])
        )
        observing = [sets[k] for k in telling]
        analysis.inflate(plan_inflation(growth, analysis.problem, variables, observing, seen))
        for k in telling:
            growths[k], parts[k] = growth, Innovations(parts[k].misfit, growth * parts[k].variance)
    members = analysis.problem.members + len(analysis.failed)
    ranks = count_ranks(*(([], []) if analysis.failed else (samples, growths)), members, number)

    memory.radius = copy.copy(old.radius)
    analysis.problem.choose_radius = partial(memory.radius.choose, analysis.problem.grid)
    update = analysis.solve(settings.method, analysis.problem)
    of_parameters = ParameterUpdate(update, analysis.problem) if settings.parameters else None
    # Before the forecast is, which an analysis in place overwrites.
    reused = update.for_reuse() if len(old.earlier) > 1 and not container.is_lazy else update
    smoothed = [smoother.smooth(one, grid, analysis, reused, of_parameters) for one in old.earlier]
    if of_parameters:
        floors = {k: _LEAST_SPREAD**2 * one for k, one in old.first_variance.items()}
        of_parameters.least_variance = floors
    around = own_states.WithOffsets if "errors" in update.outputs else None
    result = analysis.apply(update, of_parameters, around)

    if of_parameters:
        memory.first_variance = of_parameters.variance | old.first_variance
    memory.states = own_states.states_left(analysis)
    if lag:
        memory.earlier = list(map(smoother.kept, [*smoothed, result.ensemble][-lag:]))
        result = replace(result, smoothed=smoothed)
    factor = math.sqrt(memory.growth if telling else 1.0) * _fixed_factor(settings, variables)
    record = _record(result, settings, Innovations.joined(parts), factor, ranks)
    memory.records = [*old.records, record]
    rejected, warning = divergence.rejected_by_qc(analysis), None
    if record.used or rejected:
        memory.streak = old.streak.after(
            divergence.chi2_with_rejected(record, rejected, settings.qc)
        )
        if memory.streak.reported:
            tuning = memory.growth if variables else None
            warning = divergence.explain(memory.streak, record, analysis, parts, tuning, set_names)
    return Step(result, memory, warning)


def _tuned_variables(tuned: bool | Collection[str], analysis: Analysis) -> list[int]:
    names = list(analysis.container.fields)
    chosen = (names if tuned else []) if isinstance(tuned, bool) else tuned
    for name in set(chosen) - set(names):
        raise InputError(
            f"inflation[{name!r}] cannot be 'auto': a parameter takes a number, or keeps "
            f"{_LEAST_SPREAD:.0%} of its first spread",
            argument="inflation", variable=name,
        )  # fmt: skip
    treatments = analysis.settings.treatments
    return [k for k, name in enumerate(names) if name in chosen and not treatments[k].is_kept]


def _fixed_factor(settings: Settings, tuned: list[int]) -> float:
    """Of the tuned variables, or else of all. NaN if they differ."""
    own = [settings.treatments[k] for k in tuned] or settings.treatments
    factors = {one.factor for one in own if not one.is_kept}
    return factors.pop() if len(factors) == 1 else math.nan


def _record(
    result: Result, settings: Settings, seen: Innovations, factor: float, ranks: Any
) -> Record:
    found = result.diagnostics
    radius = found.radius or getattr(settings.method, "radius", None)
    spread, is_empty = root_mean(seen.variance), not len(seen.misfit)
    return Record(
        found.used, found.dropped, len(found.failed),
        root_mean(np.square(seen.misfit)), math.hypot(1, spread), spread,
        math.nan if is_empty else float(seen.misfit.mean()), root_mean(seen.squares) ** 2,
        float(radius) if isinstance(radius, Real) else math.nan, factor, ranks,
    )  # fmt: skip
