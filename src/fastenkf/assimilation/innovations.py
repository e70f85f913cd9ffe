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

_MOST_SAMPLED = 1000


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


class Sample(NamedTuple):
    """Some of a set's observations, with all that the members predict of them."""

    deviations: Array  # (members, count)
    misfit: Array


def take_samples(sets: Sequence[Observed], cycle: int) -> list[Sample]:
    step = 1 + sum(len(one.values) for one in sets) // _MOST_SAMPLED
    return [Sample(*whitened(one, np.arange(cycle % step, len(one.values), step))) for one in sets]


def coherence(samples: Sequence[Sample]) -> float:
    """Σ Pᵢⱼ² over i ≠ j, divided by (Σ Pᵢᵢ)²: about one over the number of independent errors.

    What chance adds to the covariances P of a few members is taken off.
    """
    deviations = join([one.deviations for one in samples])
    freedom, total = len(deviations) - 1, float(np.vdot(deviations, deviations))
    if freedom < 2 or not 0 < total < math.inf:
        return 0.0
    deviations = deviations / math.sqrt(total)
    gram, shares = deviations @ deviations.T, np.square(deviations).sum(axis=0)
    own = float(shares @ shares)
    return max(0.0, float(np.vdot(gram, gram)) - own - (1 - own) / freedom)


def count_ranks(
    samples: Sequence[Sample], growths: Sequence[float], members: int, seed: int
) -> Array:
    """How often each number of members lies below an observation.

    The members get the observations' errors, so that a reliable ensemble gives equal counts.
    """
    counts, rng = np.zeros(members + 1, np.int64), np.random.default_rng(seed)
    for (deviations, misfit), growth in zip(samples, growths, strict=True):
        seen = math.sqrt(growth) * deviations + rng.standard_normal(deviations.shape)
        counts += np.bincount((seen < misfit).sum(axis=0), minlength=members + 1)
    return counts
