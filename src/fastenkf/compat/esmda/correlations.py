"""The correlations of parameters and responses, and what a callback makes of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_numbers
from fastenkf.compat.checks import check_shape
from fastenkf.compat.esmda.batch import Batch, Rows
from fastenkf.compat.esmda.step import Step


class Correlations:
    """A built-in callback is asked a tile at a time. A user's, whose answer needs a `check`, once.

    The update uses the correlations as the callback leaves them. They are no longer the
    ensemble's if it changed them, or if gaps took them beyond ±1, where they are clipped.
    """

    def __init__(
        self, step: Step, batch: Batch, callback: Callable[..., Any],
        check: Callable[[Array], Array] | None, dtype: Any,
    ) -> None:  # fmt: skip
        self._batch, self._callback = batch, callback
        responses = step.separate[0]
        self._lengths = np.linalg.norm(responses, axis=1)
        self._directions = _divided(responses, self._lengths).astype(dtype, copy=False)
        self._whole = self._ask_once(check) if check and len(batch) else None

    def verdicts(self, rows: slice) -> tuple[Array, dict[int, Array]]:
        """The callback's answer, and a · Sᵀ for those rows a whose correlations were changed."""
        if self._whole is None:
            given, suspect = self._clipped(rows)
            verdicts = self._callback(given, self._batch.members(rows))
        else:
            given, suspect, verdicts = (one[rows] for one in self._whole)
        (suspects,) = np.nonzero(suspect)
        if not len(suspects):
            return verdicts, {}
        own, spreads = self._of(rows.start + suspects)
        changed = ~(np.abs(given[suspects] - own) <= 64 * np.finfo(own.dtype).eps)
        if verdicts.dtype == bool:
            changed &= verdicts[suspects]
        return verdicts, {
            suspects[k]: given[suspects[k]] * self._lengths * spreads[k]
            for k in np.flatnonzero(changed.any(axis=1))
        }

    def _of(self, rows: Rows, out: Array | None = None) -> tuple[Array, Array]:
        """The correlations, and √(N − 1) times the parameters' standard deviations."""
        deviations, squares = self._batch.deviations_and_squares(rows)
        spreads, responses = np.sqrt(squares), self._directions.T
        if len(responses) <= len(self._directions):
            directions = _divided(deviations, spreads, deviations)
            return np.matmul(
                directions.astype(responses.dtype, copy=False), responses, out=out
            ), spreads
        products = np.matmul(deviations, responses, out=out, dtype=responses.dtype)
        return _divided(products, spreads, products), spreads

    def _clipped(self, rows: slice, out: Array | None = None) -> tuple[Array, Array]:
        correlations, _ = self._of(rows, out)
        if correlations.max() <= 1 and correlations.min() >= -1:
            return correlations, np.zeros(len(correlations), bool)
        beyond = np.abs(correlations).max(axis=1) > 1
        return np.clip(correlations, -1, 1, out=correlations), beyond

    def _ask_once(self, check: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        batch, dtype = self._batch, self._directions.dtype
        whole = np.empty((len(batch), len(self._directions)), dtype)
        suspect, sums = np.empty(len(batch), bool), np.empty(len(batch), dtype)
        probe = np.sqrt(np.arange(2, 2 + whole.shape[1], dtype=dtype))

        def fill(rows: slice) -> None:
            _, suspect[rows] = self._clipped(rows, whole[rows])
            sums[rows] = whole[rows] @ probe

        def compare(rows: slice) -> None:
            suspect[rows] |= whole[rows] @ probe != sums[rows]

        batch.map_tiles(fill)
        name = "the result of correlation_callback"
        verdicts = as_numbers(name, self._callback(whole, batch.members(slice(None))))
        check_shape(name, verdicts, *whole.shape)
        batch.map_tiles(compare)
        return whole, suspect, check(np.asarray(verdicts))


def _divided(rows: Array, lengths: Array, out: Array | None = None) -> Array:
    """What has no spread is correlated with nothing."""
    return np.multiply(rows, 1 / np.where(lengths > 0, lengths, np.inf)[:, None], out=out)
