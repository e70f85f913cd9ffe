"""A DAPPER observation operator as one of our observation sets."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.compat.checks import read_finite
from fastenkf.compat.dapper.noise import variances
from fastenkf.observations import FieldObs, OperatorObs, PredictedObs


def predicted_observations(Obs: Any, E: Array, y: Array) -> PredictedObs:
    return PredictedObs(Obs(E), y, **_errors(Obs))


def linear_observations(
    Obs: Any, E: Array, y: Array, shape: tuple[int, ...] | None = None
) -> FieldObs | OperatorObs:
    """For the filters that need H itself. Given one state's `shape`, a field if that serves."""
    size, errors = E.shape[1], _errors(Obs)
    predicted = read_finite("Obs(E)", Obs(E), len(E), Obs.M)
    values = read_finite("y", np.atleast_1d(y), Obs.M)
    picked = _picked_values(Obs, E, predicted)
    if picked is None:
        matrix, offset = _affine_form(Obs, E, predicted)
        return OperatorObs(matrix, values - offset, **errors)
    if shape is None or "cov" in errors or len(np.unique(picked)) < len(picked):
        entries = np.ones(Obs.M), picked, np.arange(Obs.M + 1)
        return OperatorObs(sparse.csr_matrix(entries, (Obs.M, size)), values, **errors)
    field, std = np.full(size, np.nan), np.ones(size)
    field[picked], std[picked] = values, errors["std"]
    is_uniform = np.ptp(errors["std"]) == 0
    return FieldObs(field.reshape(shape), errors["std"][0] if is_uniform else std.reshape(shape))


def _errors(Obs: Any) -> dict[str, Any]:
    variance = variances(Obs.noise.C)
    return {"cov": Obs.noise.C.full} if variance is None else {"std": np.sqrt(variance)}


def _picked_values(Obs: Any, E: Array, predicted: Array) -> Array | None:
    """The state indices that `Obs` reads, if that is all it does."""
    size = E.shape[1]
    with np.errstate(all="ignore"):
        guess = np.rint(np.ravel(Obs(np.arange(size)[None] / size)) * size)
    if not ((guess >= 0) & (guess < size)).all():
        return None
    picked = guess.astype(np.int64)
    return picked if np.array_equal(E[:, picked], predicted) else None


def _affine_form(Obs: Any, E: Array, predicted: Array) -> tuple[Any, Array]:
    """H and b with Obs(x) = Hx + b."""
    if getattr(Obs, "linear", None) is None:
        raise InputError("this method needs Obs.linear, unless Obs only picks state values")
    matrix = Obs.linear(E.mean(axis=0))
    linear_part = np.asarray(matrix @ E.T).T
    offsets = predicted - linear_part
    rounding = 1e3 * np.finfo(E.dtype).eps * (np.abs(predicted) + np.abs(linear_part)).max(axis=0)
    if (np.ptp(offsets, axis=0) > rounding + 1e-6 * np.ptp(predicted, axis=0)).any():
        raise InputError("this method needs a linear Obs; LETKF, EnKF and PiEnKF take any")
    return matrix, offsets.mean(axis=0)
