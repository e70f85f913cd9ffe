"""Inflation before the analysis, and relaxation towards the forecast after it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_number
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import Moments
from fastenkf.methods.state import Variable

_VALUES_PER_TASK = 1 << 16


@dataclass(frozen=True)
class _Relaxation:
    weight: float

    def __post_init__(self) -> None:
        name = f"the weight of {type(self).__name__}"
        if not 0 <= check_number(name, self.weight) <= 2:
            raise InputError(f"{name} must lie between 0 and 2, not {self.weight!r}")


@dataclass(frozen=True)
class RTPS(_Relaxation):
    """Relaxation to prior spread (Whitaker and Hamill 2012).

    At each point the spread becomes `weight`·forecast + (1 − `weight`)·analysis.
    """

    def _relax(self, variable: Variable, analysed: Moments, threads: int) -> None:
        before, after = np.sqrt(variable.moments.variance), np.sqrt(analysed.variance)
        growth = self.weight * (before - after) / np.where(after > 0, after, np.inf)
        scale_deviations(variable.analysis, analysed.mean, growth, threads)


@dataclass(frozen=True)
class RTPP(_Relaxation):
    """Relaxation to prior perturbations (Zhang, Snyder and Sun 2004).

    Each deviation becomes `weight`·forecast + (1 − `weight`)·analysis.
    """

    def _relax(self, variable: Variable, analysed: Moments, threads: int) -> None:
        def relax(start: int, stop: int) -> None:
            members = variable.analysis[start:stop]
            change = variable.forecast[start:stop] - variable.moments.mean
            change -= members - analysed.mean
            _add(members, self.weight * change)

        map_ranges(relax, len(variable.analysis), _members_per_task(variable.analysis), threads)


def scale_deviations(members: Array, mean: Array, growth: Array | float, threads: int = 1) -> None:
    """Multiply the deviations from `mean` by 1 + `growth`, in place."""

    def scale(start: int, stop: int) -> None:
        _add(members[start:stop], (members[start:stop] - mean) * growth)

    if isinstance(growth, np.ndarray) or growth != 0:
        map_ranges(scale, len(members), _members_per_task(members), threads)


def _members_per_task(members: Array) -> int:
    return max(1, _VALUES_PER_TASK // max(1, members[0].size))


def _add(members: Array, change: Array) -> None:
    # Subtracting +0 keeps every bit, where adding it would turn −0 into +0.
    members -= np.subtract(0.0, change, out=change)
