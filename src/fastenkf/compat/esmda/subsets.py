"""Updates each parameter by its own choice, or its own weighting, of the observations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
from scipy import linalg

from fastenkf._kernels.adaptive import add_rows, subset_increments, whiten_subsets
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.compat.esmda.batch import Batch
from fastenkf.compat.esmda.groups import cut_runs, equal_masks, joined_ranges
from fastenkf.compat.esmda.step import Step, leading_modes, whiten
from fastenkf.methods.letkf import KALMAN

# Beyond this order of a matrix, LAPACK is faster than the kernel.
_LARGEST_ORDER = 300
# With this many parameters and observations, a group repays forming its eigenvectors.
_MANY_ROWS, _MANY_OBSERVATIONS = 128, 12
# With correlated errors each subset has whitened rows of its own, and so many values at a time.
_WHITE_VALUES = 1 << 16

# White S and Δ, and the rows of each subset in them, as starts and indices.
Lists: TypeAlias = tuple[Array, Array, Array, Array]


class Subsets:
    """Adds increments to `analysis`. Different rows may be updated from different threads."""

    def __init__(self, step: Step, batch: Batch) -> None:
        self.step, self.batch, self.analysis = step, batch, batch.output()

    def update_by_masks(self, rows: Array, bits: Array, counts: Array) -> None:
        """Update `rows` by the `counts` observations that their packed masks `bits` keep."""
        order, firsts, sizes = equal_masks(bits, counts)
        lengths = counts[order[firsts]]
        alone = (sizes >= _MANY_ROWS) & (lengths >= _MANY_OBSERVATIONS) | self._beyond(lengths)

        def masks(at: Array) -> Array:
            return np.unpackbits(bits[order[at]], axis=-1, count=self.step.count).view(bool)

        def update_alone(groups: Array, start: int, stop: int) -> None:
            for group in groups[start:stop]:
                own = rows[order[firsts[group] : firsts[group] + sizes[group]]]
                self.update_group(own, self.whitener(masks(firsts[group])))

        task = partial(update_alone, np.flatnonzero(alone))
        map_ranges(task, int(alone.sum()), 4, self.batch.threads)

        # Groups that share a vector should take about as long as each other.
        starts, shares = cut_runs(firsts[~alone], sizes[~alone], _MANY_ROWS)
        by_cost = np.lexsort((shares, np.minimum(counts[order[starts]], self.step.members) // 3))
        starts, shares = starts[by_cost], shares[by_cost]
        load = np.maximum(shares / (8 * _MANY_ROWS), 1 / self.batch.tile)
        if self.step.is_correlated:
            load = np.maximum(
                load, np.minimum(counts[order[starts]] * self.step.members / _WHITE_VALUES, 1 / 8)
            )
        edges = np.append(np.unique(np.floor(np.cumsum(load)), return_index=True)[1], len(starts))

        def update_together(number: int, _: int) -> None:
            part = slice(edges[number], edges[number + 1])
            own = rows[order[joined_ranges(starts[part], shares[part])]]
            kept = masks(starts[part])
            self._update_lists(own, shares[part], kept, self._lists(kept))

        map_ranges(update_together, len(edges) - 1, 1, self.batch.threads)

    def update_by_factors(self, rows: Array, factors: Array) -> None:
        """Update `rows`, each with the errors' standard deviations times its row of `factors`."""
        step = self.step
        if self._beyond(step.count):
            for k in range(len(rows)):
                self.update_group(rows[k : k + 1], self.whitener(factors[k]))
            return
        singles = np.ones(len(rows), np.int64)
        if step.is_correlated:
            length = 4 * (1 + _WHITE_VALUES // (4 * step.deviations.size))
            for part in (slice(start, start + length) for start in range(0, len(rows), length)):
                inverses = 1 / factors[part, :, None].astype(np.float64)
                white = [step.inverse_root @ (one * inverses) * inverses for one in step.separate]
                starts = np.arange(len(inverses) + 1) * step.count
                seen, misfits = (one.reshape(-1, one.shape[-1]) for one in white)
                lists = (seen, misfits, starts, np.arange(starts[-1]))
                self._update_lists(rows[part], singles[part], factors[part], lists)
            return
        weights = 1 / np.square(factors, dtype=np.float64)
        # Most observations have a row's least weight, and their sum is the same for all rows.
        floors = weights.min(axis=1) * (step.count >= step.members)
        weights -= floors[:, None]
        listed = weights > 0
        weighting = weights[listed], floors, *step.products
        self._update_lists(rows, singles, factors, self._lists(listed), *weighting)

    def whitener(self, choice: Array) -> Callable[[Array], Array]:
        """What makes rows of `step.separate` white, under a mask or factors on the errors."""
        step = self.step
        if choice.dtype == bool:
            if not step.is_correlated:
                return lambda rows: rows[choice]
            kept = np.flatnonzero(choice)
            root = linalg.cholesky(step.covariance[kept[:, None], kept], True, check_finite=False)
            return lambda rows: whiten(root, rows[kept])
        factors = choice[:, None]
        if step.is_correlated:
            return lambda rows: whiten(step.root, rows / factors) / factors
        return lambda rows: rows / factors

    def update_group(
        self, rows: Array, whitened: Callable[[Array], Array], covariances: Array | None = None
    ) -> None:
        """One solve for all `rows`; or for one row, with given products `separate[0]` · a."""
        deviations, innovations = map(whitened, self.step.separate)
        if not len(deviations):
            return
        left, right = KALMAN.in_modes(leading_modes(deviations, innovations, self.step.truncation))
        if covariances is not None:
            alike = np.linalg.lstsq(deviations, whitened(covariances[:, None]), rcond=1e-12)[0]
            self.analysis[rows] += alike.T @ left @ right
            return
        factors = [left @ right] if 2 * len(right) > len(left) <= len(rows) else [left, right]
        for start in range(0, len(rows), 4 * _MANY_ROWS):
            part = rows[start : start + 4 * _MANY_ROWS]
            add_rows(self.analysis, part, reduce(np.matmul, factors, self.batch.deviations(part)))

    def _beyond(self, counts: Array | int) -> Array:
        """Whether the kernel does not serve a subset of so many observations."""
        return (
            np.minimum(counts, np.inf if self.step.is_correlated else self.step.members)
            > _LARGEST_ORDER
        )

    def _lists(self, masks: Array) -> Lists:
        step, places = self.step, np.flatnonzero(masks)
        starts = np.searchsorted(places, np.arange(len(masks) + 1) * step.count)
        if not step.is_correlated:
            return step.deviations, step.innovations, starts, places % step.count
        white = np.empty((2, len(places), step.members))
        whiten_subsets(*step.separate, step.covariance, starts, places % step.count, white)
        return white[0], white[1], starts, np.arange(len(places))

    def _update_lists(
        self, rows: Array, sizes: Array, choices: Array, lists: Lists, *weighting: Array
    ) -> None:
        """Consecutive groups of `rows`, each with a list, and a choice that means the same."""
        deferred, row_starts = np.empty(len(sizes), np.uint8), np.append(0, np.cumsum(sizes))
        increments = self.batch.deviations(rows)
        subset_increments(
            *lists, self.step.truncation, row_starts, increments, deferred, *weighting
        )
        for group in np.flatnonzero(deferred):
            own = slice(row_starts[group], row_starts[group + 1])
            increments[own] = 0
            self.update_group(rows[own], self.whitener(choices[group]))
        add_rows(self.analysis, rows, increments)
