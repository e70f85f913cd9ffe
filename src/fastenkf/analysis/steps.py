"""One analysis, in any engine: place the observations, solve, apply, finish."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.analysis import Result
from fastenkf.analysis.binding import Bound, bind
from fastenkf.analysis.diagnostics import Diagnostics, Status, normalised_misfit
from fastenkf.analysis.finishing import Finishing
from fastenkf.analysis.scales import Circle
from fastenkf.analysis.settings import Settings
from fastenkf.analysis.states import KeepStates, States
from fastenkf.analysis.treatment import Treatment, Treatments
from fastenkf.containers import Container
from fastenkf.engines.base import Done, Engine, Prepare, Work
from fastenkf.methods.base import Update, has_own_update
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.regridding import solve_on_any_grids
from fastenkf.observations import FieldObs, Observations
from fastenkf.observations.operators import Opaque


def run_analysis(
    container: Container, settings: Settings, open_engine: Callable[[Container, Prepare], Engine]
) -> Result:
    method, treatments = settings.method, settings.treatments
    engine = open_engine(container, treatments.prepare)
    if has_own_update(method) and not engine.holds_all:
        raise InputError(
            f"{type(method).__name__} has an _update of its own, which needs the whole ensemble; "
            "give it a _solve instead, or analyse the ensemble in memory",
            argument="method",
        )
    states = States(container, engine)
    bound = bind(settings.sets, engine, treatments, states.as_ensemble)
    finishing = Finishing(engine.variables, treatments, bound)
    accepted = _accept(bound, settings)
    own = {what: states.read(what, given) for what, given in method._states().items()}
    for number, scale in treatments.scales.items():
        for what in own.keys() - {"errors"}:
            own[what][number] = np.nan_to_num(scale.forward(own[what][number]), neginf=0)

    update: Update = KeepStates(own)
    if accepted:
        given = sum(one.status.size for one in bound)
        problem = Problem(engine, accepted, settings.rng, settings.threads, own, given)
        update = solve_on_any_grids(method, problem)
    keeps_forecast = any(one.keeps_forecast for one in treatments)
    may_fail = partial(_may_fail, engine, bound)
    applied = engine.apply(Work(update, finishing.finish_for, keeps_forecast, may_fail))

    counts, numbers = update.counts, [one.number for one in accepted]
    dfs = {} if update.dfs is None else dict(zip(numbers, map(float, update.dfs), strict=True))
    findings = dict(update.findings)
    known = {"radius": findings.pop("radius", None)}

    def summarise(done: Sequence[Done]) -> Diagnostics:
        return replace(finishing.diagnostics(counts, dfs, done), **known)

    diagnostics: Diagnostics
    if engine.is_lazy:
        from fastenkf.analysis.lazy_diagnostics import LazyDiagnostics

        diagnostics = LazyDiagnostics(applied.done, summarise, [one.status for one in bound])
        vars(diagnostics).update(known)
    else:
        diagnostics = summarise(applied.done)
    outputs = {what: states.restore(what, arrays) for what, arrays in applied.outputs.items()}
    return Result(applied.ensemble, diagnostics, **outputs, **findings)


def run_prediction(
    container: Container, sets: Sequence[Observations],
    open_engine: Callable[[Container, Prepare], Engine],
) -> list[Array]:  # fmt: skip
    """Each set's `(members, p)`, NaN where it cannot be predicted. Values and errors are unused."""
    fields = container.fields.values()
    treatments = Treatments(Treatment(scale=Circle(f.period) if f.period else None) for f in fields)
    engine, predictions = open_engine(container, treatments.prepare), []
    blank = [_without_data(container.align(one)) for one in sets]
    as_ensemble = States(container, engine).as_ensemble
    for observed, status, back in bind(blank, engine, treatments, as_ensemble):
        predicted = observed.predicted()
        if back is not None:
            (variable,) = observed.operator.columns
            predicted = treatments.scales[variable].inverse(back(predicted))
        predictions.append(np.full((len(predicted), status.size), np.nan))
        predictions[-1][:, status.ravel() == Status.USED] = predicted
    return predictions


def _without_data(given: Observations) -> Observations:
    other: Any = {"spectrum" if isinstance(given, FieldObs) else "cov": None}
    return replace(given, values=np.zeros(np.shape(given.values)), std=1.0, **other)


def _accept(bound: Sequence[Bound], settings: Settings) -> list[Observed]:
    """The sets that are assimilated and still hold observations after `qc`. Marks the rest."""
    accepted, first = [], 0
    for given, (observed, status, _) in zip(settings.sets, bound, strict=True):
        observed.first_number, first = first, first + status.size
        if settings.qc is not None:
            passed = normalised_misfit(observed, observed.moments) <= settings.qc**2
            if not passed.all():
                status[status == Status.USED] = np.where(passed, Status.USED, Status.QC)
                observed = observed.subset(passed)
        if not given.assimilate:
            status[status == Status.USED] = Status.VERIFIED
            continue
        if observed.spectrum is not None and not settings.method._takes_spectrum:
            raise observed.refusal(
                f"{type(settings.method).__name__} cannot use an error spectrum; "
                "give std, or use SpectralEnKF"
            )
        if len(observed.values):
            accepted.append(observed)
    return accepted


def _may_fail(engine: Engine, bound: Sequence[Bound]) -> bool:
    """Whether the caller's operator sees the analysis, or that may overflow.

    No increment exceeds the norm of the deviations times that of the whitened innovations.
    """
    misfit = 0.0
    for observed, *_ in bound:
        if isinstance(observed.operator, Opaque) and observed.operator.function is not None:
            return True
        if len(observed.values):
            largest = np.abs(observed.values).max() + np.abs(observed.moments.mean).max()
            misfit = max(misfit, 10 + float(largest) / math.sqrt(observed.variance.min()))
    for variable in engine.variables:
        mean, variance = engine.read(variable.region()).moments
        norm = math.sqrt(float(variance.max()) * variable.members * variable.size)
        reach = max(float(mean.max()), -float(mean.min())) + norm * misfit
        if not reach < min(1e150, 1e-8 * float(np.finfo(variable.dtype).max)):
            return True
    return False
