"""ES-MDA with the interface of iterative_ensemble_smoother 1.x, which it does not need."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fastenkf._support.arrays import Array, as_floats, as_numbers, first_index
from fastenkf._support.errors import InputError, check_count, check_number, check_positive
from fastenkf._support.parallel import thread_count
from fastenkf._support.statistics import as_generator
from fastenkf.compat.checks import check_members, check_shape, read_finite
from fastenkf.methods.transform.modes import Modes, decompose
from fastenkf.methods.transform.schemes import KALMAN
from fastenkf.methods.transform.weights import Weights
from fastenkf.observations import PredictedObs
from fastenkf.observations.errors import read_errors

__all__ = ["ESMDA"]


class ESMDA:
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

    Ensembles are `(parameters, members)`. For each of `num_assimilations()` steps, call
    `prepare_assimilation` once and `assimilate_batch` for each batch of parameters.

    Parameters
    ----------
    covariance
        The observation errors: variances `(p,)` or a matrix `(p, p)`.
    observations
        `(p,)`.
    alpha
        The number of steps, or each step's factor on the covariance, rescaled so that Σ1/α = 1.
    seed
        A seed or a generator, for the perturbations.
    """

    def __init__(
        self,
        covariance: ArrayLike,
        observations: ArrayLike,
        alpha: int | ArrayLike = 5,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        self.observations = read_finite("observations", observations, None, dtype=None)
        if not len(self.observations):
            raise InputError("observations is empty")
        self._root = _covariance_root(covariance, self.observations)
        self.alpha = _read_alpha(alpha)
        self.rng = as_generator(seed)
        self.iteration = -1
        self._weights: Weights | None = None

    def num_assimilations(self) -> int:
        """The number of steps."""
        return len(self.alpha)

    def perturb_observations(self, *, ensemble_size: int, alpha: float) -> Array:
        """The observations plus draws from N(0, `alpha`·covariance), `(p, ensemble_size)`."""
        white = self._draw(check_count("ensemble_size", ensemble_size))
        errors = self._root @ white if self._root.ndim == 2 else self._root[:, None] * white
        perturbed = self.observations[:, None] + check_positive("alpha", alpha) ** 0.5 * errors
        return perturbed.astype(self.observations.dtype, copy=False)

    def prepare_assimilation(
        self,
        *,
        Y: ArrayLike,
        truncation: float = 0.99,
        overwrite: bool = False,
        observation_perturbations: ArrayLike | None = None,
    ) -> None:
        """Begin the next step, and solve for its weights.

        Parameters
        ----------
        Y
            `(p, members)`: what each member predicts.
        truncation
            Keep the largest singular values of the scaled responses, up to this share of their sum.
        overwrite
            Has no effect: `Y` is never changed.
        observation_perturbations
            `(p, members)` draws from N(0, covariance), not yet scaled by α. By default, new ones.
        """
        if self.iteration + 1 >= len(self.alpha):
            raise InputError(f"all {len(self.alpha)} assimilation steps have been run")
        if not 0 < check_number("truncation", truncation) <= 1:
            raise InputError(f"truncation must be above 0 and at most 1, not {truncation}")
        responses = read_finite("Y", Y, len(self.observations), None)
        members = responses.shape[1]
        check_members("Y", members)
        if observation_perturbations is None:
            innovations = self._draw(members)
        else:
            name = "observation_perturbations"
            errors = read_finite(name, observation_perturbations, *responses.shape)
            innovations = self._whiten(errors.copy(), 1.0)

        # With S the scaled deviations, a member's innovation is the mean's, plus its draw, less S.
        mean = responses.mean(axis=1, keepdims=True)
        scale = (self.alpha[self.iteration + 1] * (members - 1)) ** -0.5
        deviations = self._whiten(responses - mean, scale)
        innovations *= (members - 1) ** -0.5
        innovations += self._whiten(self.observations[:, None] - mean, scale)
        innovations -= deviations
        if not np.isfinite(np.vdot(deviations, deviations) + np.vdot(innovations, innovations)):
            raise InputError("covariance is too small beside Y: their squared ratio overflows")
        modes = _truncate(decompose(deviations, innovations), truncation)
        self._weights = Weights.of(KALMAN.in_modes(modes))
        self.iteration += 1

    def assimilate_batch(
        self, *, X: ArrayLike, missing: ArrayLike | None = None, overwrite: bool = False
    ) -> Array:
        """Update some parameters by the present step. The result has the dtype of `X`.

        Parameters
        ----------
        X
            `(parameters, members)`. A row that is NaN in all members stays so.
        missing
            Booleans of the same shape, true where a member lacks a parameter.
        overwrite
            Whether the result may be written to `X`, which saves memory and time.
        """
        if self._weights is None:
            raise InputError("call prepare_assimilation before assimilate_batch")
        given = as_numbers("X", X)
        check_shape("X", given, None, len(self._weights.matrices[0]))
        # An ensemble stored member by member is read where it lies.
        by_member = given.flags.f_contiguous and not given.flags.c_contiguous
        forecast = as_floats("X", given.T).T if by_member else as_floats("X", given)
        if missing is not None:
            return _update_with_gaps(self._weights, forecast, missing, overwrite)
        in_place = overwrite and forecast.flags.writeable
        suspects = np.flatnonzero(~np.isfinite(forecast[:, 0]))
        absent = suspects[np.isnan(forecast[suspects]).all(axis=1)]
        analysis = forecast if in_place else np.empty_like(forecast)
        self._weights.apply(forecast.T, analysis.T, thread_count(None))
        # Whatever is not finite has spread over its row.
        spoilt = ~np.isfinite(analysis[:, 0])
        spoilt[absent] = False
        if spoilt.any():
            raise InputError(f"X is not finite in row {np.argmax(spoilt)}; mark gaps with missing=")
        return analysis

    def _draw(self, members: int) -> Array:
        return self.rng.standard_normal((len(self.observations), members))

    def _whiten(self, rows: Array, scale: float) -> Array:
        """`scale`·L⁻¹`rows` for the covariance LLᵀ. May overwrite `rows`."""
        if self._root.ndim == 2:
            return scale * linalg.solve_triangular(self._root, rows, lower=True, check_finite=False)
        rows *= (scale / self._root)[:, None]
        return rows


def _covariance_root(given: Any, observations: Array) -> Array:
    """Standard deviations `(p,)`, or the lower Cholesky factor if the errors are correlated."""
    covariance, count = as_floats("covariance", given, np.float64), len(observations)
    check_shape("covariance", covariance, *(count, count)[: max(1, covariance.ndim)])
    if covariance.ndim == 1:
        wrong = ~(np.isfinite(covariance) & (covariance > 0))
        if wrong.any():
            where = first_index(wrong)
            raise InputError(f"covariance must be positive, but is {covariance[where]} at {where}")
        return np.sqrt(covariance)
    variance, matrix, _ = read_errors(PredictedObs((), (), cov=covariance), (count,), None)
    return np.sqrt(variance) if matrix is None else linalg.cholesky(matrix, lower=True)


def _read_alpha(given: Any) -> Array:
    if np.ndim(given) == 0:
        given = np.ones(check_count("alpha", given))
    alpha = read_finite("alpha", given, None)
    if not len(alpha) or alpha.min() <= 0:
        raise InputError(f"alpha must hold positive numbers, not {alpha.tolist()}")
    return alpha * np.sum(1 / alpha)


def _truncate(modes: Modes, share: float) -> Modes:
    """The fewest leading modes whose singular values make up `share` of the sum."""
    if share == 1:
        return modes
    order = np.argsort(-modes.eigenvalues)
    sums = np.cumsum(np.sqrt(modes.eigenvalues[order]))
    kept = order[: np.searchsorted(sums, share * sums[-1]) + 1]
    return Modes(modes.vectors[:, kept], modes.eigenvalues[kept], modes.innovations[kept])


def _update_with_gaps(weights: Weights, forecast: Array, missing: Any, overwrite: bool) -> Array:
    """Each parameter's covariances are those of the members that have it."""
    gaps = np.asarray(missing)
    if gaps.dtype != bool:
        raise InputError(f"missing must hold booleans, not {gaps.dtype}")
    check_shape("missing", gaps, *forecast.shape)
    members = forecast.shape[1]
    present = members - gaps.sum(axis=1, keepdims=True)
    if (present < 2).any():
        raise InputError(f"missing leaves row {np.argmax(present < 2)} fewer than 2 members")
    deviations = read_finite("X", np.where(gaps, 0, forecast), None, None, dtype=None)
    deviations -= deviations.sum(axis=1, keepdims=True, dtype=np.float64) / present
    deviations *= (members - 1) / (present - 1)
    deviations[gaps] = 0
    change = np.empty_like(deviations)
    weights.apply(deviations.T, change.T, thread_count(None))
    change -= deviations
    in_place = overwrite and forecast.flags.writeable
    return np.add(forecast, change, out=forecast if in_place else change)
