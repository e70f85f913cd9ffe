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
from fastenkf.analysis.failed import Survivors, SurvivorsEngine, find_failed
from fastenkf.analysis.finishing import Finishing
from fastenkf.analysis.model_rules import with_model_rules
from fastenkf.analysis.parameters import ParameterUpdate
from fastenkf.analysis.scales import Circle
from fastenkf.analysis.settings import Settings
from fastenkf.analysis.states import KeepStates, States
from fastenkf.analysis.treatment import Treatment, Treatments
from fastenkf.containers import Container
from fastenkf.engines.base import Done, Engine, OpenEngine, Work
from fastenkf.engines.memory import MemoryEngine
from fastenkf.methods.base import Method, Update, has_own_update
from fastenkf.methods.inflated import InflatedUpdate, Inflating
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.regridding import solve_on_any_grids
from fastenkf.observations import FieldObs, Observations
from fastenkf.observations.operators import Opaque, Sampler


def run_analysis(container: Container, settings: Settings, open_engine: OpenEngine) -> Result:
    analysis = Analysis(container, settings, open_engine)
    return analysis.apply(analysis.solve(settings.method, analysis.problem))


class Analysis:
    """An ensemble with its observations placed. A cycle tunes and smooths between the steps."""

    def __init__(self, container: Container, settings: Settings, open_engine: OpenEngine) -> None:
        self.container, self.settings = container, settings
        method, treatments, sets = settings.method, settings.treatments, settings.sets
        self._survivors = _find_survivors(container, settings, open_engine)
        self.engine = engine = self._open(container, treatments, open_engine)
        if has_own_update(method) and not engine.holds_all:
            raise InputError(
                f"{type(method).__name__} has an _update of its own, which needs the whole "
                "ensemble; give it a _solve instead, or analyse the ensemble in memory",
                argument="method",
            )
        self._states = States(container, engine, self._survivors.kept if self._survivors else None)
        own = {what: self._states.read(what, given) for what, given in method._states().items()}
        for number, scale in treatments.scales.items():
            for what in own.keys() - {"errors"}:
                own[what][number] = np.nan_to_num(scale.forward(own[what][number]), neginf=0)
        # The parameters as the caller's operator sees them: first the forecast, then the analysis.
        self.parameters = dict(settings.parameters.values) if settings.parameters else {}
        if survivors := self._survivors:
            sets = list(map(survivors.among, sets))
        self.bound = bind(sets, engine, treatments, self._as_ensemble)
        self._inflating: Inflating | None = None
        accepted, given = _accept(self.bound, settings), sum(b.status.size for b in self.bound)
        self.problem = Problem(engine, accepted, settings.rng, settings.threads, own, given)

    def inflate(self, inflating: Inflating) -> None:
        """Pose the problem anew, with inflation that the observations have chosen."""
        self._inflating, self.problem = inflating, inflating.of_problem(self.problem)
        self.bound = [b._replace(observed=inflating.of_moments(b.observed)) for b in self.bound]

    def solve(self, method: Method, problem: Problem) -> Update:
        if problem.observations:
            return solve_on_any_grids(method, problem)
        return KeepStates(problem.states)

    def apply(
        self, update: Update, of_parameters: Update | None = None,
        around: Callable[[Update], Update] | None = None,
    ) -> Result:  # fmt: skip
        """Leaves the arrays of all the update's `outputs` under that name, and of `around`'s."""
        settings, engine = self.settings, self.engine
        finishing = Finishing(engine.variables, settings.treatments, self.bound)
        spreads: tuple[dict[str, float], ...] = ({}, {})
        if parameters := settings.parameters:
            rows, report = self.carry(
                of_parameters or ParameterUpdate(update, self.problem),
                parameters.container, settings.parameter_treatments, MemoryEngine,
            )  # fmt: skip
            self.parameters, found = parameters.shaped(rows), report()
            spreads = found.spread_before, found.spread_after
        may_fail = partial(_may_fail, engine, self.bound)
        outer = update if self._inflating is None else InflatedUpdate(update, self._inflating)
        outer = outer if around is None else around(outer)
        work = _work(outer, finishing, settings.treatments, may_fail)
        applied = engine.apply(work._replace(keeps_forecast=True) if self._inflating else work)
        self.outputs = applied.outputs

        counts, numbers = update.counts, [one.number for one in self.problem.observations]
        dfs = {} if update.dfs is None else dict(zip(numbers, map(float, update.dfs), strict=True))
        findings = dict(update.findings)
        known = {"radius": findings.pop("radius", None), "failed": self.failed}

        def summarise(done: Sequence[Done]) -> Diagnostics:
            found = finishing.diagnostics(counts, dfs, done)
            found.spread_before.update(spreads[0])
            found.spread_after.update(spreads[1])
            vars(found).update(known)
            return found

        diagnostics: Diagnostics
        if engine.is_lazy:
            from fastenkf.analysis.lazy_diagnostics import LazyDiagnostics

            statuses = [one.status for one in self.bound]
            diagnostics = LazyDiagnostics(applied.done, summarise, statuses)
            vars(diagnostics).update(known)
        else:
            diagnostics = summarise(applied.done)
        outputs = {what: self._states.restore(what, self.outputs[what]) for what in update.outputs}
        engine.close()
        if self._survivors:
            settings.rng.random()  # so that the next failure meets other draws
        ensemble = self.container.complete(applied.ensemble)
        if parameters:
            ensemble = parameters.deliver(ensemble, self.parameters)
        return Result(ensemble, diagnostics, **outputs, **findings)

    def carry(
        self, update: Update, container: Container, treatments: Treatments, open_engine: OpenEngine
    ) -> tuple[Any, Callable[[], Diagnostics]]:
        """The analysis of other values of the same members, and a way to their spreads."""
        engine = self._open(container, treatments, open_engine)
        finishing = Finishing(engine.variables, treatments, [])
        applied = engine.apply(_work(update, finishing, treatments, lambda: True))
        report = partial(finishing.diagnostics, {}, {}, applied.done)
        return container.complete(applied.ensemble), report

    @property
    def failed(self) -> tuple[int, ...]:
        return tuple(self._survivors.failed.tolist()) if self._survivors else ()

    def _open(
        self, container: Container, treatments: Treatments, open_engine: OpenEngine
    ) -> Engine:
        if self._survivors:
            return SurvivorsEngine(container, treatments, open_engine, self._survivors)
        return open_engine(container, treatments.prepare)

    def _as_ensemble(self, sample: Sampler) -> Any:
        ensemble = self._states.as_ensemble(sample)
        if not self.settings.parameters:
            return ensemble
        rows = self._survivors.kept if self._survivors else slice(None)
        values = {name: one[rows].copy() for name, one in self.parameters.items()}
        return self.settings.parameters.beside(ensemble, values)


