"""A batch of parameters, checked once and then read a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastenkf._kernels.adaptive import centre_rows
from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_count
from fastenkf._support.parallel import map_ranges, thread_count
from fastenkf.compat.checks import check_shape
from fastenkf.compat.esmda.step import Step

Rows: TypeAlias = slice | Array

# A tile of parameters × observations should stay in the cache, yet fill a matrix product.
_VALUES_PER_TILE = 1 << 17
_FEWEST_ROWS = 48


class Batch:
    """Each parameter's covariances are those of the members that have it."""

    def __init__(self, step: Step, X: Any, missing: Any, overwrite: bool, n_jobs: Any = -1) -> None:
        self.values = as_floats("X", X)
        check_shape("X", self.values, None, step.members)
        self._target = X if overwrite and _can_hold(X, self.values) else None
        self.threads = _threads(n_jobs)
        tiles = _VALUES_PER_TILE // (_FEWEST_ROWS * (step.count + step.members))
        self.tile = _FEWEST_ROWS * max(1, tiles)
        self._gaps = None if missing is None else _read_gaps(missing, self.values.shape)
        self._present = None if self._gaps is None else step.members - self._gaps.sum(axis=1)
        if self._present is not None and (self._present < 2).any():
            row = np.argmax(self._present < 2)
            raise InputError(f"missing leaves row {row} fewer than 2 members", argument="missing")
        self.map_tiles(self._check_finite)

    def __len__(self) -> int:
        return len(self.values)

    def map_tiles(self, task: Callable[[slice], Any], first: int = 0, last: Any = None) -> None:
        def run(start: int, stop: int) -> None:
            task(slice(first + start, first + stop))

        map_ranges(run, (len(self) if last is None else last) - first, self.tile, self.threads)

    def members(self, rows: Rows) -> int | Array:
        """How many members have each parameter."""
        return self.values.shape[1] if self._present is None else self._present[rows]

    def deviations(self, rows: Rows) -> Array:
        """In float64, zero in gaps, and scaled as if all members had the parameter."""
        return self.deviations_and_squares(rows)[0]

    def deviations_and_squares(self, rows: Rows) -> tuple[Array, Array]:
        """Also N − 1 times each parameter's variance."""
        numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        deviations, squares = np.empty((len(numbers), self.values.shape[1])), np.empty(len(numbers))
        gaps = None if self._gaps is None else self._gaps.view(np.uint8)
        centre_rows(self.values, gaps, numbers, deviations, squares)
        return deviations, squares

    def output(self) -> Array:
        """The values, in an array that may be updated. A row must not be read after that."""
        return self.values if self._target is not None else self.values.copy()

    def plus(self, increments: Array) -> Array:
        """The analysis. `increments` may be overwritten."""
        out = increments if self._target is None else self.values
        return self.finish(np.add(self.values, increments, out=out))

    def finish(self, analysis: Array) -> Array:
        if self._target is None:
            return analysis
        if self._target is not analysis:
            self._target[...] = analysis
        return self._target

    def _check_finite(self, rows: slice) -> None:
        """A row may be NaN in all members, or in its gaps."""
        values = self.values[rows]
        with np.errstate(invalid="ignore", over="ignore"):
            (suspects,) = np.nonzero(~np.isfinite(values @ np.ones(values.shape[1], values.dtype)))
        if len(suspects):
            wrong = ~np.isfinite(values[suspects])
            if self._gaps is not None:
                wrong &= ~self._gaps[rows][suspects]
            spoilt = wrong.any(axis=1) & ~np.isnan(values[suspects]).all(axis=1)
            if spoilt.any():
                raise not_finite(rows.start + suspects[np.argmax(spoilt)])


def not_finite(row: Any) -> InputError:
    message = f"X is not finite in row {row}; mark gaps with missing="
    return InputError(message, kind="not finite", argument="X")


def _can_hold(X: Any, values: Array) -> bool:
    plain = isinstance(X, np.ndarray) and not np.ma.isMaskedArray(X)
    return plain and X.dtype == values.dtype and X.flags.writeable


def _read_gaps(missing: Any, shape: tuple[int, ...]) -> Array:
    gaps = np.asarray(missing, order="C")
    if gaps.dtype != bool:
        raise InputError(f"missing must hold booleans, not {gaps.dtype}", argument="missing")
    check_shape("missing", gaps, *shape)
    return gaps


def _threads(n_jobs: Any) -> int:
    """As in joblib, −1 is all cores and −2 all but one."""
    if isinstance(n_jobs, (int, np.integer)) and n_jobs < 0:
        return max(1, thread_count(None) + 1 + int(n_jobs))
    return 1 if n_jobs is None else check_count("n_jobs", n_jobs)
