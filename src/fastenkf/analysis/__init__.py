"""One analysis in memory: check, adapt, run the method, and restore the caller's type."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_positive
from fastenkf._support.parallel import thread_count
from fastenkf._support.statistics import Moments, as_generator, moments
from fastenkf.analysis.binding import bind
from fastenkf.analysis.bounds import clip, read_bounds
from fastenkf.analysis.diagnostics import Diagnostics, Status, diagnose, normalised_misfit, spread
from fastenkf.analysis.inflation import RTPP, RTPS
from fastenkf.containers import Container
from fastenkf.engines.memory import Workspace
from fastenkf.methods.base import Method
from fastenkf.methods.problem import Observed, Problem, Report
from fastenkf.methods.regridding import update_on_any_grids
from fastenkf.methods.state import Variable
from fastenkf.observations import Observations
from fastenkf.observations.operators import Selection


@dataclass(frozen=True, eq=False)
class Result:
    """What `analyze` returns.

    Attributes
    ----------
    ensemble
        The analysis, with the type, shape and dtype of the forecast.
    diagnostics
        The observations used and dropped, the fit before and after, and the solver's counts.
    reference, displacement
        From `MorphingEnKF`: the reference for the next cycle, and the map T, `(2, ny, nx)` in
        pixels, by which the analysis moved the features: analysis ≈ forecast∘(I+T).
    errors
        From the extended `PiEnKF`: the analysed error ensemble.
    """

    ensemble: Any = field(repr=False)
    diagnostics: Diagnostics
    reference: Any = field(default=None, repr=False)
    displacement: Array | None = field(default=None, repr=False)
    errors: Any = field(default=None, repr=False)


@dataclass
class Settings:
    """The checked arguments of `analyze`."""

    sets: list[Observations]
    method: Method
    factor: float
    relaxation: RTPS | RTPP | None
    bounds: dict[str, tuple[float, float]]
    qc: float | None
    rng: np.random.Generator
    threads: int

    @classmethod
    def read(
        cls, container: Container, observations: Any, method: Any, *,
        inflation: Any, bounds: Any, qc: Any, rng: Any, threads: Any,
    ) -> Settings:  # fmt: skip
        if not isinstance(method, Method):
            raise InputError(f"method must be a filter such as SpectralEnKF(), not {method!r}")
        sets = observations if isinstance(observations, (list, tuple)) else [observations]
        for one in sets:
            if not isinstance(one, Observations):
                raise InputError(
                    "observations must be FieldObs, PointObs, OperatorObs or PredictedObs, "
                    f"or a list of them, not {type(one).__name__}"
                )
        relaxation = inflation if isinstance(inflation, (RTPS, RTPP)) else None
        return cls(
            [container.align(one) for one in sets],
            method,
            1.0 if relaxation or inflation is None else check_positive("inflation", inflation),
            relaxation,
            read_bounds(bounds, container.fields),
            None if qc is None else check_positive("qc", qc, allow_infinite=True),
            as_generator(rng),
            thread_count(threads),
        )


def analyze_in_memory(container: Container, settings: Settings, out: Any) -> Result:
    method, threads = settings.method, settings.threads
    keep_forecast = isinstance(settings.relaxation, RTPP)
    space = Workspace(container, out, settings.factor, keep_forecast, threads)
    variables = space.variables
    bound = [
        bind(number, one, variables, space.as_ensemble, settings.factor)
        for number, one in enumerate(settings.sets)
    ]
    before = [observed.moments for observed, _ in bound]
    accepted = accept(bound, settings)
    states = {what: space.read_states(what, given) for what, given in method._states().items()}

    if accepted:
        given = sum(status.size for _, status in bound)
        problem = Problem(variables, list(accepted.values()), settings.rng, threads, states, given)
        report = update_on_any_grids(method, problem)
    else:
        report = Report(
            states={what: [a.copy() for a in arrays] for what, arrays in states.items()}
        )
        for variable in variables:
            variable.keep_forecast()

    after = [finish(variable, settings) for variable in variables]
    dfs = {} if report.dfs is None else dict(zip(accepted, map(float, report.dfs), strict=True))
    diagnostics = Diagnostics(
        tuple(
            diagnose(observed, status, before[k], _predicted_after(observed, after), dfs.get(k))
            for k, (observed, status) in enumerate(bound)
        ),
        {v.name: spread(v.moments.variance, v.masked) for v in variables},
        {v.name: spread(m.variance, v.masked) for v, m in zip(variables, after, strict=True)},
        report.counts,
    )
    return Result(space.close(), diagnostics, **_own_states(report, space, settings))


def accept(bound: Sequence[tuple[Observed, Array]], settings: Settings) -> dict[int, Observed]:
    """The sets that still hold observations after `qc`, by number. Marks the rejected ones."""
    accepted, given = {}, 0
    for number, (observed, status) in enumerate(bound):
        observed.first_number, given = given, given + status.size
        if observed.spectrum is not None and not settings.method._takes_spectrum:
            raise InputError(
                f"{observed.label}: {type(settings.method).__name__} cannot use an error spectrum; "
                "give std, or use SpectralEnKF"
            )
        if settings.qc is not None:
            passed = normalised_misfit(observed, observed.moments) <= settings.qc**2
            if not passed.all():
                status[status == Status.USED] = np.where(passed, Status.USED, Status.QC)
                observed = observed.subset(passed)
        if len(observed.values):
            accepted[number] = observed
    return accepted


def finish(variable: Variable, settings: Settings) -> Moments:
    """Relax and bound an analysed variable, and return its moments."""
    if settings.relaxation:
        analysed = moments(variable.analysis, settings.threads)
        settings.relaxation._relax(variable, analysed, settings.threads)
    found = moments(variable.analysis, settings.threads)
    if not math.isfinite(found.variance.max()):
        raise InputError(
            f"the analysis of {variable.name!r} overflowed {variable.analysis.dtype}: "
            "its values or the observations are too large for their errors"
        )
    if variable.name in settings.bounds:
        clip(variable.analysis, *settings.bounds[variable.name])
        found = moments(variable.analysis, settings.threads)
    if variable.masked is not None:
        found.variance[variable.masked] = 0.0
    return found


def _predicted_after(observed: Observed, analysed: Sequence[Moments]) -> Moments | None:
    operator = observed.operator
    if isinstance(operator, Selection):
        return Moments(*map(operator.pick, analysed[operator.variable]))
    predicted = operator.predict([variable.analysis for variable in observed.variables])
    return None if predicted is None else moments(predicted)


def _own_states(report: Report, space: Workspace, settings: Settings) -> dict[str, Any]:
    """The fields of the result that only some methods fill."""
    states = report.states
    fields = {}
    if "reference" in states:
        for variable, reference in zip(space.variables, states["reference"], strict=True):
            if variable.name in settings.bounds:
                clip(reference, *settings.bounds[variable.name])
        fields["reference"] = space.restore_states(states["reference"], single=True)
    if "errors" in states:
        fields["errors"] = space.restore_states(states["errors"], single=False)
    if "displacement" in states:
        fields["displacement"] = states["displacement"][0]
    return fields
