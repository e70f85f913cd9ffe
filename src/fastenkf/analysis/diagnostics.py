"""What an analysis did with the observations, and to the spread."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from fastenkf._kernels.statistics import misfit
from fastenkf._support.arrays import Array
from fastenkf._support.statistics import Moments
from fastenkf.analysis import printing
from fastenkf.analysis.maps import Map
from fastenkf.methods.problem import Observed


class Status(IntEnum):
    USED = 0
    MISSING = 1
    NO_POSITION = 2
    OUTSIDE = 3
    MASKED = 4
    QC = 5
    VERIFIED = 6
    REPEAT = 7

    @staticmethod
    def is_dropped(status: Array) -> Array:
        return (status != Status.USED) & (status != Status.VERIFIED)


_STATUS_NAMES = np.array([status.name.lower().replace("_", " ") for status in Status])


@dataclass(frozen=True, eq=False)
class ObservationDiagnostics:
    """How one observation set was used. A figure that is not known is None.

    Attributes
    ----------
    used
        The number of observations used.
    dropped
        The number dropped, by reason: "missing", "no position", "outside", "masked" or "qc".
    bias_before, bias_after, rms_before, rms_after
        Mean and root mean square of the observations minus the ensemble mean's prediction.
    spread_before, spread_after
        The root mean variance of the members' predictions.
    chi2
        The mean of innovation² / (predicted variance + error variance); near 1 if both are right.
    dfs
        Degrees of freedom for signal, from the methods that get it cheaply.
    forecast, analysis
        The mean prediction of each observation, shaped like its values; NaN if it has none.
    """

    used: int
    dropped: dict[str, int]
    bias_before: float | None
    bias_after: float | None
    rms_before: float | None
    rms_after: float | None
    spread_before: float | None
    spread_after: float | None
    chi2: float | None
    dfs: float | None
    forecast: Array = field(repr=False)
    analysis: Array | None = field(repr=False)
    _status: Array = field(repr=False)

    @property
    def status(self) -> Array:
        """For each observation, "used", "verified" or the reason that it was dropped."""
        return _STATUS_NAMES[self._status]

    @property
    def verified(self) -> int:
        """The number of observations that were only scored, because of `assimilate=False`."""
        return int(np.count_nonzero(self._status == Status.VERIFIED))


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The report of one analysis. "Before" is after any multiplicative inflation.

    Attributes
    ----------
    observations
        One `ObservationDiagnostics` per set, in the order given.
    spread_before, spread_after
        The root mean variance of each variable; a plain array is named "state".
    solver
        What the method counted, such as iterations or fallbacks.
    radius
        The radius that a local filter chose for `radius="auto"`.
    failed
        The members that `failed="skip"` replaced.
    """

    observations: tuple[ObservationDiagnostics, ...]
    spread_before: dict[str, float]
    spread_after: dict[str, float]
    solver: dict[str, int]
    radius: float | None = None
    failed: tuple[int, ...] = ()
    _maps: Sequence[Map] = ()

    def __repr__(self) -> str:
        return printing.as_text(self)

    def _repr_html_(self) -> str | None:
        return printing.as_html(self)

    @property
    def used(self) -> int:
        """The number of observations used, over all sets."""
        return sum(one.used for one in self.observations)

    @property
    def dropped(self) -> int:
        """The number of observations dropped, over all sets."""
        return sum(sum(one.dropped.values()) for one in self.observations)


def diagnose(
    observed: Observed, status: Array, before: Moments, after: Moments | None, dfs: float | None,
    back: Callable[[Array], Array] | None = None,
) -> ObservationDiagnostics:  # fmt: skip
    """Summarise a set. `observed` and the moments include those that `qc` dropped."""
    back = back or np.asarray
    dropped: dict[str, int] = {}
    located, used = None, slice(None)
    if np.count_nonzero(status):
        counts = np.bincount(status.ravel(), minlength=len(Status))
        dropped = {
            str(_STATUS_NAMES[k]): int(n)
            for k, n in enumerate(counts)
            if n and Status.is_dropped(np.array(k))
        }
        scored = ~Status.is_dropped(status)
        located = scored | (status == Status.QC)
        used = scored[located]
    verified = 0 if located is None else int(np.count_nonzero(status == Status.VERIFIED))
    values, error = observed.values[used], observed.variance[used]
    bias, rms, scatter, chi2 = _fit(values, error, before, used)
    bias_after, rms_after, scatter_after, _ = _fit(values, error, after, used)
    return ObservationDiagnostics(
        len(values) - verified, dropped,
        bias, bias_after, rms, rms_after, scatter, scatter_after, chi2, dfs,
        _as_given(back(before.mean), located, status.shape),
        None if after is None else _as_given(back(after.mean), located, status.shape),
        status,
    )  # fmt: skip


def _fit(
    values: Array, error: Array, predicted: Moments | None, used: Array | slice
) -> tuple[float | None, ...]:
    """Bias, root mean square, spread and χ²."""
    if predicted is None or not len(values):
        return None, None, None, None
    bias, square, variance, chi2 = misfit(
        values, error, predicted.mean[used], predicted.variance[used]
    )
    return bias, math.sqrt(square), math.sqrt(variance), chi2


def _as_given(mean: Array, located: Array | None, shape: tuple[int, ...]) -> Array:
    if located is None:
        # A view of one layer would keep the moments of all layers alive.
        is_part = isinstance(mean.base, np.ndarray) and mean.base.nbytes > 3 * mean.nbytes + 4096
        return (mean.copy() if is_part else mean).reshape(shape)
    whole = np.full(shape, np.nan)
    whole[located] = mean
    return whole


def normalised_misfit(observed: Observed, predicted: Moments) -> Array:
    """Each squared innovation over its expected variance."""
    return (observed.values - predicted.mean) ** 2 / (predicted.variance + observed.variance)
