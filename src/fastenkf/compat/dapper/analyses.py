"""DAPPER's two analysis functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dapper.stats import mean0
from dapper.tools.matrices import CovMat

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_choice
from fastenkf._support.parallel import thread_count
from fastenkf.compat.checks import check_members, read_finite
from fastenkf.compat.dapper.domains import Domains, RememberedDomains, Taperer
from fastenkf.methods.transform.local import update_sites
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import HALF_GAIN, KALMAN
from fastenkf.methods.transform.weights import global_weights

# DAPPER's forms of the square root differ only in their rounding.
_UPDATES = ("PertObs", "DEnKF", "Sqrt", "Sqrt explicit", "Sqrt svd", "Sqrt sS", "Sqrt eig")

_variances: WeakKeyDictionary[CovMat, Array | None] = WeakKeyDictionary()
_domains = RememberedDomains()


def EnKF_analysis(
    E: Array, Eo: Array, hnoise: Any, y: Array, upd_a: str, stats: Any = None, ko: int | None = None
) -> Array:
    """The global analysis of `E`, as a new array.

    Parameters
    ----------
    E, Eo
        The members `(N, Nx)`, and what they predict, `(N, Ny)`.
    hnoise
        The observation error, a DAPPER random variable with a covariance `C`.
    y
        The observations, `(Ny,)`.
    upd_a
        "PertObs", "Sqrt" or "DEnKF". The perturbations are DAPPER's own draws.
    stats, ko
        Where to record `trHK`, and the number of the observation time.
    """
    check_update(upd_a)
    forecast = _read_ensemble(E)
    if not np.size(y):
        return forecast.copy()
    errors = -mean0(hnoise.sample(len(forecast))) if upd_a == "PertObs" else None
    space = _observation_space(len(forecast), Eo, hnoise.C, y, errors)
    weights = global_weights(HALF_GAIN if upd_a == "DEnKF" else KALMAN, space, [len(space)])
    analysis = np.empty_like(forecast)
    weights.apply(forecast, analysis)
    if stats is not None and weights.dfs is not None:
        stats.write({"trHK": weights.dfs[0] / len(space)}, None, ko, "a")
    return analysis


def local_analyses(
    E: Array, Eo: Array, R: CovMat, y: Array, state_batches: Sequence[Any], obs_taperer: Taperer,
    mp: Any = map, xN: None = None, g: int = 0,
) -> tuple[Array, dict[str, float]]:  # fmt: skip
    """The LETKF analysis, written to `E`. Returns `E` and `{"ad_inf": 1.0}`.

    Parameters
    ----------
    E, Eo, y
        As for `EnKF_analysis`.
    R
        The observation error covariance.
    state_batches, obs_taperer
        From `Obs.localizer(radius, "x2y", taper)`: lists of state indices, and a function from
        one of them to the indices and weights of its observations.
    mp
        Anything but the built-in `map` spreads the work over threads; it is never called.
    xN, g
        Adaptive inflation is not offered: `xN` must be None, and `g` then has no effect.
    """
    check_no_adaptive_inflation(xN)
    if not isinstance(E, np.ndarray) or E.dtype.kind != "f" or not E.flags.writeable:
        raise InputError("E must be a writable array of floats, since it is overwritten")
    members = _read_ensemble(E)
    domains = _domains.read(state_batches, obs_taperer, (members.shape[1], np.size(y)))
    _update_domains(members, Eo, R, y, domains, 1 if mp is map else thread_count(None))
    if members is not E:
        E[...] = members
    return E, {"ad_inf": 1.0}


def analyze_domains(E: Array, Eo: Array, R: CovMat, y: Array, domains: Domains, mp: Any) -> Array:
    """The LETKF analysis, which may overwrite `E`. `mp` is a thread count, or True for all."""
    members = np.require(_read_ensemble(E), requirements="W")
    _update_domains(members, Eo, R, y, domains, thread_count(None if mp is True else mp or 1))
    return members


def check_update(upd_a: str) -> None:
    check_choice("upd_a", upd_a, _UPDATES)


def check_no_adaptive_inflation(xN: Any) -> None:
    if xN is not None:
        raise InputError(f"xN={xN!r} asks for adaptive inflation, which fastenkf lacks; use infl")


def variances(R: CovMat) -> Array | None:
    """R's diagonal, or None if the errors are correlated."""
    if not isinstance(R, CovMat):
        raise InputError(f"the observation noise must have a covariance (CovMat), not {R!r}")
    try:
        return _variances[R]
    except KeyError:
        pass
    if R.trunc != 1:
        raise InputError(f"R has trunc={R.trunc}, but fastenkf does not truncate R")
    is_diagonal = R.kind == "diag" or np.count_nonzero(R.full) == np.count_nonzero(R.diag)
    diagonal = read_finite("the diagonal of R", R.diag, R.M)
    if not (diagonal.min() > 0 if is_diagonal else R.rk == R.M):
        raise InputError("R is singular or not positive definite")
    _variances[R] = diagonal if is_diagonal else None
    return _variances[R]


def _update_domains(
    members: Array, Eo: Array, R: CovMat, y: Array, domains: Domains, threads: int
) -> None:
    if len(domains.indices):
        space = _observation_space(len(members), Eo, R, y)
        if (members.shape[1], len(space)) != domains.shape:
            raise InputError(
                f"E and y have {members.shape[1]} and {len(space)} values, "
                f"but the model and its observations have {domains.shape}"
            )
        points, starts = domains.points, domains.point_starts
        update_sites(KALMAN, space, domains.reach, [members], points, starts, threads=threads)


def _read_ensemble(E: Array) -> Array:
    members = read_finite("E", E, None, None, dtype=None)
    check_members("E", len(members))
    return members


def _observation_space(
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
