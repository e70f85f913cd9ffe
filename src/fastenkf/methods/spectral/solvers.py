"""Solves (HPHᵀ + R)wʲ = dʲ: by Cholesky for few observations, else by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from fastenkf._kernels.spectral import advance_solution, turn_direction
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_dense
from fastenkf._support.parallel import map_ranges
from fastenkf.methods.spectral.system import System

# Forming the matrix takes one product per observation; iterating, some 30 per member.
_USUAL_ITERATIONS = 30
_CHEAP_VALUES = 1 << 20
_MOST_DIRECT = 6000
_MOST_ITERATIONS = 5000


def solve(
    system: System, innovations: Array, points: int, tolerance: float, threads: int
) -> tuple[Array, dict[str, int]]:
    """The weights `(members, p)`, and what it took."""
    members, count = innovations.shape
    can_factor = count <= _MOST_DIRECT
    counts = {}
    if not can_factor or (count > _USUAL_ITERATIONS * members and count * points > _CHEAP_VALUES):
        # Give up once the iterations have cost as much as the factorisation would.
        most = max(2 * _USUAL_ITERATIONS, count // members) if can_factor else _MOST_ITERATIONS
        weights, iterations, residual = _iterate(system, innovations, tolerance, most, threads)
        counts["cg_iterations"] = iterations
        if residual <= tolerance:
            return weights, counts
        if not can_factor:
            raise InputError(
                f"conjugate gradients reached a residual of {residual:.1e}, not {tolerance:g}, in "
                f"{most} iterations: the observations are very dense and sharp for this ensemble. "
                "Thin them, raise their std, the smoothing or the tolerance, or use LETKF"
            )
    return _factor(system, innovations, threads), {**counts, "cholesky_size": count}


def _factor(system: System, innovations: Array, threads: int) -> Array:
    require_dense("the observations' covariance", system.size)
    matrix = np.empty((system.size, system.size))

    def fill(start: int, stop: int) -> None:
        matrix[start:stop] = system.apply(np.eye(stop - start, system.size, start))

    map_ranges(fill, system.size, system.batch, threads)
    try:
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    except scipy.linalg.LinAlgError:
        raise InputError(
            "the observation errors vanish beside the ensemble's spread, so that the observations' "
            "covariance is singular in double precision; raise their std"
        ) from None
    return scipy.linalg.cho_solve(factor, innovations.T, check_finite=False).T


def _iterate(
    system: System, innovations: Array, tolerance: float, most: int, threads: int
) -> tuple[Array, int, float]:
    weights = np.zeros(innovations.shape)
    precondition, norm = system.preconditioner(), system.expected_variance() ** -0.5

    def run(start: int, stop: int) -> tuple[int, float]:
        rhs, out = innovations[start:stop], weights[start:stop]
        return conjugate_gradients(system.apply, precondition, rhs, norm, tolerance, most, out)

    iterations, residuals = zip(*map_ranges(run, len(weights), system.batch, threads), strict=True)
    return weights, max(iterations), float(np.max(residuals))


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    norm: Array,
    tolerance: float,
    most: int,
    out: Array,
) -> tuple[int, float]:
    """Solve for each row of `rhs` into the zeroed `out`; return iterations and relative residual.

    That is the largest residual over the root mean square of the right-hand side, both times
    `norm`, so that observations in different units count alike.
    """
    start = np.sqrt(np.mean((rhs * norm) ** 2, axis=1))
    start[start == 0] = np.inf  # such a row is solved already
    residual, direction = rhs.copy(), np.zeros(rhs.shape)
    product, largest = np.zeros((2, len(rhs)))
    iterations, left = 0, 1.0
    while left > tolerance and iterations < most:
        turn_direction(direction, residual, precondition(residual), product)
        advance_solution(direction, residual, out, apply(direction), norm, product, largest)
        iterations, left = iterations + 1, (largest / start).max()
    return iterations, left
