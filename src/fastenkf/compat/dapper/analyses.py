"""DAPPER's two analysis functions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from dapper.da_methods import ensemble as theirs
from dapper.stats import mean0
from dapper.tools.matrices import CovMat

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.parallel import thread_count
from fastenkf.compat.checks import check_members, read_finite
from fastenkf.compat.dapper.domains import Domains, RememberedDomains, Taperer
from fastenkf.compat.dapper.finite_size import local_inflations
from fastenkf.compat.dapper.noise import observation_space, obstacle
from fastenkf.methods.denkf import HALF_GAIN
from fastenkf.methods.letkf import KALMAN
from fastenkf.methods.transform.local import update_sites
from fastenkf.methods.transform.weights import global_weights

_domains = RememberedDomains()
# DAPPER resets the warning filters around its experiments, so they cannot do the counting.
_announced: set[str] = set()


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
        "PertObs", "Sqrt" or "DEnKF". The perturbations are DAPPER's own draws. The "Serial"
        updates run DAPPER's code.
    stats, ko
        Where to record `trHK`, and the number of the observation time.

    Examples
    --------
    >>> from dapper.mods import GaussRV
    >>> E = np.array([[-1.0], [0.0], [1.0]])
    >>> EnKF_analysis(E, E, GaussRV(C=1, M=1), np.array([2.0]), "Sqrt").round(2).ravel()
    array([0.29, 1.  , 1.71])
    """
    kind = _kind_of_update(upd_a)
    forecast = read_ensemble(E)
    if not np.size(y):
        return forecast.copy()
    if falls_back("the serial EnKF" if kind == "Serial" else obstacle(hnoise.C)):
        return theirs.EnKF_analysis(E, Eo, hnoise, y, upd_a, stats, ko)
    errors = -mean0(hnoise.sample(len(forecast))) if kind == "PertObs" else None
    space = observation_space(len(forecast), Eo, hnoise.C, y, errors)
    weights = global_weights(HALF_GAIN if kind == "DEnKF" else KALMAN, space, [len(space)])
    analysis = np.empty_like(forecast)
    weights.apply(forecast, analysis)
    if stats is not None and weights.dfs is not None:
        stats.write({"trHK": weights.dfs[0] / len(space)}, None, ko, "a")
    return analysis


def local_analyses(
    E: Array, Eo: Array, R: CovMat, y: Array, state_batches: Sequence[Any], obs_taperer: Taperer,
    mp: Any = map, xN: float | None = None, g: int = 0,
) -> tuple[Array, dict[str, float]]:  # fmt: skip
    """The LETKF analysis, written to `E`. Returns `E` and `{"ad_inf": the rms inflation}`.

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
        Anything but the built-in `map` spreads the work over threads.
    xN, g
        With `xN`, each batch is inflated as by `EnKF_N`.

    Examples
    --------
    >>> from dapper.tools.matrices import CovMat
    >>> E = np.array([[-1.0, -1.0], [0.0, 0.0], [1.0, 1.0]])
    >>> def taperer(batch):
    ...     return ([0], [1.0]) if batch == [0] else ([], [])
    >>> E, stats = local_analyses(E, E[:, :1], CovMat(1.0), np.array([2.0]), [[0], [1]], taperer)
    >>> E.mean(axis=0).round(2)
    array([1., 0.])
    """
    if not isinstance(E, np.ndarray) or E.dtype.kind != "f" or not E.flags.writeable:
        raise InputError("E must be a writable array of floats, since it is overwritten")
    members = read_ensemble(E)
    if np.size(y) and isinstance(R, CovMat) and falls_back(obstacle(R)):
        return theirs.local_analyses(E, Eo, R, y, state_batches, obs_taperer, mp, xN, g)
    domains = _domains.read(state_batches, obs_taperer, (members.shape[1], np.size(y)))
    threads = 1 if mp is map else thread_count(None)
    inflation = update_domains(members, Eo, R, y, domains, threads, xN, g)
    if members is not E:
        E[...] = members
    return E, {"ad_inf": inflation}


def update_domains(
    members: Array, Eo: Array, R: CovMat, y: Array, domains: Domains, threads: int,
    xN: float | None, g: int,
) -> float:  # fmt: skip
    """The LETKF analysis in place. Returns the root mean square of the domains' inflations."""
    if not len(domains.indices):
        return 1.0
    space = observation_space(len(members), Eo, R, y)
    if (members.shape[1], len(space)) != domains.shape:
        raise InputError(
            f"E and y have {members.shape[1]} and {len(space)} values, "
            f"but the model and its observations have {domains.shape}"
        )
    points, starts = domains.points, domains.point_starts
    if xN is None:
        update_sites(KALMAN, space, domains.reach, [members], points, starts, threads=threads)
        return 1.0
    # To inflate by λ first is to weigh the observations by λ², and inflate afterwards.
    inflations = local_inflations(space, domains, xN, g, threads)
    reach = domains.weighted_reach(inflations**2)
    update_sites(KALMAN, space, reach, [members], points, starts, threads=threads)
    growth = np.zeros(members.shape[1])
    growth[points] = np.repeat(inflations - 1, np.diff(starts))
    members += growth * (members - members.mean(axis=0))
    return math.sqrt(np.mean(inflations**2))


def falls_back(setting: str | None) -> bool:
    """Whether there is a `setting` that only DAPPER's own code serves. Warns once of each."""
    if setting and setting not in _announced:
        _announced.add(setting)
        message = f"fastenkf does not accelerate {setting}, so DAPPER's own code runs"
        warnings.warn(message, stacklevel=3)
    return bool(setting)


def read_ensemble(E: Array) -> Array:
    members = read_finite("E", E, None, None, dtype=None)
    check_members("E", len(members))
    return members


def _kind_of_update(upd_a: str) -> str:
    """DAPPER looks for a word in `upd_a`. Its forms of "Sqrt" differ only in their rounding."""
    kinds = "PertObs", "Sqrt", "Serial", "DEnKF"
    for kind in kinds if isinstance(upd_a, str) else ():
        if kind in upd_a:
            return kind
    raise InputError(f"upd_a must name one of {', '.join(kinds)}, not {upd_a!r}", argument="upd_a")
