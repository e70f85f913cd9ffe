"""A batch of parameters, checked once and then read a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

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
        self._means = np.empty(len(self))
        self.map_tiles(self._find_means)
        (suspects,) = np.nonzero(~np.isfinite(self._means))
        for row in suspects:
            if not np.isnan(self.values[row]).all():
                raise not_finite(row)
        self._absent = np.isnan(self._means) if len(suspects) else None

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
        deviations = self.values[rows] - self._means[rows, None]
        if self._gaps is not None and self._present is not None:
            np.copyto(deviations, 0, where=self._gaps[rows])
            deviations *= (self.values.shape[1] - 1) / (self._present[rows, None] - 1)
        if self._absent is not None:
            deviations[self._absent[rows]] = 0
        return deviations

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

    def _find_means(self, rows: slice) -> None:
        values = self.values[rows]
        if self._gaps is not None:
            values = np.where(self._gaps[rows], 0, values)
        with np.errstate(invalid="ignore", over="ignore"):
            self._means[rows] = values @ np.ones(values.shape[1]) / self.members(rows)


def not_finite(row: Any) -> InputError:
    message = f"X is not finite in row {row}; mark gaps with missing="
    return InputError(message, kind="not finite", argument="X")


def _can_hold(X: Any, values: Array) -> bool:
    plain = isinstance(X, np.ndarray) and not np.ma.isMaskedArray(X)
    return plain and X.dtype == values.dtype and X.flags.writeable


def _read_gaps(missing: Any, shape: tuple[int, ...]) -> Array:
    gaps = np.asarray(missing)
    if gaps.dtype != bool:
        raise InputError(f"missing must hold booleans, not {gaps.dtype}", argument="missing")
    check_shape("missing", gaps, *shape)
    return gaps


def _threads(n_jobs: Any) -> int:
    """As in joblib, −1 is all cores and −2 all but one."""
    if isinstance(n_jobs, (int, np.integer)) and n_jobs < 0:
        return max(1, thread_count(None) + 1 + int(n_jobs))
    return 1 if n_jobs is None else check_count("n_jobs", n_jobs)
