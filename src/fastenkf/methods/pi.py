"""The ensemble π-algorithm."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_choice
from fastenkf.methods.base import GridUse
from fastenkf.methods.problem import Observed, Problem, Report
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import ObservationSpace, join, prepare
from fastenkf.methods.transform.pi_solvers import FIXED_POINT, NON_SYMMETRIC
from fastenkf.methods.transform.schemes import PI, Scheme
from fastenkf.observations.operators import Opaque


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
    radius, taper, vertical_radius, weights
        Localization, as for `LETKF`. Without any, the filter is global.
    solver
        "direct", or the much slower "fixed-point" iteration. Where that does not converge, it
        warns, the direct solution is used, and `not_converged` counts it.
    errors
        For the extended algorithm: estimates of truth minus member, of the ensemble's type and
        shape, not centred. They take the place of the deviations in the gain, and the result's
        `errors` holds their analysis. The perturbed variants simulate the observation errors.
    """

    variant: str = "deterministic"
    _: KW_ONLY
    radius: float | None = None
    taper: str = "gaspari-cohn"
    vertical_radius: float | None = None
    weights: Any = None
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

    @property
    def _grid_use(self) -> GridUse:
        # The observation operators read the errors of all variables at once.
        return super()._grid_use if self.errors is None else "none"

    def _states(self) -> dict[str, Any]:
        return {} if self.errors is None else {"errors": self.errors}

    def _prepare(self, problem: Problem) -> ObservationSpace:
        space = prepare(problem, self._localization, perturb=self.variant != "deterministic")
        if self.variant == "perturbed":
            # HA − E is what the members' innovations lack of their mean.
            space.perturbed = space.innovations.mean(axis=1, keepdims=True) - space.innovations
        return space

    def _update(self, problem: Problem) -> Report:
        return super()._update(problem) if self.errors is None else self._update_extended(problem)

    def _update_extended(self, problem: Problem) -> Report:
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
        analysed, moved = ([np.empty_like(array) for array in errors] for _ in range(2))
        self._transform(problem, no_data, errors, analysed, centred=False)
        # The members gain what the errors would, given each member's innovation.
        report = self._transform(problem, space, errors, moved, centred=False)
        for variable, before, after in zip(problem.variables, errors, moved, strict=True):
            after -= before
            np.add(variable.forecast, after, out=variable.analysis)
        report.states["errors"] = analysed
        return report


def _observe_errors(observed: Observed, errors: list[Array]) -> Array:
    """HF, `(members, p)`; for a nonlinear operator, H(x̄ + F) − H(x̄)."""
    operator = observed.operator
    if not isinstance(operator, Opaque):
        return operator.predict(errors)
    if operator.function is None:
        raise InputError(
            f"{observed.label}: the extended π-algorithm must apply the operator to its errors; "
            "use OperatorObs, or PiEnKF without errors"
        )
    means = [np.broadcast_to(v.moments.mean, v.forecast.shape) for v in observed.variables]
    displaced = [mean + error for mean, error in zip(means, errors, strict=True)]
    seen = operator.function(displaced) - operator.function(means)
    if not np.isfinite(seen).all():
        raise InputError(f"{observed.label}: the operator is not finite at the mean plus errors")
    return seen
