"""The two scalar functions of C = SᵀS in which the transform filters differ.

The mean gains A·m(C)·Sᵀδ and the deviations become A·t(C). The local kernel takes m and t in
partial fractions, from the elliptic quadrature of Hale, Higham and Trefethen (2008).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ellipj, ellipkm1

from fastenkf._kernels.local import Rules
from fastenkf._support.arrays import Array
from fastenkf.methods.transform.modes import Factors, Modes, decompose
from fastenkf.methods.transform.observation_space import ObservationSpace

# Beyond this, the kernel leaves a site to the singular values of S.
_LARGEST_EIGENVALUE = 2.0**34
_TOLERANCE = 1e-13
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

    @property
    def rules(self) -> Rules:
        return _rules(self)

    def factors(self, space: ObservationSpace, counts: Counter[str]) -> Factors:
        """The update for a whitened problem, or for a stack of them."""
        return self.in_modes(decompose(space.deviations, space.innovations))

    def in_modes(self, modes: Modes) -> Factors:
        eigenvalues = modes.eigenvalues[..., None]
        right = self.gain(eigenvalues) * modes.innovations
        if right.shape[-1] == 1:
            right = right + (self.transform(eigenvalues) - 1) * modes.vectors.swapaxes(-1, -2)
        return Factors(modes.vectors, right)

    def approximations(self) -> Iterator[tuple[float, Fractions]]:
        """For rising bounds on c, the shortest fractions that meet the tolerance up to there."""
        bound, nodes = 0.25, 1
        while bound <= _LARGEST_EIGENVALUE:
            while self._error(self.fractions(bound, nodes), bound) > _TOLERANCE:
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
def _rules(scheme: Scheme) -> Rules:
    return Rules(
        (bound, one.constant, np.array([*one, -one.transform / one.shifts]))
        for bound, one in scheme.approximations()
    )


def _inverse_root_nodes(largest: float, nodes: int) -> tuple[Array, Array]:
    """Shifts s and weights w with 1/√x ≈ Σ w/(x + s) for x in [1, `largest`]."""
    parameter = 1 - 1 / largest
    largest = 1 / (1 - parameter)
    quarter_period = ellipkm1(1 - parameter)
    u = (np.arange(nodes) + 0.5) * (quarter_period / nodes)
    # The functions lose accuracy near the quarter period; those nodes mirror the first ones.
    sn, cn, _, _ = ellipj(np.minimum(u, quarter_period - u), parameter)
    shifts = (sn / cn) ** 2
    weights = 2 * quarter_period / (np.pi * nodes) * np.sqrt(cn**2 + sn**2 / largest) / cn**2
    mirrored = u > quarter_period / 2
    return (
        np.where(mirrored, largest / shifts, shifts),
        np.where(mirrored, weights * np.sqrt(largest) / shifts, weights),
    )


def _kalman_gain(c: Array) -> Array:
    return 1 / (1 + c)


def _kalman_transform(c: Array) -> Array:
    return 1 / np.sqrt(1 + c)


def _kalman_fractions(bound: float, nodes: int) -> Fractions:
    shifts, weights = _inverse_root_nodes(1 + bound, nodes)
    return Fractions(np.append(1.0, 1 + shifts), np.eye(1, nodes + 1)[0], np.append(0.0, weights))


def _half_gain_transform(c: Array) -> Array:
    return 1 - c / (2 * (1 + c))


def _half_gain_fractions(bound: float, nodes: int) -> Fractions:
    return Fractions(np.ones(1), np.ones(1), np.full(1, 0.5))


def _pi_transform(c: Array) -> Array:
    return 1 / (0.5 + np.sqrt(c + 0.25))


def _pi_gain(c: Array) -> Array:
    return _pi_transform(c) ** 2


def _pi_fractions(bound: float, nodes: int) -> Fractions:
    """m is a second divided difference of √x at x = 1 + 4c, and t = 1 − c·m."""
    shifts, weights = _inverse_root_nodes(1 + 4 * bound, nodes)
    gain, poles = 2 * weights * shifts / (1 + shifts) ** 2, (1 + shifts) / 4
    return Fractions(poles, gain, gain * poles)


KALMAN = Scheme(_kalman_gain, _kalman_transform, _kalman_fractions)
HALF_GAIN = Scheme(_kalman_gain, _half_gain_transform, _half_gain_fractions)
PI = Scheme(_pi_gain, _pi_transform, _pi_fractions)
