"""All that a transform filter needs to know of the observations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fastenkf._kernels.transform import standardise
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_dense
from fastenkf.methods.problem import Observed, Problem


@dataclass(eq=False)
class ObservationSpace:
    """One row per observation, divided by its standard deviation and by √(N−1)."""

    deviations: Array  # S, (p, N)
    innovations: Array  # (p, 1) for a square-root update; (p, N), one per member, otherwise
    perturbed: Array | None = None  # S̃, (p, N), where C = SᵀS̃ is not symmetric
    rotation: Array | None = None  # (N, N)
    # The errors' correlations, and each observation's row in them. Uncorrelated observations
    # share the last row, which is zero.
    correlations: Array | None = None
    correlation_rows: Array | None = None

    @classmethod
    def of(
        cls, predicted: Array, values: Array, variance: Array | float, errors: Array | None = None
    ) -> ObservationSpace:
        """From `(N, p)` predictions; with `errors` `(N, p)`, for a perturbed update."""
        members, count = predicted.shape
        deviations = np.empty((count, members))
        innovations = np.empty((count, 1 if errors is None else members))
        if standardise(
            np.ascontiguousarray(predicted, np.float64),
            None if errors is None else np.ascontiguousarray(errors, np.float64),
            np.ascontiguousarray(values, np.float64),
            np.asarray(variance, np.float64).reshape(-1),
            deviations,
            innovations,
        ):
            raise InputError(
                "the observation errors are too small beside the spread and the innovations: "
                "their squared ratio overflows"
            )
        return cls(deviations, innovations)

    def __len__(self) -> int:
        return len(self.deviations)

    def take(self, index: Array, weights: Array | None = None) -> ObservationSpace:
        """Some observations, with their inverse variances multiplied by `weights`.

        An `index` of shape `(sites, p)` gives a stack of problems, for `whitened` and the solvers.
        """

        def pick(rows: Array | None) -> Array | None:
            return None if rows is None else rows.take(index, axis=0)

        part = ObservationSpace(
            self.deviations.take(index, axis=0), self.innovations.take(index, axis=0),
            pick(self.perturbed), self.rotation, self.correlations,
            pick(self.correlation_rows),
        )  # fmt: skip
        if weights is not None:
            roots = np.sqrt(weights)[..., None]
            for rows in part._matrices():
                rows *= roots
            if part.correlation_rows is not None:
                part.correlation_rows[weights == 0] = -1
        return part

    def compact(self) -> ObservationSpace:
        """Without the correlations of observations that `take` has left out."""
        if self.correlations is None or self.correlation_rows is None:
            return self
        used, rows = np.unique(self.correlation_rows % len(self.correlations), return_inverse=True)
        used = np.union1d(used, [len(self.correlations) - 1])
        rows[self.correlation_rows < 0] = -1
        correlations = self.correlations[np.ix_(used, used)]
        return replace(self, correlations=correlations, correlation_rows=rows)

    def whitened(self) -> ObservationSpace:
        """The equivalent problem with uncorrelated errors."""
        if self.correlations is None or self.correlation_rows is None:
            return self
        stacked_axes = tuple(range(self.correlation_rows.ndim - 1))
        touched = np.flatnonzero((self.correlation_rows >= 0).any(axis=stacked_axes))
        rows = self.correlation_rows[..., touched]
        blocks = self.correlations[rows[..., :, None], rows[..., None, :]]
        blocks[..., range(len(touched)), range(len(touched))] = 1.0
        joined = np.concatenate(self._matrices(), axis=-1)
        for at in np.ndindex(blocks.shape[:-2]) if len(touched) else ():
            factor = scipy.linalg.cholesky(
                blocks[at].T, lower=True, overwrite_a=True, check_finite=False
            )
            joined[at][touched] = scipy.linalg.solve_triangular(
                factor, joined[at][touched], lower=True, check_finite=False
            )
        ends = np.cumsum([rows.shape[-1] for rows in self._matrices()])
        deviations, innovations, *perturbed = np.split(joined, ends[:-1], axis=-1)
        return replace(
            self, deviations=deviations, innovations=innovations,
            perturbed=perturbed[0] if perturbed else None, correlations=None, correlation_rows=None,
        )  # fmt: skip

    def _matrices(self) -> list[Array]:
        all_three = [self.deviations, self.innovations, self.perturbed]
        return [rows for rows in all_three if rows is not None]


def prepare(problem: Problem, *, perturb: bool = False, rotate: bool = False) -> ObservationSpace:
    """The observation space of all sets together, with all the random draws of the analysis."""
    sets, members, rng = problem.observations, problem.members, problem.rng
    errors = join([one.draw_errors(members, rng, center=True) for one in sets]) if perturb else None
    space = observe(sets, join([one.predicted() for one in sets]), errors=errors)
    if rotate:
        space.rotation = random_rotation(members, rng)
    return space


def observe(
    sets: Sequence[Observed], predicted: Array, *,
    values: Array | None = None, errors: Array | None = None,
) -> ObservationSpace:  # fmt: skip
    """The space of `predicted` `(count, p)` under the sets' errors, and by default their values."""
    values = join([one.values for one in sets]) if values is None else values
    space = ObservationSpace.of(predicted, values, join([one.variance for one in sets]), errors)
    full = [one.cov for one in sets if one.cov is not None]
    if full:
        size, start = sum(map(len, full)), 0
        require_dense("the observation error covariance", size)
        space.correlations = np.zeros((size + 1, size + 1))
        for cov in full:
            own, root = slice(start, start := start + len(cov)), np.sqrt(cov.diagonal())
            np.divide(cov, root, out=space.correlations[own, own])
            space.correlations[own, own] /= root[:, None]
        correlated = join([np.full(len(one.values), one.cov is not None) for one in sets])
        space.correlation_rows = np.where(correlated, np.cumsum(correlated) - 1, -1)
    return space


def join(arrays: Sequence[Array], axis: int = -1) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)


def random_rotation(members: int, rng: np.random.Generator) -> Array:
    """A uniformly drawn orthogonal matrix that maps the vector of ones to itself."""
    q, r = np.linalg.qr(rng.standard_normal((members - 1, members - 1)))
    turn = np.eye(members)
    turn[1:, 1:] = q * np.copysign(1.0, r.diagonal())
    # This reflection swaps the first unit vector and the direction of the ones.
    normal = np.full(members, 1 / math.sqrt(members))
    normal[0] -= 1
    mirror = np.eye(members) - np.outer(normal, normal / -normal[0])
    return mirror @ turn @ mirror
