"""Replaces the least useful member with a direction that the analysis still misses."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_choice, check_positive
from fastenkf._support.limits import require_dense
from fastenkf._support.statistics import moments
from fastenkf.methods.problem import Problem
from fastenkf.methods.state import Variable
from fastenkf.methods.transform.modes import decompose
from fastenkf.methods.transform.observation_space import join, observe
from fastenkf.observations.operators import Opaque, Selection

# From the residual y − Hx̄ᵃ to a direction in the flattened state.
_Direction: TypeAlias = Callable[[Array], Array]

_DENSE_OPERATOR_ENTRIES = 1 << 18


@dataclass(frozen=True, eq=False)
class Resampling:
    """For the `LETKF`: after the analysis, replace one member (Klus, Nerger and Bunse-Gerstner).

    With d = y − Hx̄ᵃ, the member becomes x̄ᵃ + scale·δ, and then all are shifted to restore x̄ᵃ.
    This prevents divergence, at some cost in accuracy where the plain filter is well tuned.
    Observation operators must be linear. Points that the LETKF left alone stay as they are.

    Parameters
    ----------
    criterion
        "norm" replaces the member with the smallest forecast deviation, and δ = BHᵀ(HBHᵀ + R)⁻¹d.
        "orthogonal" replaces the one whose observed deviation has the smallest product with d,
        and δ = H⁺d.
    covariance
        The static B for "norm", `(n, n)`, on the state flattened variable after variable, each as
        `(*layers, *grid)`.
    sample
        Instead of `covariance`: at least two climatological states, laid out like the ensemble.
    scale
        The factor on δ.
    """

    criterion: str = "norm"
    _: KW_ONLY
    covariance: Any = field(default=None, repr=False)
    sample: Any = field(default=None, repr=False)
    scale: float = 1.0

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, ("norm", "orthogonal"))
        check_positive("scale", self.scale)
        given = (self.covariance is not None) + (self.sample is not None)
        if self.criterion == "norm" and given != 1:
            raise InputError('the "norm" criterion needs one of covariance and sample')
        if self.criterion == "orthogonal" and given:
            raise InputError('the "orthogonal" criterion takes neither covariance nor sample')
        if self.covariance is not None:
            _ = self._background

    @cached_property
    def _background(self) -> Array:
        matrix = as_floats("covariance", self.covariance, np.float64).copy()
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise InputError(f"covariance must be a square matrix, not of shape {matrix.shape}")
        if not np.isfinite(matrix).all():
            raise InputError("covariance has entries that are not finite")
        if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
            raise InputError("covariance is not symmetric")
        return matrix

    def _plan(self, problem: Problem) -> Callable[[], None]:
        """Check the problem and read its forecast. Returns the step to run after the analysis."""
        variables, sets = problem.variables, problem.observations
        for one in sets:
            if isinstance(one.operator, Opaque):
                raise InputError(
                    f"{one.label}: resampling needs a linear operator; use FieldObs, PointObs "
                    "or OperatorObs with a matrix"
                )
        if self.criterion == "orthogonal":
            direction = _least_norm_direction(problem)
            seen = join([one.predicted() - one.moments.mean for one in sets])
        else:
            direction = (
                _sample_direction(problem)
                if self.covariance is None
                else _covariance_direction(problem, self._background)
            )
            norms = sum(map(_squared_deviations, variables))
        before = [moments(variable.forecast, problem.threads) for variable in variables]

        def resample() -> None:
            after = [moments(variable.analysis, problem.threads) for variable in variables]
            observed_mean = _predict(problem, [found.mean[None] for found in after])[0]
            residual = join([one.values for one in sets]) - observed_mean
            member = np.argmin(norms if self.criterion == "norm" else np.abs(seen @ residual))
            steps = _split(self.scale * direction(residual)[None], variables)
            for variable, old, new, step in zip(variables, before, after, steps, strict=True):
                analysed = (new.mean != old.mean) | (new.variance != old.variance)
                members = variable.analysis
                change = new.mean + step[0] - members[member]
                np.add(members[member], change, out=members[member], where=analysed)
                np.subtract(members, change / len(members), out=members, where=analysed)

        return resample


def _covariance_direction(problem: Problem, background: Array) -> _Direction:
    variables, sets = problem.variables, problem.observations
    size = sum(variable.size for variable in variables)
    if len(background) != size:
        raise InputError(
            f"covariance has shape {background.shape}, but the state has {size} values"
        )
    require_dense("HBHᵀ + R for resampling", sum(len(one.values) for one in sets))
    cross = _predict(problem, _split(background, variables))  # BHᵀ
    system = _predict(problem, _split(cross.T, variables))
    start = 0
    for one in sets:
        own = slice(start, start := start + len(one.values))
        system[own, own] += np.diag(one.variance) if one.cov is None else one.cov
    try:
        factor = linalg.cho_factor(system, check_finite=False)
    except linalg.LinAlgError:
        raise InputError("covariance is not positive semi-definite") from None
    return lambda residual: cross @ linalg.cho_solve(factor, residual, check_finite=False)


def _sample_direction(problem: Problem) -> _Direction:
    """The Kalman increment of the sample's mean, for the innovation d."""
    # It is read after the analysis, which may be written over it.
    sample = [
        states.copy() if np.may_share_memory(states, variable.analysis) else states
        for states, variable in zip(problem.states["sample"], problem.variables, strict=True)
    ]
    if len(sample[0]) < 2:
        raise InputError(f"sample needs at least 2 states, not {len(sample[0])}")
    predicted = _predict(problem, sample)
    predicted -= moments(predicted).mean

    def direction(residual: Array) -> Array:
        space = observe(problem.observations, predicted, values=residual).whitened()
        modes = decompose(space.deviations, space.innovations)
        weights = modes.vectors @ (modes.innovations[:, 0] / (1 + modes.eigenvalues))
        weights -= weights.mean()
        return join([np.einsum("k,klp->lp", weights, states).ravel() for states in sample])

    return direction


