"""How far the observations lie from the forecast, in units of their errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis.parameters import whitened
from fastenkf.methods.problem import Observed
from fastenkf.methods.transform.observation_space import join

_MOST_RANKED = 1000


class Innovations(NamedTuple):
    misfit: Array  # observation minus the mean's prediction
    variance: Array  # of the predictions

    @classmethod
    def of(cls, observed: Observed) -> Innovations:
        (mean, variance), error = observed.moments, observed.variance
        return cls((observed.values - mean) / np.sqrt(error), variance / error)

    @classmethod
    def joined(cls, parts: Sequence[Innovations]) -> Innovations:
        if not parts:
            return cls(np.empty(0), np.empty(0))
        return cls(*(join(each) for each in zip(*parts, strict=True)))

    @property
    def squares(self) -> Array:
        """Each squared misfit over its expected value."""
        return self.misfit**2 / (1 + self.variance)


def count_ranks(
    sets: Sequence[Observed], growths: Sequence[float], members: int, seed: int
) -> Array:
    """How often each number of members lies below an observation, over an even sample of them.

    The members get the observations' errors, so that a reliable ensemble gives equal counts.
    """
    counts, rng = np.zeros(members + 1, np.int64), np.random.default_rng(seed)
    step = 1 + sum(len(one.values) for one in sets) // _MOST_RANKED
    for one, growth in zip(sets, growths, strict=True):
        deviations, misfit = whitened(one, np.arange(seed % step, len(one.values), step))
        seen = math.sqrt(growth) * deviations + rng.standard_normal(deviations.shape)
        counts += np.bincount((seen < misfit).sum(axis=0), minlength=members + 1)
    return counts
