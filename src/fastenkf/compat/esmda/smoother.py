"""Plain ES-MDA, and what the localized smoothers share with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fastenkf._support.arrays import Array, as_floats, as_numbers, first_index
from fastenkf._support.errors import InputError, check_count, check_number, check_positive
from fastenkf._support.parallel import thread_count
from fastenkf._support.statistics import as_generator
from fastenkf.compat.checks import check_members, check_shape, read_finite
from fastenkf.compat.esmda.batch import Batch, not_finite
from fastenkf.compat.esmda.step import Step, colour, whiten
from fastenkf.observations import PredictedObs
from fastenkf.observations.errors import read_errors


class BaseESMDA:
    """All but `assimilate_batch`."""

    _step: Step | None = None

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
        self._is_matrix = np.ndim(covariance) == 2
        self.alpha = _read_alpha(alpha)
        self.rng = as_generator(seed)
        self.iteration = -1

    def num_assimilations(self) -> int:
        """The number of steps."""
        return len(self.alpha)

    @property
    def D_obs_minus_D(self) -> Array:
        """The present step's perturbed observations less the responses, `(p, members)`."""
        return self._prepared().misfits

    def perturb_observations(self, *, ensemble_size: int, alpha: float) -> Array:
        """The observations plus draws from N(0, `alpha`·covariance), `(p, ensemble_size)`."""
        white = self._draw(check_count("ensemble_size", ensemble_size))
        errors = colour(self._root, white)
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
        """Begin the next step.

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
            innovations = whiten(self._root, errors.copy())

        # With S the scaled deviations, a member's innovation is the mean's, plus its draw, less S.
        mean = responses.mean(axis=1, keepdims=True)
        scale = (self.alpha[self.iteration + 1] * (members - 1)) ** -0.5
        deviations = whiten(self._root, responses - mean, scale)
        innovations *= (members - 1) ** -0.5
        innovations += whiten(self._root, self.observations[:, None] - mean, scale)
        innovations -= deviations
        if not np.isfinite(np.vdot(deviations, deviations) + np.vdot(innovations, innovations)):
            raise InputError("covariance is too small beside Y: their squared ratio overflows")
        self._step = Step(deviations, innovations, self._root, scale, truncation)
        self.truncation = truncation
        self.iteration += 1

    def _draw(self, members: int) -> Array:
        return self.rng.standard_normal((len(self.observations), members))

    def _prepared(self) -> Step:
        if self._step is None:
            raise InputError("call prepare_assimilation before assimilate_batch")
        return self._step

    def _callback(self, name: str, given: Any, usual: str) -> Callable[..., Any]:
        if isinstance(given, str) and given == usual:
            return getattr(self, usual)
        if not callable(given):
            raise InputError(
                f"{name} must be a function or {usual!r}, not {given!r}", argument=name
            )
        return given

    def _update(self, X: Any, missing: Any, overwrite: bool) -> Array:
        """The update without localization."""
        step = self._prepared()
        if missing is not None:
            return _update_with_gaps(step, Batch(step, X, missing, overwrite))
        given = as_numbers("X", X)
        check_shape("X", given, None, step.members)
        # An ensemble stored member by member is read where it lies.
        by_member = given.flags.f_contiguous and not given.flags.c_contiguous
        forecast = as_floats("X", given.T).T if by_member else as_floats("X", given)
        in_place = overwrite and forecast.flags.writeable
        suspects = np.flatnonzero(~np.isfinite(forecast[:, 0]))
        absent = suspects[np.isnan(forecast[suspects]).all(axis=1)]
        analysis = forecast if in_place else np.empty_like(forecast)
        step.weights.apply(forecast.T, analysis.T, thread_count(None))
        # Whatever is not finite has spread over its row.
        spoilt = ~np.isfinite(analysis[:, 0])
        spoilt[absent] = False
        if spoilt.any():
            raise not_finite(np.argmax(spoilt))
        return analysis


class ESMDA(BaseESMDA):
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

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(2, 200))
    >>> smoother = ESMDA(np.array([0.01]), np.array([4.0]), alpha=3, seed=1)
    >>> for _ in range(smoother.num_assimilations()):
    ...     smoother.prepare_assimilation(Y=X[:1] + X[1:])
    ...     X = smoother.assimilate_batch(X=X)
    >>> X.mean(axis=1).round()
    array([2., 2.])
    """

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
        return self._update(X, missing, overwrite)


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


def _update_with_gaps(step: Step, batch: Batch) -> Array:
    analysis, weights = batch.output(), step.weights

    def update(rows: slice) -> None:
        deviations = batch.deviations(rows)
        updated = np.empty_like(deviations)
        weights.apply(deviations.T, updated.T)
        updated -= deviations
        analysis[rows] += updated

    batch.map_tiles(update)
    return batch.finish(analysis)
