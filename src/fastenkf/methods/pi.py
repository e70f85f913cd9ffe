"""The ensemble π-algorithm.

In the terms of `letkf`, Π solves Π² + Π = C, and the gain is built from the analysis deviations D:

    D = A·(I + Π)⁻¹ = A·g(C),   K = D·(HD)ᵀ·R⁻¹/(N−1),   xʲ += K·(y − Hxʲ)

So x̄ += A·g(C)²·Sᵀδ and A ← D. The published, perturbed form has C = SᵀS̃ with
S̃ = R^(-1/2)·(HA − E)/q, which is not symmetric, and D = A·g(C)ᵀ.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_choice
from fastenkf.methods.base import Counts, Update
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.state import Block, Region
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import ObservationSpace, join, prepare
from fastenkf.methods.transform.pi_solvers import FixedPoint, NonSymmetric
from fastenkf.methods.transform.schemes import Scheme, pi_fractions
from fastenkf.observations.operators import Linear, Sample, Sampler, Selection, sampler


def g(c: Array) -> Array:
    return 1 / (0.5 + np.sqrt(c + 0.25))


def m(c: Array) -> Array:
    return g(c) ** 2


PI = Scheme(m, g, pi_fractions)
NON_SYMMETRIC = NonSymmetric(m, g, pi_fractions)
FIXED_POINT = FixedPoint(m, g, pi_fractions)


@dataclass(frozen=True)
class PiEnKF(TransformMethod):
    """Klimova's (2008) π-algorithm: the gain is built from the analysis deviations D themselves.

    With g(c) = 1/(½ + √(c + ¼)), D = A·g(C) and K = D(HD)ᵀR⁻¹/(N−1). This is not the Kalman
    filter at any ensemble size: it leaves less spread, and needs more inflation than the `LETKF`.

    Parameters
    ----------
    variant
        "deterministic" draws nothing. "perturbed" is the published form with perturbed data,
        whose C is not symmetric; where that has no real root, the symmetric C is used and
        counted as `no_real_root`. "perturbed-symmetric" always uses the symmetric C.
    radius, taper, vertical_radius, weights, stride, precision
        Localization, as for `LETKF`. Without any, the filter is global.
    solver
        "direct", or the much slower "fixed-point" iteration. Where that does not converge, it
        warns, the direct solution is used, and `not_converged` counts it.
    errors
        For the extended algorithm: estimates of truth minus member, of the ensemble's type and
        shape, not centred. They take the place of the deviations in the gain, and the result's
        `errors` holds their analysis. The perturbed variants simulate the observation errors.

    Examples
    --------
    The gain is 0.382 where the Kalman filter's is 0.5:

    >>> members = np.array([[-1.0], [0.0], [1.0]])
    >>> fe.analyze(members, fe.FieldObs([2.0], std=1.0), fe.PiEnKF()).ensemble.ravel().round(3)
    array([0.146, 0.764, 1.382])
    """

    variant: str = "deterministic"
    _: KW_ONLY
    radius: float | str | None = None
    taper: str = "gaspari-cohn"
    vertical_radius: float | str | None = None
    weights: Any = None
    stride: int | str = 1
    precision: str = "double"
    solver: str = "direct"
    errors: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, ("deterministic", "perturbed", "perturbed-symmetric"))
        check_choice("solver", self.solver, ("direct", "fixed-point"))
        super().__post_init__()

    @property
    def _scheme(self) -> Scheme:
        if self.solver == "fixed-point":
            return FIXED_POINT
        return NON_SYMMETRIC if self.variant == "perturbed" else PI

    def _states(self) -> dict[str, Any]:
        return {} if self.errors is None else {"errors": self.errors}

    def _prepare(self, problem: Problem) -> ObservationSpace:
        space = prepare(problem, perturb=self.variant != "deterministic")
        if self.variant == "perturbed":
            # HA − E is what the members' innovations lack of their mean.
            space.perturbed = space.innovations.mean(axis=1, keepdims=True) - space.innovations
        return space

    def _solve(self, problem: Problem) -> Update:
        if self.errors is not None:
            return self._solve_extended(problem)
        return self._transform(problem, self._scheme, self._prepare(problem))

    def _solve_extended(self, problem: Problem) -> Update:
        errors = problem.states["errors"]
        if len(errors[0]) != problem.members:
            raise InputError(f"errors has {len(errors[0])} members, not {problem.members}")
        sets, space = problem.observations, self._prepare(problem)
        scale = np.sqrt(join([one.variance for one in sets]) * (problem.members - 1))
        seen = (join([_observe_errors(one, errors) for one in sets]) / scale).T.copy()
        if self.variant == "deterministic":
            space.innovations = space.innovations - space.deviations
        if space.perturbed is not None:
            space.perturbed = seen + (space.deviations - space.perturbed)  # HF + E
        space.deviations = seen

        no_data = replace(space, innovations=np.zeros((len(space), 1)))
        of_errors, of_members = (
            self._transform(problem, self._scheme, one, centred=False) for one in (no_data, space)
        )
        return _ExtendedUpdate(of_errors, of_members, dict(enumerate(errors)))


class _ExtendedUpdate(Update):
    """The errors F become F·g(C). The members gain what F would, given each one's innovation."""

    def __init__(self, of_errors: Update, of_members: Update, errors: dict[int, Array]) -> None:
        self._of_errors, self._of_members, self._errors = of_errors, of_members, errors
        self.extent, self.counts, self.dfs = of_members.extent, of_members.counts, of_members.dfs
        self.findings = of_members.findings
        self.outputs = {"errors": len(next(iter(errors.values())))}

    def restrict(self, regions: Sequence[Region]) -> Update:
        errors = {
            one.variable.number: one.cut(self._errors[one.variable.number]) for one in regions
        }
        parts = self._of_errors.restrict(regions), self._of_members.restrict(regions)
        return _ExtendedUpdate(*parts, errors)

    def for_reuse(self) -> Update:
        parts = self._of_errors.for_reuse(), self._of_members.for_reuse()
        return _ExtendedUpdate(*parts, self._errors)

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        def errors() -> list[Block]:
            own = [self._errors[block.region.variable.number] for block in blocks]
            return [
                replace(b, forecast=f).with_new_analysis() for b, f in zip(blocks, own, strict=True)
            ]

        analysed, moved = errors(), errors()
        self._of_errors.apply(analysed)
        counts = self._of_members.apply(moved)
        for block, new_errors, gain in zip(blocks, analysed, moved, strict=True):
            gain.analysis -= gain.forecast
            np.add(block.forecast, gain.analysis, out=block.analysis)
            block.outputs["errors"] = new_errors.analysis
        return counts


def _observe_errors(observed: Observed, errors: list[Array]) -> Array:
    """HF, `(members, p)`; for a nonlinear operator, H(x̄ + F) − H(x̄)."""
    operator = observed.operator
    if isinstance(operator, (Selection, Linear)):
        return operator.predict(sampler(errors))

    def mean_plus(factor: float) -> Sampler:
        def sample(variable: int, index: slice | Array) -> Sample:
            block, at = observed.forecast.locate(variable, index)
            own = errors[variable].reshape(len(errors[variable]), -1)[:, index]
            return block.moments.mean.ravel()[at] + factor * own, slice(0, own.shape[1])

        return sample

    displaced, centre = operator.predict(mean_plus(1)), operator.predict(mean_plus(0))
    if displaced is None or centre is None:
        raise observed.refusal(
            "the extended π-algorithm must apply the operator to its errors; "
            "use OperatorObs, or PiEnKF without errors"
        )
    if not np.isfinite(seen := displaced - centre).all():
        raise observed.refusal("the operator is not finite at the mean plus errors")
    return seen
