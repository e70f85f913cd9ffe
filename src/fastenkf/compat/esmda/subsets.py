"""Updates each parameter by its own choice, or its own weighting, of the observations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from scipy import linalg

from fastenkf._kernels.adaptive import subset_increments
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.compat.esmda.batch import Batch
from fastenkf.compat.esmda.step import Step, leading_modes, whiten
from fastenkf.methods.transform.schemes import KALMAN

# Beyond this order of a matrix, LAPACK is faster than the kernel.
_LARGEST_ORDER = 300
# With this many parameters and observations, a group repays forming its eigenvectors.
_MANY_ROWS, _MANY_OBSERVATIONS = 128, 12


class Subsets:
    """Adds increments to `analysis`. Different rows may be updated from different threads."""

    def __init__(self, step: Step, batch: Batch) -> None:
        self.step, self.batch, self.analysis = step, batch, batch.output()

    def update_by_masks(self, rows: Array, bits: Array, counts: Array) -> None:
        """Update `rows` by the `counts` observations that their packed masks `bits` keep."""
        order, firsts, sizes = _equal_masks(bits, counts)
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
        starts, shares = _cut(firsts[~alone], sizes[~alone], _MANY_ROWS)
        by_cost = np.lexsort((shares, np.minimum(counts[order[starts]], self.step.members) // 3))
        starts, shares = starts[by_cost], shares[by_cost]
        rows_before = np.cumsum(shares) - shares
        edges = np.append(np.unique(rows_before // (8 * _MANY_ROWS), True)[1], len(starts))
        edges = np.union1d(edges, np.arange(0, len(starts), self.batch.tile))

        def update_together(number: int, _: int) -> None:
            part = slice(edges[number], edges[number + 1])
            own = rows[order[_ranges(starts[part], shares[part])]]
            kept = masks(starts[part])
            self._update_lists(own, shares[part], kept, lambda k: self.whitener(kept[k]))

        map_ranges(update_together, len(edges) - 1, 1, self.batch.threads)

    def update_by_factors(self, rows: Array, factors: Array) -> None:
        """Update `rows`, each with the errors' standard deviations times its row of `factors`."""
        step = self.step
        if self._beyond(step.count):
            for k in range(len(rows)):
                self.update_group(rows[k : k + 1], self.whitener(factors[k]))
            return
        weights = 1 / np.square(factors, dtype=np.float64)
        # Most observations have a row's least weight, and their sum is the same for all rows.
        floors = weights.min(axis=1) * (step.count >= step.members)
        weights -= floors[:, None]
        listed = weights > 0
        self._update_lists(
            rows, np.ones(len(rows), np.int64), listed, lambda k: self.whitener(factors[k]),
            weights[listed], floors, *step.products,
        )  # fmt: skip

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
            self.analysis[part] += reduce(np.matmul, factors, self.batch.deviations(part))

    def _beyond(self, counts: Array | int) -> Array:
        """Whether the kernel does not serve a subset of so many observations."""
        return (np.minimum(counts, self.step.members) > _LARGEST_ORDER) | self.step.is_correlated

    def _update_lists(
        self, rows: Array, sizes: Array, listed: Array,
        whitener: Callable[[int], Callable[[Array], Array]], *weighting: Array,
    ) -> None:  # fmt: skip
        """Consecutive groups of `rows`, each with the observations in its row of `listed`."""
        step, deferred = self.step, np.empty(len(sizes), np.uint8)
        places = np.flatnonzero(listed)
        starts = np.searchsorted(places, np.arange(len(sizes) + 1) * step.count)
        row_starts = np.append(0, np.cumsum(sizes))
        increments = self.batch.deviations(rows)
        subset_increments(
            step.deviations, step.innovations, step.truncation, starts, places % step.count,
            row_starts, increments, deferred, *weighting,
        )  # fmt: skip
        for group in np.flatnonzero(deferred):
            own = slice(row_starts[group], row_starts[group + 1])
            increments[own] = 0
            self.update_group(rows[own], whitener(int(group)))
        self.analysis[rows] += increments


def _equal_masks(bits: Array, counts: Array) -> tuple[Array, Array, Array]:
    """An order of the masks that keep anything, and the starts and sizes of its runs of equals."""
    words = bits.view(np.uint64)
    # Unequal masks with the same hash only break each other's runs.
    hashes = np.zeros(len(words), np.uint64)
    for column in words.T:
        hashes = (hashes ^ column ^ (hashes >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    (order,) = np.nonzero(counts)
    order = order[np.argsort(hashes[order])]
    is_first = np.zeros(len(order), bool)
    is_first[:1] = True
    for column in words.T:
        ordered = column[order]
        is_first[1:] |= ordered[1:] != ordered[:-1]
    (firsts,) = np.nonzero(is_first)
    return order, firsts, np.diff(firsts, append=len(order))


def _cut(firsts: Array, sizes: Array, longest: int) -> tuple[Array, Array]:
    """The same runs, in pieces of at most `longest`."""
    pieces = -(-sizes // longest)
    offsets = longest * _ranges(np.zeros_like(pieces), pieces)
    return np.repeat(firsts, pieces) + offsets, np.minimum(
        np.repeat(sizes, pieces) - offsets, longest
    )


def _ranges(firsts: Array, sizes: Array) -> Array:
    """Each `arange(first, first + size)`, joined."""
    return np.repeat(firsts + sizes - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
