"""The ensemble filter of filterpy, which it does not need."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_count
from fastenkf.compat.checks import read_finite

__all__ = ["EnsembleKalmanFilter"]


class EnsembleKalmanFilter:
    """The EnKF with perturbed observations (Burgers et al. 1998), as filterpy has it.

    It makes filterpy's draws from NumPy's global generator, so after the same `np.random.seed`
    it gives the same numbers.

    Parameters
    ----------
    x, P
        The mean `(dim_x,)` and covariance `(dim_x, dim_x)` of the first members.
    dim_z
        The number of observations.
    dt
        The time step, which is passed to `fx`.
    N
        The number of members.
    hx, fx
        `hx(x)` observes one member, and `fx(x, dt)` advances one.

    Attributes
    ----------
    sigmas
        The members, `(N, dim_x)`.
    Q, R
        The covariances of the model's and the observations' errors; at first the identity.
    x, P, x_prior, P_prior, x_post, P_post
        Mean and covariance now, after `predict` and after `update`. After `update`, P is
        P − KSKᵀ rather than the members' covariance.
    z, K, S, SI
        The last observation, its gain, its innovation covariance and the inverse of that.
    inv
        The function that inverts S.

    Examples
    --------
    >>> f = EnsembleKalmanFilter(np.zeros(1), np.eye(1), 1, 1.0, 200, lambda x: x, lambda x, dt: x)
    >>> f.predict()
    >>> f.update([3.0], R=1e-4)
    >>> f.x.round(1)
    array([3.])
    """

    def __init__(
        self, x: ArrayLike, P: ArrayLike, dim_z: int, dt: float, N: int,
        hx: Callable[[Array], Any], fx: Callable[[Array, float], Any],
    ) -> None:  # fmt: skip
        self.dim_z, self.N = check_count("dim_z", dim_z), check_count("N", N, least=2)
        self.dim_x = len(read_finite("x", x, None))
        self.dt, self.hx, self.fx = dt, hx, fx
        self.Q: Any = np.eye(self.dim_x)
        self.R: Any = np.eye(dim_z)
        self.inv: Callable[[Array], Array] = np.linalg.inv
        self.z: Any = np.full((dim_z, 1), None)
        self.K = np.zeros((self.dim_x, dim_z))
        self.S, self.SI = np.zeros((dim_z, dim_z)), np.zeros((dim_z, dim_z))
        self._model_noise, self._observation_noise = _Noise("Q"), _Noise("R")
        self.initialize(x, P)

    def initialize(self, x: ArrayLike, P: ArrayLike) -> None:
        """Draw new members from N(x, P)."""
        mean = read_finite("x", x, self.dim_x)
        covariance = read_finite("P", P, self.dim_x, self.dim_x)
        self.sigmas = mean + _Noise("P").draw(covariance, self.N)
        self.x, self.P = mean, covariance
        self.x_prior, self.P_prior = self._snapshot()
        self.x_post, self.P_post = self._snapshot()

    def predict(self) -> None:
        """Advance each member by `fx`, and add a draw from N(0, Q)."""
        covariance = _read_covariance("Q", self.Q, self.dim_x)
        advanced = self._each_member("fx", lambda member: self.fx(member, self.dt), self.dim_x)
        np.add(advanced, self._model_noise.draw(covariance, self.N), out=self.sigmas)
        self.x = self.sigmas.mean(axis=0)
        deviations = (self.sigmas - self.x) / np.sqrt(self.N - 1)
        self.P = deviations.T @ deviations
        self.x_prior, self.P_prior = self._snapshot()

    def update(self, z: ArrayLike | None, R: ArrayLike | None = None) -> None:
        """Assimilate `z`, unless it is None. `R`, a matrix or a variance, serves this call only."""
        if z is None:
            self.z = np.full((self.dim_z, 1), None)
        else:
            values = read_finite("z", as_floats("z", z).ravel(), None)
            self._assimilate(values, _read_covariance("R", self.R if R is None else R, len(values)))
            self.z = copy.deepcopy(z)
        self.x_post, self.P_post = self._snapshot()

    def _assimilate(self, values: Array, R: Array) -> None:
        predicted = self._each_member("hx", self.hx, len(values))
        root = np.sqrt(self.N - 1)
        A = (self.sigmas - self.sigmas.mean(axis=0)) / root
        HA = (predicted - predicted.mean(axis=0)) / root
        S = HA.T @ HA + R
        SI = self.inv(S)
        weights = HA @ SI
        self.S, self.SI, self.K = S, SI, A.T @ weights
        innovations = values + self._observation_noise.draw(R, self.N) - predicted
        self.sigmas += innovations @ self.K.T
        self.x = self.sigmas.mean(axis=0)
        if len(values) > self.N:  # KSKᵀ is then cheaper by way of the members
            self.P = self.P - A.T @ (weights @ S @ weights.T @ A)
        else:
            self.P = self.P - self.K @ S @ self.K.T

    def _each_member(self, name: str, function: Callable[[Array], Any], size: int) -> Array:
        results = np.empty((self.N, size))
        for number, member in enumerate(self.sigmas):
            result = function(member)
            try:
                results[number] = result
            except ValueError:
                raise InputError(f"{name} must give {size} numbers, not {result!r}") from None
        return read_finite(f"the result of {name}", results, self.N, size)

    def _snapshot(self) -> tuple[Array, Array]:
        return np.copy(self.x), np.copy(self.P)

    def __repr__(self) -> str:
        lines = [f"{name} = {value}" for name, value in vars(self).items() if name[0] != "_"]
        return "\n".join(["EnsembleKalmanFilter object", *lines])


class _Noise:
    """The draws of `np.random.multivariate_normal`, without its SVD at every call."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._covariance = self._root = np.empty(0)

    def draw(self, covariance: Array, count: int) -> Array:
        # Programs change Q and R in place, so only the values tell whether the root still holds.
        if not np.array_equal(covariance, self._covariance):
            self._root = self._factor(covariance)
            self._covariance = covariance.copy()
        white = np.random.standard_normal((count, len(covariance)))  # noqa: NPY002
        return white @ self._root if self._root.ndim else white * self._root

    def _factor(self, covariance: Array) -> Array:
        variance = covariance[0, 0]
        if variance >= 0 and np.array_equal(covariance, variance * np.eye(len(covariance))):
            return np.sqrt(variance)
        _, singular, vectors = np.linalg.svd(covariance)
        root = np.sqrt(singular)[:, None] * vectors
        if not np.allclose(root.T @ root, covariance, rtol=1e-8, atol=1e-8):
            message = f"{self._name} is not symmetric and positive semi-definite"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return root


def _read_covariance(name: str, given: Any, size: int) -> Array:
    """A matrix, or a number that stands for that multiple of the identity."""
    matrix = as_floats(name, given, np.float64)
    return read_finite(name, matrix if matrix.ndim else matrix * np.eye(size), size, size)
