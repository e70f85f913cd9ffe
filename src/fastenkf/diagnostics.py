"""What an analysis did with the observations, and to the spread."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from fastenkf.arrays import Array
from fastenkf.problem import Observed
from fastenkf.statistics import Moments


class Status(IntEnum):
    USED = 0
    MISSING = 1
    NO_POSITION = 2
    OUTSIDE = 3
    MASKED = 4
    QC = 5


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
        """For each observation, "used" or the reason that it was dropped."""
        return _STATUS_NAMES[self._status]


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
    """

    observations: tuple[ObservationDiagnostics, ...]
    spread_before: dict[str, float]
    spread_after: dict[str, float]
    solver: dict[str, int]

    @property
    def used(self) -> int:
        """The number of observations used, over all sets."""
        return sum(one.used for one in self.observations)

    @property
    def dropped(self) -> int:
        """The number of observations dropped, over all sets."""
        return sum(sum(one.dropped.values()) for one in self.observations)


def spread(variance: Array, masked: Array | None) -> float:
    count = variance.size if masked is None else np.count_nonzero(~masked)
    return math.sqrt(variance.sum() / max(1, count))


def diagnose(
    observed: Observed, status: Array, before: Moments, after: Moments | None, dfs: float | None
) -> ObservationDiagnostics:
    """Summarise a set. `observed` and the moments include those that `qc` dropped."""
    dropped: dict[str, int] = {}
    located, used = None, slice(None)
    if status.any():
        counts = np.bincount(status.ravel(), minlength=len(Status))
        dropped = {str(_STATUS_NAMES[k]): int(n) for k, n in enumerate(counts) if k and n}
        located = (status == Status.USED) | (status == Status.QC)
        used = status[located] == Status.USED
    values = observed.values[used]

    def fit(moments: Moments | None) -> tuple[float | None, float | None, float | None]:
        if moments is None or not len(values):
            return None, None, None
        innovation = values - moments.mean[used]
        rms = math.sqrt(np.einsum("i,i", innovation, innovation) / len(values))
        return float(innovation.sum()) / len(values), rms, spread(moments.variance[used], None)

    def as_given(mean: Array) -> Array:
        if located is None:
            # A view of one layer would keep the moments of all layers alive.
            is_part = mean.base is not None and mean.base.size > mean.size
            return (mean.copy() if is_part else mean).reshape(status.shape)
        whole = np.full(status.shape, np.nan)
        whole[located] = mean
        return whole

    chi2 = (
        float(normalised_misfit(observed, before)[used].sum()) / len(values)
        if len(values)
        else None
    )
    (bias, rms, scatter), (bias_after, rms_after, scatter_after) = fit(before), fit(after)
    return ObservationDiagnostics(
        len(values), dropped, bias, bias_after, rms, rms_after, scatter, scatter_after, chi2, dfs,
        as_given(before.mean), None if after is None else as_given(after.mean), status,
    )  # fmt: skip


def normalised_misfit(observed: Observed, predicted: Moments) -> Array:
    """Each squared innovation over its expected variance."""
    misfit = observed.values - predicted.mean
    misfit *= misfit
    misfit /= predicted.variance + observed.variance
    return misfit
