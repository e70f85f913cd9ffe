"""Replaces the least useful member with a direction that the analysis still misses."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy
from scipy import sparse

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_choice, check_positive
from fastenkf._support.limits import require_dense
from fastenkf._support.statistics import moments
from fastenkf.methods.base import Counts, Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.state import Block, Region, Variable, as_indices
from fastenkf.methods.transform.modes import decompose
from fastenkf.methods.transform.observation_space import join, observe
from fastenkf.observations.operators import (
    Linear,
    Sample,
    Sampler,
    Selection,
    merge_columns,
    sampler,
)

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

    Examples
    --------
    The mean stays the LETKF's:

    >>> members = np.array([[-1.0], [0.0], [1.0]])
    >>> method = fe.LETKF(1, resampling=fe.Resampling("orthogonal"))
    >>> fe.analyze(members, fe.FieldObs([2.0], std=1.0), method).ensemble.ravel().round(3)
    array([-0.04 ,  1.667,  1.374])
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

    def _after(self, update: Update, problem: Problem) -> Update:
        for one in problem.observations:
            if not isinstance(one.operator, (Selection, Linear)):
                raise one.refusal(
                    "resampling needs a linear operator; use FieldObs, PointObs "
                    "or OperatorObs with a matrix"
                )
        return _PendingResampling(self, update, problem)


class _PendingResampling(Update):
    """The LETKF's update, while the residual d = y − Hx̄ᵃ is not known."""

    def __init__(self, settings: Resampling, update: Update, problem: Problem) -> None:
        self._settings, self._update, self._problem = settings, update, problem
        self.extent, self.counts, self.dfs = update.extent, update.counts, update.dfs
        self.findings = update.findings
        if settings.criterion == "orthogonal":
            self._direction = _least_norm_direction(problem)
            self._seen = join([one.predicted() - one.moments.mean for one in problem.observations])
            return
        self._norms = sum(map(_squared_deviations, problem.forecast.blocks()))
        if settings.covariance is None:
            self._direction = _sample_direction(problem)
        else:
            self._direction = _covariance_direction(problem, settings._background)

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        counts = self._update.apply(blocks)
        self._given(blocks).resample(blocks)
        return counts

    def restrict(self, regions: Sequence[Region]) -> Update:
        return self._solved.restrict(regions)

    def for_reuse(self) -> Update:
        return replace(self._solved, update=self._update.for_reuse())

    def placeless(self, values: Array) -> Array | None:
        return self._update.placeless(values)

    @cached_property
    def _solved(self) -> _Resampled:
        """From an analysis of only what the observations read."""
        problem, blocks = self._problem, []
        columns = merge_columns(one.operator.columns for one in problem.observations)
        for number, index in columns.items():
            variable = problem.variables[number]
            layers, points = map(np.unique, np.divmod(as_indices(index), variable.grid.size))
            blocks.append(
                problem.forecast.read(variable.region(layers, points)).with_new_analysis()
            )
        self._update.restrict([block.region for block in blocks]).apply(blocks)
        return self._given(blocks)

    def _given(self, analysed: Sequence[Block]) -> _Resampled:
        problem, settings = self._problem, self._settings
        means = {b.region.variable.number: (b.region, moments(b.analysis).mean) for b in analysed}

        def sample(variable: int, index: slice | Array) -> Sample:
            region, mean = means[variable]
            return mean.reshape(1, -1), region.find(as_indices(index))[1]

        residual = join([one.values for one in problem.observations]) - _predict(problem, sample)[0]
        uselessness = self._norms if settings.criterion == "norm" else np.abs(self._seen @ residual)
        steps = _split(settings.scale * self._direction(residual)[None], problem.variables)
        return _Resampled(self._update, int(np.argmin(uselessness)), dict(enumerate(steps)))


@dataclass(eq=False)
class _Resampled(Update):
    update: Update
    member: int
    steps: dict[int, Array]  # scale·δ, by variable

    def restrict(self, regions: Sequence[Region]) -> Update:
        steps = {one.variable.number: one.cut(self.steps[one.variable.number]) for one in regions}
        return _Resampled(self.update.restrict(regions), self.member, steps)

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        counts = self.update.apply(blocks)
        self.resample(blocks)
        return counts

    def resample(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            members, old, new = block.analysis, block.moments, moments(block.analysis)
            analysed = (new.mean != old.mean) | (new.variance != old.variance)
            change = new.mean + self.steps[block.region.variable.number][0] - members[self.member]
            np.add(members[self.member], change, out=members[self.member], where=analysed)
            np.subtract(members, change / len(members), out=members, where=analysed)
            block.analysed = None


def _covariance_direction(problem: Problem, background: Array) -> _Direction:
    variables, sets = problem.variables, problem.observations
    size = sum(variable.size for variable in variables)
    if len(background) != size:
        raise InputError(
            f"covariance has shape {background.shape}, but the state has {size} values"
        )
    require_dense("HBHᵀ + R for resampling", sum(len(one.values) for one in sets))
    cross = _predict(problem, sampler(_split(background, variables)))  # BHᵀ
    system = _predict(problem, sampler(_split(cross.T, variables)))
    start = 0
    for one in sets:
        own = slice(start, start := start + len(one.values))
        system[own, own] += np.diag(one.variance) if one.cov is None else one.cov
    try:
        factor = scipy.linalg.cho_factor(system, check_finite=False)
    except scipy.linalg.LinAlgError:
        raise InputError("covariance is not positive semi-definite") from None
    return lambda residual: cross @ scipy.linalg.cho_solve(factor, residual, check_finite=False)


def _sample_direction(problem: Problem) -> _Direction:
    """The Kalman increment of the sample's mean, for the innovation d."""
    sample = problem.states["sample"]
    if len(sample[0]) < 2:
        raise InputError(f"sample needs at least 2 states, not {len(sample[0])}")
    predicted = _predict(problem, sampler(sample))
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
        from scipy.sparse.linalg import lsqr  # slow to load, and rarely needed

        solution, reason = lsqr(matrix, residual, atol=1e-12, btol=1e-12, iter_lim=10_000)[:2]
        if reason in (3, 6, 7):  # the condition or the iteration limit
            warnings.warn(
                "H⁺d for resampling is approximate, since the observations nearly coincide",
                RuntimeWarning,
                stacklevel=1,
            )
        return solution

    return direction


def _predict(problem: Problem, sample: Sampler) -> Array:
    operators: list[Any] = [one.operator for one in problem.observations]
    return join([operator.predict(sample) for operator in operators])


def _split(rows: Array, variables: Sequence[Variable]) -> list[Array]:
    """Flattened states as one array `(count, layers, points)` per variable."""
    parts, start = [], 0
    for variable in variables:
        part = rows[:, start : (start := start + variable.size)]
        parts.append(part.reshape(len(rows), variable.layers, -1))
    return parts


def _squared_deviations(block: Block) -> Array:
    deviations = (member - block.moments.mean for member in block.forecast)
    return np.array([np.vdot(deviation, deviation) for deviation in deviations])
