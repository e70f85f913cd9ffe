"""Scores of ensembles against the truth."""

import numpy as np

from fastenkf._support.arrays import Array

NAMES = ("rmse", "spread", "crps")

# Small ensembles are scored many cycles at once, since a call costs more than their arithmetic.
_VALUES_PER_BATCH = 1 << 16


class Scorer:
    """Collects the scores of a run, for each of `regions`, given as flat indices."""

    def __init__(self, ensemble: Array, regions: list[Array], cycles: int, burn_in: int) -> None:
        batch = max(1, _VALUES_PER_BATCH // ensemble.size)
        self._errors = np.empty((batch, ensemble[0].size, len(ensemble)))
        self._regions, self._burn_in, self._waiting, self._done = regions, burn_in, 0, 0
        self._series = np.full((len(NAMES), cycles, len(regions)), np.inf)
        self._ranks = np.zeros((len(regions), len(ensemble) + 1), np.int64)

    def add(self, ensemble: Array, truth: Array) -> None:
        errors = self._errors[self._waiting]
        np.subtract(ensemble.reshape(len(ensemble), -1).T, truth.reshape(-1, 1), out=errors)
        self._waiting += 1
        if self._waiting == len(self._errors):
            self._score_waiting()

    def finish(self) -> tuple[Array, Array]:
        """The scores `(name, cycle, region)`, infinite for cycles never added, and rank counts."""
        self._score_waiting()
        return self._series, self._ranks

    def _score_waiting(self) -> None:
        first, count = self._done, self._waiting
        for region, points in enumerate(self._regions):
            errors = self._errors[:count].take(points, axis=1)
            self._series[:, first : first + count, region] = _score(errors)
            self._ranks[region] += _count_ranks(errors[max(0, self._burn_in - first) :])
        self._done, self._waiting = first + count, 0


def _score(errors: Array) -> tuple[Array, Array, Array]:
    """RMSE, spread and CRPS per cycle, from members − truth `(cycle, point, member)`."""
    members = errors.shape[-1]
    rmse = np.sqrt(np.square(errors.mean(axis=-1)).mean(axis=-1))
    spread = np.sqrt(errors.var(axis=-1, ddof=1).mean(axis=-1))
    # Half the mean distance between two members is a weighted sum of the sorted ones.
    weights = (2 * np.arange(members) - members + 1) / members**2
    half_distance = np.einsum("cpm,m->cp", np.sort(errors, axis=-1), weights)
    return rmse, spread, (np.abs(errors).mean(axis=-1) - half_distance).mean(axis=-1)


def _count_ranks(errors: Array) -> Array:
    """How often each number of members lies below the truth."""
    below = np.count_nonzero(errors < 0, axis=-1)
    return np.bincount(below.ravel(), minlength=errors.shape[-1] + 1)
