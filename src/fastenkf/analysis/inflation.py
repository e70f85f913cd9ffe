"""Inflation before the analysis, and relaxation towards the forecast after it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_number, check_positive
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import Moments
from fastenkf.methods.state import Block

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

    Examples
    --------
    >>> members, seen = np.array([[-1.0], [0.0], [1.0]]), fe.FieldObs([2.0], std=1.0)
    >>> result = fe.analyze(members, seen, fe.ETKF(), inflation=fe.RTPS(0.5))
    >>> round(result.diagnostics.spread_after["state"], 3)  # halfway from 0.707 to 1
    0.854
    """

    def _relax(self, block: Block, analysed: Moments, threads: int) -> None:
        before, after = np.sqrt(block.moments.variance), np.sqrt(analysed.variance)
        growth = self.weight * (before - after) / np.where(after > 0, after, np.inf)
        scale_deviations(block.analysis, analysed.mean, growth, threads)


@dataclass(frozen=True)
class RTPP(_Relaxation):
    """Relaxation to prior perturbations (Zhang, Snyder and Sun 2004).

    Each deviation becomes `weight`·forecast + (1 − `weight`)·analysis.

    Examples
    --------
    >>> members, seen = np.array([[-1.0], [0.0], [1.0]]), fe.FieldObs([4.0], std=1.0)
    >>> fe.analyze(members, seen, fe.ETKF(), inflation=fe.RTPP(1.0)).ensemble.round(6).ravel()
    array([1., 2., 3.])
    """

    def _relax(self, block: Block, analysed: Moments, threads: int) -> None:
        def relax(start: int, stop: int) -> None:
            members = block.analysis[start:stop]
            change = block.forecast[start:stop] - block.moments.mean
            change -= members - analysed.mean
            _add(members, self.weight * change)

        map_ranges(relax, len(block.analysis), _members_per_task(block.analysis), threads)


Inflation: TypeAlias = float | RTPS | RTPP


def read_inflation(name: str, given: Any) -> tuple[float, tuple[RTPS | RTPP, ...]]:
    """One step or a list of them, as the factor before the analysis and the relaxations after."""
    steps = given if isinstance(given, (list, tuple)) else [] if given is None else [given]
    if any(isinstance(one, str) and one == "auto" for one in steps):
        raise InputError(
            f"{name}='auto' is learnt over many cycles, so it needs fe.Assimilation", argument=name
        )
    factors = [check_positive(name, one) for one in steps if not isinstance(one, _Relaxation)]
    return math.prod(factors), tuple(one for one in steps if isinstance(one, (RTPS, RTPP)))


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