def _least_norm_direction(problem: Problem) -> _Direction:
    sizes = [variable.size for variable in problem.variables]
    starts, size = np.cumsum([0, *sizes]), sum(sizes)
    operators: list[Any] = [one.operator for one in problem.observations]
    if all(isinstance(operator, Selection) for operator in operators):
        columns = join([starts[one.variable] + one.indices() for one in operators])
        repeats = np.maximum(np.bincount(columns, minlength=size), 1)
        return lambda residual: np.bincount(columns, residual, size) / repeats

    rows = []
    for one, operator in zip(problem.observations, operators, strict=True):
        blocks, count = operator.matrices(sizes), len(one.values)
        rows.append([sparse.csr_matrix(blocks.get(k, (count, n))) for k, n in enumerate(sizes)])
    matrix = sparse.bmat(rows, "csr")
    if matrix.shape[0] * size <= _DENSE_OPERATOR_ENTRIES:
        return lambda residual: np.linalg.lstsq(matrix.toarray(), residual, rcond=None)[0]

    def direction(residual: Array) -> Array:
        solution, reason = lsqr(matrix, residual, atol=1e-12, btol=1e-12, iter_lim=10_000)[:2]
        if reason in (3, 6, 7):  # the condition or the iteration limit
            warnings.warn(
                "H⁺d for resampling is approximate, since the observations nearly coincide",
                RuntimeWarning,
                stacklevel=1,
            )
        return solution

    return direction


def _predict(problem: Problem, states: Sequence[Array]) -> Array:
    operators: list[Any] = [one.operator for one in problem.observations]
    return join([operator.predict(states) for operator in operators])


def _split(rows: Array, variables: Sequence[Variable]) -> list[Array]:
    """Flattened states as one array `(count, layers, points)` per variable."""
    parts, start = [], 0
    for variable in variables:
        part = rows[:, start : (start := start + variable.size)]
        parts.append(part.reshape(len(rows), variable.layers, -1))
    return parts


def _squared_deviations(variable: Variable) -> Array:
    deviations = (member - variable.moments.mean for member in variable.forecast)
    return np.array([np.vdot(deviation, deviation) for deviation in deviations])
