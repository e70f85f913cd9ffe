"""One step of ES-MDA: all that it needs to know of the observations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fastenkf._support.arrays import Array
from fastenkf.methods.letkf import KALMAN
from fastenkf.methods.transform.modes import Modes, decompose
from fastenkf.methods.transform.weights import Weights


@dataclass(eq=False)
class Step:
    """A row a of parameter deviations gains a (I + SᵀS)⁻¹ SᵀΔ, in the leading modes of S.

    S and Δ are the responses' deviations and the members' innovations, times `scale` · L⁻¹.
    """

    deviations: Array  # S, (p, N)
    innovations: Array  # Δ, (p, N)
    root: Array  # L: standard deviations (p,), or the lower Cholesky factor of correlated errors
    scale: float  # 1/√(α(N − 1))
    truncation: float

    @property
    def count(self) -> int:
        return self.deviations.shape[0]

    @property
    def members(self) -> int:
        return self.deviations.shape[1]

    @property
    def is_correlated(self) -> bool:
        return self.root.ndim == 2

    @cached_property
    def modes(self) -> Modes:
        return leading_modes(self.deviations, self.innovations, self.truncation)

    @cached_property
    def weights(self) -> Weights:
        return Weights.of(KALMAN.in_modes(self.modes))

    @cached_property
    def gain(self) -> Array:
        """`(p, N)`: the Kalman gain of the row a is `gain` · a."""
        vectors, eigenvalues, _ = self.modes
        rows = (self.deviations @ vectors) @ (vectors * (self.scale / (1 + eigenvalues))).T
        if self.is_correlated:
            return np.ascontiguousarray(linalg.solve_triangular(self.root, rows, "T", lower=True))
        rows /= self.root[:, None]
        return rows

    @cached_property
    def misfits(self) -> Array:
        """`(p, N)`: the perturbed observations less the responses."""
        return colour(self.root / self.scale, self.innovations)

    @cached_property
    def separate(self) -> tuple[Array, Array]:
        """S and Δ with each row a multiple of its own observation's, unmixed by L⁻¹."""
        if self.is_correlated:
            return self.root @ self.deviations, self.root @ self.innovations
        return self.deviations, self.innovations

    @cached_property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def inverse_root(self) -> Array:
        return whiten(self.root, np.eye(self.count))

    @cached_property
    def products(self) -> tuple[Array, Array]:
        """SᵀS and SᵀΔ."""
        return self.deviations.T @ self.deviations, self.deviations.T @ self.innovations


def colour(root: Array, rows: Array) -> Array:
    """L · `rows`."""
    return root @ rows if root.ndim == 2 else root[:, None] * rows


def whiten(root: Array, rows: Array, scale: float = 1.0) -> Array:
    """`scale` · L⁻¹ · `rows`. May overwrite `rows`."""
    if root.ndim == 2:
        white = linalg.solve_triangular(root, rows, lower=True, check_finite=False)
        return np.multiply(white, scale, order="C")
    rows *= (scale / root)[:, None]
    return rows


def leading_modes(deviations: Array, innovations: Array, share: float) -> Modes:
    """The fewest leading modes whose singular values make up `share` of the sum."""
    modes = decompose(deviations, innovations)
    if share == 1:
        return modes
    order = np.argsort(-modes.eigenvalues)
    sums = np.cumsum(np.sqrt(modes.eigenvalues[order]))
    kept = order[: np.searchsorted(sums, share * sums[-1]) + 1]
    return Modes(modes.vectors[:, kept], modes.eigenvalues[kept], modes.innovations[kept])
