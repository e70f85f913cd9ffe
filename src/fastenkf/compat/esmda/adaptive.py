"""ES-MDA that is localized by the correlations of parameters and responses."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.compat.esmda.batch import Batch
from fastenkf.compat.esmda.correlations import Correlations
from fastenkf.compat.esmda.smoother import BaseESMDA
from fastenkf.compat.esmda.subsets import Subsets

# Equal masks are found among as many as take up this share of the batch's memory.
_SHARE_FOR_MASKS = 0.1


class AdaptiveESMDA(BaseESMDA):
    """ES-MDA in which a parameter sees only the responses that it is correlated with.

    After Vossepoel, Evensen and van Leeuwen (2025). The arguments are those of `ESMDA`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(2, 100))
    >>> smoother = AdaptiveESMDA(np.array([0.01]), np.array([3.0]), alpha=1, seed=1)
    >>> smoother.prepare_assimilation(Y=X[:1])
    >>> (smoother.assimilate_batch(X=X) != X).any(axis=1)
    array([ True, False])
    """

    @staticmethod
    def three_over_sqrt_ensemble_members(
        corr_XY: Array, ensemble_members_per_parameter: Array | int
    ) -> Array:
        """Keep the correlations beyond 3/√members, and so none with 9 members or fewer."""
        threshold = np.minimum(3 / np.sqrt(ensemble_members_per_parameter), 1.0)
        return np.abs(corr_XY) > np.reshape(threshold, (-1, 1))

    def assimilate_batch(
        self,
        *,
        X: ArrayLike,
        missing: ArrayLike | None = None,
        correlation_callback: Callable[..., Array] | str = "three_over_sqrt_ensemble_members",
        overwrite: bool = False,
        n_jobs: int = -1,
    ) -> Array:
        """Update some parameters by the present step.

        Parameters
        ----------
        X, missing, overwrite
            As for `ESMDA`.
        correlation_callback
            From the correlations `(parameters, p)` and the number of members that have each
            parameter, gives booleans of that shape: the pairs to keep.
        n_jobs
            The number of threads, or −1 for all cores.
        """
        step = self._prepared()
        batch = Batch(step, X, missing, overwrite, n_jobs)
        usual = AdaptiveESMDA.three_over_sqrt_ensemble_members
        correlations = _correlations(self, batch, correlation_callback, usual, _check_masks)
        subsets = Subsets(step, batch)

        def choose(first: int, bits: Array, counts: Array, rows: slice) -> None:
            masks, changed = correlations.verdicts(rows)
            at = slice(rows.start - first, rows.stop - first)
            packed = np.packbits(masks, axis=1)
            bits[at, : packed.shape[1]] = packed
            counts[at] = masks.view(np.uint8).sum(axis=1, dtype=np.uint32)
            for k, covariances in changed.items():
                row = np.array([rows.start + k])
                subsets.update_group(row, subsets.whitener(masks[k]), covariances)
                counts[at.start + k] = 0

        width = 8 * math.ceil(step.count / 64)
        tiles = math.ceil(_SHARE_FOR_MASKS * batch.values.nbytes / ((width + 32) * batch.tile))
        for first in range(0, len(batch), length := max(tiles, 8) * batch.tile):
            rows = np.arange(first, min(first + length, len(batch)))
            bits, counts = np.zeros((len(rows), width), np.uint8), np.empty(len(rows), np.int64)
            batch.map_tiles(partial(choose, first, bits, counts), first, first + len(rows))
            subsets.update_by_masks(rows, bits, counts)
        return batch.finish(subsets.analysis)


class TaperedAdaptiveESMDA(BaseESMDA):
    """ES-MDA in which a parameter trusts a response less, the less it is correlated with it.

    After Vossepoel, Evensen and van Leeuwen (2025). The arguments are those of `ESMDA`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(2, 100))
    >>> smoother = TaperedAdaptiveESMDA(np.array([0.5]), np.array([3.0]), alpha=1, seed=1)
    >>> smoother.prepare_assimilation(Y=X[:1])
    >>> smoother.assimilate_batch(X=X).mean(axis=1).round().astype(int)
    array([2, 0])
    """

    @staticmethod
    def exponential_scale(corr_XY: Array, ensemble_members_per_parameter: Array | int) -> Array:
        """Factors on the errors: 8 up to a correlation of 0.3, falling to 1 from 0.65 on."""
        strength = np.abs(corr_XY)
        factors, related = np.full_like(strength, 8), strength > 0.3
        factors[related] = 8 ** np.square(np.maximum(0.65 - strength[related], 0) / 0.35)
        return factors

    def assimilate_batch(
        self,
        *,
        X: ArrayLike,
        missing: ArrayLike | None = None,
        correlation_callback: Callable[..., Array] | str = "exponential_scale",
        overwrite: bool = False,
        n_jobs: int = -1,
    ) -> Array:
        """Update some parameters by the present step.

        Parameters
        ----------
        X, missing, overwrite, n_jobs
            As for `AdaptiveESMDA`.
        correlation_callback
            As there, but it gives factors on the errors' standard deviations. If `covariance` is
            a matrix, they scale both the rows and the columns of its Cholesky factor.
        """
        step = self._prepared()
        batch = Batch(step, X, missing, overwrite, n_jobs)
        usual = TaperedAdaptiveESMDA.exponential_scale
        correlations = _correlations(self, batch, correlation_callback, usual, _check_factors)
        subsets = Subsets(step, batch)

        def update(rows: slice) -> None:
            factors, changed = correlations.verdicts(rows)
            numbers = np.arange(rows.start, rows.stop)
            if self._is_matrix and not step.is_correlated:
                factors = np.square(factors, dtype=np.float64)
            for k, covariances in changed.items():
                subsets.update_group(numbers[k : k + 1], subsets.whitener(factors[k]), covariances)
            if changed:
                numbers, factors = (np.delete(one, list(changed), 0) for one in (numbers, factors))
            if len(numbers):
                subsets.update_by_factors(numbers, factors)

        batch.map_tiles(update)
        return batch.finish(subsets.analysis)


def _correlations(
    smoother: BaseESMDA, batch: Batch, given: Any, usual: Callable[..., Array],
    check: Callable[[Array], Array],
) -> Correlations:  # fmt: skip
    callback = smoother._callback("correlation_callback", given, usual.__name__)
    dtype = np.result_type(batch.values, smoother.observations)
    step = smoother._prepared()
    return Correlations(step, batch, callback, None if callback is usual else check, dtype)


def _check_masks(masks: Array) -> Array:
    if masks.dtype != bool:
        message = f"correlation_callback must give booleans, not {masks.dtype}"
        raise InputError(message, argument="correlation_callback")
    return masks


def _check_factors(factors: Array) -> Array:
    if not (factors.min() > 1e-100 or np.abs(factors).min() > 1e-100):
        message = "correlation_callback must give factors that are neither zero nor NaN"
        raise InputError(message, argument="correlation_callback")
    return factors if factors.dtype.kind == "f" else factors.astype(np.float64)
