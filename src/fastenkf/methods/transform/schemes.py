"""The two scalar functions of C = SᵀS in which the transform filters differ.

The mean gains A·m(C)·Sᵀδ and the deviations become A·t(C). The local kernel takes m and t in
partial fractions, from the elliptic quadrature of Hale, Higham and Trefethen (2008).
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastenkf._kernels.local import Rules
from fastenkf._support.arrays import Array
from fastenkf.methods.transform.modes import Factors, Modes, decompose
from fastenkf.methods.transform.observation_space import ObservationSpace

# By the type of a solve: the largest eigenvalue that the kernel takes.
_LARGEST_EIGENVALUE = {np.float64: 2.0**34, np.float32: 2.0**10}
_TOLERANCE = 1e-13
_TOLERANCE_OF_ROUNDED_WEIGHTS = 1e-8
_TOLERANCE_IN_SINGLE = 1e-6
_MOST_NODES = 100


class Fractions(NamedTuple):
    """m(c) ≈ Σ gain/(c + shifts) and t(c) ≈ constant + Σ transform/(c + shifts), with t(0) = 1."""

    shifts: Array
    gain: Array
    transform: Array

    @property
    def constant(self) -> float:
        return float(1 - np.sum(self.transform / self.shifts))


@dataclass(frozen=True)
class Scheme:
    gain: Callable[[Array], Array]  # m
    transform: Callable[[Array], Array]  # t
    fractions: Callable[[float, int], Fractions]  # from the largest eigenvalue and a node count

    # Whether the update is m and t of a symmetric C. Other schemes override `factors`.
    is_direct: ClassVar[bool] = True

    def rules(self, solved_in: Any, kept_in: Any) -> Rules:
        """The kernel's fractions, no more exact than the types of the solve and of its result."""
        tolerance = _TOLERANCE if kept_in is np.float64 else _TOLERANCE_OF_ROUNDED_WEIGHTS
        return _rules(
            self, solved_in, tolerance if solved_in is np.float64 else _TOLERANCE_IN_SINGLE
        )

    def factors(self, space: ObservationSpace, counts: Counter[str]) -> Factors:
        """The update for a whitened problem, or for a stack of them."""
        return self.in_modes(decompose(space.deviations, space.innovations))

    def in_modes(self, modes: Modes) -> Factors:
        eigenvalues = modes.eigenvalues[..., None]
        right = self.gain(eigenvalues) * modes.innovations
        if right.shape[-1] == 1:
            right = right + (self.transform(eigenvalues) - 1) * modes.vectors.swapaxes(-1, -2)
        return Factors(modes.vectors, right)

    def approximations(
        self, largest: float = _LARGEST_EIGENVALUE[np.float64], tolerance: float = _TOLERANCE
    ) -> Iterator[tuple[float, Fractions]]:
        """For rising bounds on c, the shortest fractions that meet the tolerance up to there."""
        bound, nodes = 0.25, 1
        while bound <= largest:
            while self._error(self.fractions(bound, nodes), bound) > tolerance:
                nodes += 1
                if nodes > _MOST_NODES:
                    raise ArithmeticError(f"no quadrature is accurate up to eigenvalue {bound:g}")
            yield bound, self.fractions(bound, nodes)
            bound *= 2 if bound < 256 else 4

    def _error(self, fractions: Fractions, bound: float) -> float:
        """Relative in m and absolute in t. It is largest at the ends, or level throughout."""
        c = np.expm1(np.linspace(0, np.log1p(bound), 200))
        poles = 1 / (c[:, None] + fractions.shifts)
        in_gain = poles @ fractions.gain / self.gain(c) - 1
        in_transform = fractions.constant + poles @ fractions.transform - self.transform(c)
        return float(max(np.abs(in_gain).max(), np.abs(in_transform).max()))


@cache
def _rules(scheme: Scheme, dtype: Any, tolerance: float) -> Rules:
    return Rules(
        (bound, one.constant, np.array([*one, -one.transform / one.shifts], dtype))
        for bound, one in scheme.approximations(_LARGEST_EIGENVALUE[dtype], tolerance)
    )


def _jacobi(quarters: Array, complement: float) -> tuple[float, Array, Array]:
    """K, and sn and cn at `quarters`·K, for a complementary modulus; by Gauss's mean.

    Importing SciPy's functions would add 5 to 10% to a job of the command.
    """
    a, b = 1.0, complement
    means = [(a, b)]
    while a - b > 1e-15 * a:
        a, b = (a + b) / 2, math.sqrt(a * b)
        means.append((a, b))
    # Gauss's transformation, undone step by step. All terms are positive, so no accuracy is lost.
    cotangent, dn, later = a / np.tan(quarters * (math.pi / 2)), np.ones_like(quarters), a
    for arithmetic, geometric in reversed(means):
        square = cotangent**2 / later
        cotangent, dn = cotangent * dn, (geometric + square) / (arithmetic + square)
        later = arithmetic
    sn = 1 / np.sqrt(1 + cotangent**2)
    return math.pi / (2 * a), sn, cotangent * sn


def _inverse_root_nodes(largest: float, nodes: int) -> tuple[Array, Array]:
    """Shifts s and weights w with 1/√x ≈ Σ w/(x + s) for x in [1, `largest`]."""
    u = (np.arange(nodes) + 0.5) / nodes
    # The functions lose accuracy near the quarter period; those nodes mirror the first ones.
    quarter_period, sn, cn = _jacobi(np.minimum(u, 1 - u), largest**-0.5)
    shifts = (sn / cn) ** 2
    weights = 2 * quarter_period / (np.pi * nodes) * np.sqrt(cn**2 + sn**2 / largest) / cn**2
    mirrored = u > 0.5
    return (
        np.where(mirrored, largest / shifts, shifts),
        np.where(mirrored, weights * np.sqrt(largest) / shifts, weights),
    )


def inverse_root_fractions(bound: float, nodes: int) -> Fractions:
    """For m = 1/(1 + c) and t = 1/√(1 + c)."""
    shifts, weights = _inverse_root_nodes(1 + bound, nodes)
    return Fractions(np.append(1.0, 1 + shifts), np.eye(1, nodes + 1)[0], np.append(0.0, weights))


@dataclass(frozen=True)
class OnePole:
    """For m = 1/(1 + c) and t = 1 − share·c·m, which need no approximation."""

    share: float

    def __call__(self, bound: float, nodes: int) -> Fractions:
        return Fractions(np.ones(1), np.ones(1), np.full(1, self.share))


def pi_fractions(bound: float, nodes: int) -> Fractions:
    """For the π-algorithm: m is a second divided difference of √x at x = 1 + 4c; t = 1 − c·m."""
    shifts, weights = _inverse_root_nodes(1 + 4 * bound, nodes)
    gain, poles = 2 * weights * shifts / (1 + shifts) ** 2, (1 + shifts) / 4
    return Fractions(poles, gain, gain * poles)
