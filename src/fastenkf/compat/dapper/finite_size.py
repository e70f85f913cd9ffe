"""The inflation of the finite-size filter, the EnKF-N (Bocquet 2011; Bocquet et al. 2015).

It is written in the eigenvalues c of SᵀS and the components b of Sᵀδ along its eigenvectors.
The searches start and stop where DAPPER's do, since its results depend on that.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from fastenkf._kernels.adaptive import subset_spectra
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_number, check_positive
from fastenkf._support.parallel import map_ranges
from fastenkf.compat.dapper.domains import Domains
from fastenkf.methods.transform.modes import Factors, decompose
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.weights import Weights

_LEAST_SLOPE, _LEAST_STEP, _MOST_STEPS = 1e-7, 1e-4, 100
_DOMAINS_PER_TASK = 256


def global_update(
    space: ObservationSpace, xN: float, g: int, *, dual: bool, hessian: bool
) -> tuple[Weights, float, float]:
    """The EnKF-N's update, its inflation, and the trace of HK as DAPPER reports it."""
    members = space.deviations.shape[1]
    vectors, c, b = decompose(space.deviations, space.innovations)
    b = b[:, 0]
    epsilon, zeta = _hyperprior(c, members, xN, g)
    if dual:
        inflation = float(_dual(c[None], b[None] ** 2, members, xN, g)[0])
    else:
        inflation = _primal(c, b, members, epsilon, zeta)
    precision = 1 + inflation**2 * c
    mean = inflation * b / precision
    if hessian:
        curvature = np.diag(precision) - 2 * np.outer(mean, mean) / (epsilon + mean @ mean)
        values, turn = np.linalg.eigh(curvature)
        if values[0] <= 0:
            raise InputError(
                "the EnKF-N's Hessian is not positive; use Hess=False", argument="Hess"
            )
        change = (turn * (values**-0.5 - 1)) @ turn.T @ vectors.T
    else:
        change = (precision**-0.5 - 1)[:, None] * vectors.T
    identity = np.eye(members)
    whole = inflation * (identity + vectors @ (change + mean[:, None])) - identity
    return Weights.of(Factors(whole, identity)), inflation, float(np.sum(c / precision))


def local_inflations(
    space: ObservationSpace, domains: Domains, xN: float, g: int, threads: int
) -> Array:
    """Each domain's inflation, from its observations without their taper."""
    count, members = len(domains.starts) - 1, space.deviations.shape[1]
    c, squares = np.empty((2, count, members))
    task = partial(
        subset_spectra, space.deviations, space.innovations[:, 0], domains.starts, domains.indices,
        c, squares,
    )  # fmt: skip
    map_ranges(task, count, _DOMAINS_PER_TASK, threads)
    inflations, reached = np.ones(count), np.diff(domains.starts) > 0
    inflations[reached] = np.abs(_dual(c[reached], squares[reached], members, xN, g))
    return inflations


def _hyperprior(c: Array, members: int, xN: float, g: int) -> tuple[Any, Any]:
    """ε and ζ of the prior's term ε/λ² + ζ·ln λ² in the cost of the inflation λ.

    Its mode moves to 1 as the observations lose their weight, and `xN` sharpens it.
    """
    if members + check_number("g", g) <= 0:
        raise InputError(f"g must be above −N, not {g}", argument="g")
    epsilon, zeta = (members + 1) / members, (members + g) / (members - 1)
    prior_share = 1 - np.sum(c / (1 + c), axis=-1) / members
    correction = (epsilon / zeta) ** (prior_share / 2)
    return check_positive("xN", xN) * epsilon / correction, xN * zeta * correction


def _dual(c: Array, squares: Array, members: int, xN: float, g: int) -> Array:
    """Newton's method on the cost of λ, for a stack of problems `(problems, modes)`."""
    epsilon, zeta = _hyperprior(c, members, xN, g)
    found = np.ones(len(c))
    active, inflation, step = np.arange(len(c)), found.copy(), np.full(len(c), np.inf)
    for _ in range(_MOST_STEPS):
        square = inflation**2
        gain = 1 / (1 + square[:, None] * c)
        terms = squares * gain * gain
        slope = 2 * (zeta - epsilon / square - square * terms.sum(axis=1)) / inflation
        curvature = 8 * square * np.einsum("ij,ij,ij->i", terms, c, gain)
        curvature += (6 * epsilon / square - 2 * zeta) / square
        going = ~((np.abs(slope) <= _LEAST_SLOPE) | (np.abs(step) <= _LEAST_STEP))
        if not going.any():
            break
        step = slope / curvature
        if not going.all():
            active, inflation, step, c, squares, epsilon, zeta = (
                one[going] for one in (active, inflation, step, c, squares, epsilon, zeta)
            )
        found[active] = inflation = inflation - step
    if not np.isfinite(found).all():
        raise InputError("the search for the EnKF-N's inflation diverged", argument="xN")
    return found


def _primal(c: Array, b: Array, members: int, epsilon: float, zeta: float) -> float:
    """The fixed point of the weights w = b/(c + 1/λ²) and λ² = (ε + w·w)/ζ."""
    weights, square = np.zeros_like(b), epsilon / zeta
    for _ in range(_MOST_STEPS):
        curvature = c + 1 / square
        slope = curvature * weights - b
        if (members - 1) * math.sqrt(slope @ slope) <= _LEAST_SLOPE:
            break
        step = slope / curvature
        weights -= step
        square = (epsilon + weights @ weights) / zeta
        if math.sqrt(step @ step) <= _LEAST_STEP:
            break
    return math.sqrt(square)
