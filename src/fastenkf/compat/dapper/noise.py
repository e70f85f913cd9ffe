"""DAPPER's observation error covariances, and which of them our kernels take."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dapper.tools.matrices import CovMat

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.compat.checks import read_finite
from fastenkf.methods.transform.observation_space import ObservationSpace

_variances: WeakKeyDictionary[CovMat, Array | None] = WeakKeyDictionary()


def obstacle(R: Any) -> str | None:
    """What keeps `R` from our kernels, if anything."""
    if not isinstance(R, CovMat):
        return "observation noise without a covariance (CovMat)"
    if R in _variances:
        return None
    if R.trunc != 1:
        return "a truncated R"
    is_diagonal = R.kind == "diag" or np.count_nonzero(R.full) == np.count_nonzero(R.diag)
    diagonal = read_finite("the diagonal of R", R.diag, R.M)
    if not (diagonal.min() > 0 if is_diagonal else R.rk == R.M):
        return "a singular R"
    _variances[R] = diagonal if is_diagonal else None
    return None


def variances(R: CovMat) -> Array | None:
    """R's diagonal, or None if the errors are correlated."""
    if found := obstacle(R):
        raise InputError(f"this method cannot use {found}", argument="R")
    return _variances[R]


def observation_space(
    members: int, Eo: Array, R: CovMat, y: Array, errors: Array | None = None
) -> ObservationSpace:
    variance = variances(R)
    predicted = read_finite("Eo", Eo, members, R.M)
    values = read_finite("y", np.atleast_1d(y), R.M)
    if variance is not None:
        return ObservationSpace.of(predicted, values, variance, errors)
    # As in DAPPER, the taper acts after whitening, so the root must be the symmetric one.
    root = R.sym_sqrt_inv.T
    errors = None if errors is None else errors @ root
    return ObservationSpace.of(predicted @ root, values @ root, 1.0, errors)
