"""ES-MDA whose Kalman gain passes through a callback, which usually tapers it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastenkf._support.arrays import Array, as_numbers
from fastenkf._support.errors import InputError
from fastenkf.compat.checks import check_shape
from fastenkf.compat.esmda.batch import Batch
from fastenkf.compat.esmda.gain import Gain
from fastenkf.compat.esmda.smoother import BaseESMDA


class LocalizedESMDA(BaseESMDA):
    """ES-MDA with a localized Kalman gain (Emerick 2016). The arguments are those of `ESMDA`.

    Examples
    --------
    >>> X = np.tile(np.random.default_rng(0).normal(size=100), (3, 1))
    >>> smoother = LocalizedESMDA(np.array([1e-4]), np.array([4.0]), alpha=1, seed=1)
    >>> smoother.prepare_assimilation(Y=X[:1])
    >>> taper = np.array([[1.0], [0.5], [0.0]])
    >>> X = smoother.assimilate_batch(X=X, localization_callback=lambda K: K * taper)
    >>> X.mean(axis=1).round()
    array([4., 2., 0.])
    """

    @staticmethod
    def identity(K: Array) -> Array:
        """Leave the gain as it is."""
        return K

    def assimilate_batch(
        self,
        *,
        X: ArrayLike,
        missing: ArrayLike | None = None,
        localization_callback: Callable[[Array], Array] | str = "identity",
        overwrite: bool = False,
    ) -> Array:
        """Update some parameters by the present step.

        Parameters
        ----------
        X, missing, overwrite
            As for `ESMDA`.
        localization_callback
            From the Kalman gain `(parameters, p)`, gives the localized one. If all that it does
            is `K * taper` or `K *= taper`, the gain is never formed. For that, `K` is an object
            that acts as an array; a callback that fails on it is called again with a true one.
        """
        step = self._prepared()
        callback = self._callback("localization_callback", localization_callback, "identity")
        if callback is LocalizedESMDA.identity:
            return self._update(X, missing, overwrite)
        batch = Batch(step, X, missing, overwrite)
        dtype = np.result_type(batch.values, self.observations)
        try:
            localized = callback(Gain(step, batch, dtype))
        except Exception:
            localized = None
        if localized is None:
            localized = callback(np.asarray(Gain(step, batch, dtype)))
        if isinstance(localized, Gain) and localized.is_untouched:
            return self._update(X, missing, overwrite)
        increments = localized.increments if isinstance(localized, Gain) else None
        if increments is None:
            increments = _product(localized, step.misfits.astype(dtype, copy=False), batch)
        if not np.isfinite([increments.min(initial=0), increments.max(initial=0)]).all():
            row = np.argmin(np.isfinite(increments).all(axis=1))
            message = f"the result of localization_callback is not finite in row {row}"
            raise InputError(message, argument="localization_callback")
        return batch.plus(increments)


def _product(gain: Any, misfits: Array, batch: Batch) -> Array:
    name = "the result of localization_callback"
    gain = gain if sparse.issparse(gain) else np.asarray(as_numbers(name, gain))
    check_shape(name, gain, len(batch), len(misfits))
    with np.errstate(invalid="ignore"):
        return np.asarray(gain @ misfits, batch.values.dtype)
