"""The π-algorithm's matrix G = (I + Π)⁻¹ where it is not a function of a symmetric matrix."""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from fastenkf._kernels import transform as kernels
from fastenkf._support.arrays import Array
from fastenkf.methods.transform.modes import SAFE_TRACE, Factors, decompose, singular_values
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme

_FIXED_POINT_TOLERANCE = 1e-12
_MOST_FIXED_POINT_STEPS = 5000


@dataclass(frozen=True)
class NonSymmetric(Scheme):
    """D = A·g(C)ᵀ with C = SᵀS̃; the symmetric C stands in where g(C) is not real."""

    is_direct: ClassVar[bool] = False

    def factors(self, space: ObservationSpace, counts: Counter[str]) -> Factors:
        assert space.perturbed is not None
        s, innovations, perturbed = _stacked(space.deviations, space.innovations, space.perturbed)
        low_rank = s.shape[1] < s.shape[2]
        if np.einsum("kpn,kpn->k", s, s).max() > SAFE_TRACE:
            # Sharp observations that repeat each other would cancel; independent ones do not.
            basis, singular, directions = singular_values(s)
            s, low_rank = singular[..., None] * directions, True
            innovations, perturbed = _t(basis) @ innovations, _t(basis) @ perturbed
        per_member = innovations.shape[-1] > 1
        if low_rank:
            # The low-rank form: g(C) = I − Sᵀ g(S̃Sᵀ)² S̃, and g(C) Sᵀ = Sᵀ g(S̃Sᵀ).
            g, real = _g(perturbed @ _t(s))
            left, right = -_t(g @ g @ perturbed), s
            if per_member:
                left, right = (_t(s) + left @ (s @ _t(s))) @ g, innovations
        else:
            g, real = _g(_t(s) @ perturbed)
            left, right = _in_ensemble_space(_t(g), s, innovations)
        counts.update(solves=len(s), no_real_root=int(np.count_nonzero(~real)))
        if not real.all():
            right = right.copy()
            left[~real], right[~real] = self.in_modes(decompose(s[~real], innovations[~real]))
        return _unstacked(left, right, space)


@dataclass(frozen=True)
class FixedPoint(Scheme):
    """Iterates Π ← GᵀC and G ← (I + Π)⁻¹ from G = I; the direct solution is the fallback."""

    is_direct: ClassVar[bool] = False

    def factors(self, space: ObservationSpace, counts: Counter[str]) -> Factors:
        other = space.deviations if space.perturbed is None else space.perturbed
        s, innovations, perturbed = _stacked(space.deviations, space.innovations, other)
        g, converged = _iterate(_t(s) @ perturbed, counts)
        left, right = _in_ensemble_space(g, s, innovations)
        failed = ~converged
        counts.update(solves=len(s), not_converged=int(np.count_nonzero(failed)))
        if failed.any():
            warnings.warn(
                "the fixed-point solver did not converge, and the direct one took its place; "
                "diagnostics.solver says how often",
                RuntimeWarning,
                stacklevel=1,
            )
            found: Counter[str] = Counter()
            rest = ObservationSpace(s[failed], innovations[failed], perturbed[failed])
            kind = Scheme if space.perturbed is None else NonSymmetric
            direct = kind(self.gain, self.transform, self.fractions).factors(rest, found)
            left[failed], right[failed] = np.eye(s.shape[-1]), direct.left @ direct.right
            counts.update({name: count for name, count in found.items() if name != "solves"})
        return _unstacked(left, right, space)


def _in_ensemble_space(transform: Array, s: Array, innovations: Array) -> Factors:
    """The update for D = A·`transform`, with the gain D(HD)ᵀR⁻¹/(N−1)."""
    gain = _t(transform) @ (_t(s) @ innovations)
    if innovations.shape[-1] > 1:
        return Factors(transform, gain)
    identity = np.broadcast_to(np.eye(s.shape[-1]), transform.shape)
    return Factors(transform - identity + transform @ gain, identity.copy())


def _g(c: Array) -> tuple[Array, Array]:
    """(½ + √(C + ¼))⁻¹ for a stack of matrices, and which of them have a real principal root."""
    g, outcome = np.zeros_like(c), np.empty(len(c), np.uint8)
    kernels.pi_transform(c, g, outcome)
    identity = np.eye(c.shape[-1])
    for k in np.flatnonzero(outcome == kernels.UNDECIDED):
        # In the real Schur form a real eigenvalue is a 1 × 1 block, whatever the rounding.
        blocks, basis = scipy.linalg.schur(c[k] + identity / 4)
        coupled = np.append(blocks.diagonal(-1) != 0, False)
        if (blocks.diagonal()[~(coupled | np.roll(coupled, 1))] > 0).all():
            root = np.real(scipy.linalg.sqrtm(blocks))
            g[k] = basis @ np.linalg.solve(root + identity / 2, basis.T)
            outcome[k] = kernels.FOUND
    return g, outcome == kernels.FOUND


def _iterate(c: Array, counts: Counter[str]) -> tuple[Array, Array]:
    identity = np.eye(c.shape[-1])
    g, converged = np.broadcast_to(identity, c.shape).copy(), np.zeros(len(c), bool)
    # For a symmetric C, the iteration takes about 28 steps per unit of √‖C‖.
    norms = np.linalg.norm(c, axis=(1, 2))
    allowed = np.minimum(100 + 40 * np.sqrt(norms), _MOST_FIXED_POINT_STEPS)
    active, steps = np.arange(len(c)), 0
    while len(active):
        steps += 1
        counts["iterations"] += len(active)
        try:
            new = np.linalg.inv(identity + _t(g[active]) @ c[active])
        except np.linalg.LinAlgError:
            break
        change = np.abs(new - g[active]).max(axis=(1, 2))
        g[active], converged[active] = new, change <= _FIXED_POINT_TOLERANCE
        active = active[(change > _FIXED_POINT_TOLERANCE) & (steps < allowed[active])]
    return g, converged


def _t(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _stacked(*arrays: Array) -> list[Array]:
    return [array if array.ndim == 3 else array[None] for array in arrays]


def _unstacked(left: Array, right: Array, space: ObservationSpace) -> Factors:
    return Factors(left, right) if space.deviations.ndim == 3 else Factors(left[0], right[0])