def _find_survivors(
    container: Container, settings: Settings, open_engine: OpenEngine
) -> Survivors | None:
    if not settings.skips_failed:
        return None
    has_failed = find_failed(container, open_engine)
    if settings.parameters:
        has_failed |= find_failed(settings.parameters.container, MemoryEngine)
    return Survivors.of(has_failed, settings.rng) if has_failed.any() else None


def _work(
    update: Update, finishing: Finishing, treatments: Treatments, may_fail: Callable[[], bool]
) -> Work:
    keeps_forecast = any(one.keeps_forecast for one in treatments)
    return Work(update, finishing.finish_for, keeps_forecast, may_fail)


def run_prediction(
    container: Container, sets: Sequence[Observations], open_engine: OpenEngine,
    skips_failed: bool = False,
) -> list[Array]:  # fmt: skip
    """Each set's `(members, p)`, NaN where it cannot be predicted. Values and errors are unused."""
    fields = container.fields.values()
    plain = (Treatment(scale=Circle(f.period) if f.period else None) for f in fields)
    treatments = with_model_rules(plain, container, container.fields)
    survivors, predictions = None, []
    if skips_failed and (has_failed := find_failed(container, open_engine)).any():
        survivors = Survivors.of(has_failed, np.random.default_rng(0))  # nothing is drawn
        engine: Engine = SurvivorsEngine(container, treatments, open_engine, survivors)
    else:
        engine = open_engine(container, treatments.prepare)
    blank = [_without_data(container.align(one)) for one in sets]
    as_ensemble = States(container, engine).as_ensemble
    bound = bind(blank, engine, treatments, as_ensemble)
    for given, (observed, status, back) in zip(blank, bound, strict=True):
        predicted = observed.predicted()
        quantity = container.conventions.quantities.get(getattr(given, "variable", ""))
        if quantity and quantity.period:
            predicted = predicted % quantity.period
        if back is not None:
            (variable,) = observed.operator.columns
            predicted = treatments.scales[variable].inverse(back(predicted))
        if predicted.shape[1] < status.size:
            predicted, usable = np.full((len(predicted), status.size), np.nan), predicted
            predicted[:, status.ravel() == Status.USED] = usable
        if survivors:
            unknown = np.full((len(survivors.failed), status.size), np.nan)
            predicted = survivors.joined(predicted, unknown)
        predictions.append(predicted)
    return predictions


def _without_data(given: Observations) -> Observations:
    other: Any = {"spectrum" if isinstance(given, FieldObs) else "cov": None}
    return replace(given, values=np.broadcast_to(0.0, np.shape(given.values)), std=1.0, **other)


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
