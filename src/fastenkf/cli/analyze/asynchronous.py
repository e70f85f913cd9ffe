"""Each observation against the forecast at its own time, between the times that the files hold."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.cli.analyze.state import predictions
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.observations import FieldObs, Observations, PredictedLogarithms, PredictedObs

# These model the covariances at one time, and take only the innovations from the others.
_OF_ONE_TIME = ("spectral", "morphing")


def held_times(forecast: EnsembleFiles) -> Array:
    """The seconds from the analysis to each time of the files."""
    path, dates = forecast.files[0].path, forecast.dates
    if len(dates) < 2 or forecast.date is None or not all(dates):
        lack = "holds only one" if len(dates) < 2 else "does not date them"
        raise InputError(f"--asynchronous needs the forecast at several times, but {path} {lack}")
    for file in forecast.files:
        if list(file.time.dates) != list(dates):
            raise InputError(f"--asynchronous: {file.path} holds other times than {path}")
    seconds = np.array([(date - forecast.date).total_seconds() for date in dates if date])
    if (np.diff(seconds) <= 0).any():
        raise InputError(f"--asynchronous: the times of {path} do not rise")
    return seconds


def drop_beyond(sets: Sequence[ObservationSet], times: Array) -> None:
    """Nothing is extrapolated in time."""
    for one in sets:
        if one.seconds is not None:
            is_beyond = ~((one.seconds >= times[0]) & (one.seconds <= times[-1]))
            is_usable = ~np.isnan(np.ravel(one.observations.values))
            one.drop(np.flatnonzero(is_beyond & is_usable), "other time")


def at_own_times(
    sets: Sequence[ObservationSet], forecast: EnsembleFiles, method: str, folder: Path,
    skips_failed: bool, log: Sequence[str],
) -> list[Observations]:  # fmt: skip
    """What to analyse for each set. `folder` is for scratch files."""
    timed = [one for one in sets if np.any(_seconds(one))]
    predict = partial(_predict_at_one_time, folder=folder, skips_failed=skips_failed)
    predicted = dict(zip(timed, _predict(timed, forecast, predict), strict=True))
    found: dict[ObservationSet, Observations] = {}
    in_logs = [one for one in timed if one.variable in log and not one.quantity]
    predicted |= {one: _logarithms(one, predicted[one]) for one in in_logs}
    if method in _OF_ONE_TIME and timed:
        for one, now in zip(timed, predict(forecast, timed), strict=True):
            now = _logarithms(one, now) if one in in_logs else now
            change = now.mean(axis=0) - predicted[one].mean(axis=0)
            one.drop(np.flatnonzero(np.isnan(change) & ~np.isnan(now[0] + one.usable)), "outside")
            found[one] = _moved(one, np.nan_to_num(change), one in in_logs)
    else:
        for one in timed:
            one.drop(np.flatnonzero(np.isnan(predicted[one][0]) & ~np.isnan(one.usable)), "outside")
            found[one] = _with_predictions(one, predicted[one], one in in_logs)
    return [found.get(one) or one.for_analysis() for one in sets]


def _logarithms(one: ObservationSet, predicted: Array) -> Array:
    """NaN where all members are 0, as at the time of the analysis."""
    predicted = np.where(predicted.any(axis=0) & ~np.isnan(one.usable), predicted, np.nan)
    if (predicted <= 0).any():
        raise InputError(
            f"--log: a member's {one.variable!r} is {np.nanmin(predicted):g} at an observation of "
            f"{one.path}, which has no logarithm; a lower bound of 0 allows zeros"
        )
    return np.log(predicted)


def _moved(one: ObservationSet, change: Array, is_log: bool) -> Observations:
    """The observations with the forecast's `change` up to the time of the analysis."""
    given, shape = one.observations, np.shape(one.observations.values)
    if is_log:
        one.ratio = np.exp(change)
        ratio = one.ratio.reshape(shape)
        given = replace(given, values=ratio * given.values, std=ratio * np.asarray(given.std))
    else:
        one.shift = change
        given = replace(given, values=(one.usable + change).reshape(shape))
    return replace(one, observations=given).for_analysis()


def _seconds(one: ObservationSet) -> Array:
    return np.where(np.isnan(one.usable), 0.0, 0.0 if one.seconds is None else one.seconds)


def _predict_at_one_time(
    forecast: EnsembleFiles, sets: list[ObservationSet], folder: Path, skips_failed: bool
) -> list[Array]:
    """A member that has failed by then predicts the others' mean, and so adds no covariance."""
    found = predictions(forecast, [one.for_analysis() for one in sets], folder, skips_failed)
    found = list(map(_near_observed, sets, found))
    for own in found if skips_failed else ():
        is_whole = ~np.isnan(own).all(axis=1)
        if is_whole.any() and not is_whole.all():
            own[~is_whole] = own[is_whole].mean(axis=0)
            warnings.warn(
                f"member(s) {', '.join(map(str, np.flatnonzero(~is_whole)))} held NaN or infinity "
                f"at {forecast.date}, and are left out of the comparison with that time",
                stacklevel=2,
            )
    return found


def _predict(
    sets: list[ObservationSet], forecast: EnsembleFiles, predict: Callable[..., list[Array]]
) -> list[Array]:
    """Linear in time. Each of the files' times is read once, and only if it is needed."""
    times, seconds = held_times(forecast), list(map(_seconds, sets))
    totals = [np.zeros((forecast.members, len(one.values))) for one in sets]
    for index, hat in enumerate(np.eye(len(times))):
        shares = [np.interp(own, times, hat) for own in seconds]
        rows = [np.flatnonzero(share) for share in shares]
        parts = {
            k: one if isinstance(one.observations, FieldObs) else one.take(rows[k])
            for k, one in enumerate(sets)
            if len(rows[k])
        }
        if not parts:
            continue
        found = predict(forecast.at(index), list(parts.values()))
        for (k, part), own in zip(parts.items(), found, strict=True):
            own = own[:, rows[k] if part is sets[k] else slice(None)]
            totals[k][:, rows[k]] += shares[k][rows[k]] * own
    return totals


def _near_observed(one: ObservationSet, predicted: Array) -> Array:
    """Directions in one turn, which is the nearest to the observed one."""
    if not one.period:
        return predicted
    per_radian, observed = one.period / (2 * np.pi), np.nan_to_num(one.usable)
    vectors = np.exp(1j * np.nan_to_num(predicted - observed) / per_radian) * ~np.isnan(predicted)
    mean = observed + per_radian * np.angle(vectors.sum(axis=0))
    return predicted - one.period * np.rint((predicted - mean) / one.period)


def _with_predictions(one: ObservationSet, predicted: Array, is_log: bool) -> PredictedObs:
    given, plain = one.observations, one.layout.vertical.plain
    coords, numbers = one.positions(np.arange(len(one.values)))
    level: Any = numbers if one.layout.levels is not None else None
    units = given.level_units
    if one.at_surface or one.is_of_the_ground:
        level, units = "surface", None
    elif level is not None and not units and plain:
        # A bare level would be taken for one of the variable that has most layers.
        level, units = numbers * plain.unit, f"m {plain.positive or ''}".strip()
        if plain.kind == "pressure":
            level, units = (level, "Pa") if plain.is_logarithmic else (numbers, "dbar")
    std = np.broadcast_to(np.asarray(given.std), np.shape(given.values)).ravel()
    return (PredictedLogarithms if is_log else PredictedObs)(
        predicted, one.usable, std, coords=coords, level=level, level_units=units,
        radius=given.radius, vertical_radius=given.vertical_radius, assimilate=given.assimilate,
    )  # fmt: skip
