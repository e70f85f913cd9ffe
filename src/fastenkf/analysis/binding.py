"""Checks observation sets against the state, and keeps the part that can be used.

A set is first placed on the grid, which needs no values, and then among the layers, which may need
the fields that levels are computed from. Then the engine fetches what all sets read, and each is
bound: those on masked points are dropped, and the members' predictions are made.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastenkf._support.arrays import Array, as_floats, first_index
from fastenkf._support.errors import InputError, in_observation_set
from fastenkf.analysis.diagnostics import Status
from fastenkf.analysis.inflation import scale_deviations
from fastenkf.analysis.placing import Placed, drop, place
from fastenkf.analysis.scales import Back, Logarithm, Scale, physical
from fastenkf.analysis.treatment import Treatments, inspect_members
from fastenkf.engines.base import Engine
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.layering import Layering
from fastenkf.methods.problem import Observed
from fastenkf.methods.state import as_indices
from fastenkf.observations import FieldObs, Observations, PointObs, PredictedLogarithms
from fastenkf.observations.errors import read_errors
from fastenkf.observations.operators import (
    Linear,
    Opaque,
    Operator,
    Sampler,
    Selection,
    merge_columns,
)

# A weight below this is rounding: the position lies on another node.
_NEGLIGIBLE = 1e-9


class Bound(NamedTuple):
    observed: Observed  # the usable observations
    status: Array  # a `Status` for each that was given
    back: Back | None = None  # if the set is analysed on another scale


def bind(
    sets: Sequence[Observations], engine: Engine, treatments: Treatments,
    as_ensemble: Callable[[Sampler], Any],
) -> list[Bound]:  # fmt: skip
    """`as_ensemble` gives a state in the caller's type, for the caller's operator."""
    container, found = engine.container, []
    sample = physical(engine.sample, treatments.scales)
    layering = Layering(
        {one.name: one for one in engine.variables}, sample, engine, container.vertical
    )
    for number, given in enumerate(sets):
        with _Blaming(number, given):
            # A copy, because the values may be a view of an ensemble that is updated in place.
            values = as_floats("values", given.values, np.float64).copy()
            status = _missing(values)
            found.append((values, status, place(given, container, engine, as_ensemble, status)))
    stations = [placed.stations for *_, placed in found if placed.stations]
    if stations and (levels := merge_columns(one.reads(layering) for one in stations)):
        engine.prefetch(levels)
    for number, (given, (_, status, placed)) in enumerate(zip(sets, found, strict=True)):
        if own := placed.stations:
            with _Blaming(number, given):
                drop(status.ravel(), ~own.locate(layering), Status.OUTSIDE)
            placed.operator, placed.seen = Linear({own.variable.number: own.rows}), own.seen
        elif placed.computed:
            placed.operator = Opaque(None, placed.computed.columns(engine, treatments.scales))
        elif isinstance(placed.operator, Opaque):
            placed.operator = _on_physical(placed.operator, treatments.scales)
    engine.prefetch(merge_columns(placed.operator.columns for _, _, placed in found))
    bound = []
    for number, (given, (values, status, placed)) in enumerate(zip(sets, found, strict=True)):
        with _Blaming(number, given):
            if computed := placed.computed:
                placed.operator, outside = computed.meet(engine, treatments.scales, values.ravel())
                placed.seen = computed.seen
                drop(status.ravel(), outside, Status.OUTSIDE)
            predicted = _meet_forecast(given, placed, engine, treatments, status.ravel())
            usable = status.ravel() == 0 if np.count_nonzero(status) else None
            errors = read_errors(given, values.shape, usable)
        observed = Observed(
            _label(number, given), engine, placed.operator, values.ravel(), *errors,
            placed.coords, _layer_numbers(placed), predicted,
            number=number, radius=given.radius, vertical_radius=given.vertical_radius,
            seen=placed.seen, layering=layering,
        )  # fmt: skip
        if usable is not None:
            observed = observed.subset(usable)
        back = _rescale(observed, isinstance(given, (FieldObs, PointObs)), treatments.scales)
        if isinstance(given, PredictedLogarithms):
            back = Logarithm().restate(observed)
        if observed.known_prediction is None and not isinstance(observed.operator, Selection):
            observed.known_prediction = observed.predicted()
        bound.append(Bound(observed, status, back))
    return bound


def _layer_numbers(placed: Placed) -> Array | None:
    """The levels as values of the layer coordinate, whatever they were given in."""
    seen, variable = placed.seen, placed.stations.variable if placed.stations else None
    if placed.computed and seen:
        return seen.layers
    if variable is None or placed.coords is None:
        return seen.numbers if seen and seen.measure is None else None
    if variable.levels is None or seen is None or seen.layers is None:
        return None if variable.levels is None else np.resize(variable.levels, len(placed.coords))
    if seen.measure is None and not seen.at_surface.any():
        return seen.numbers
    found = np.interp(seen.layers, np.arange(variable.layers), variable.levels)
    return np.where(seen.at_surface, found, seen.numbers) if seen.measure is None else found


def _rescale(observed: Observed, is_direct: bool, scales: dict[int, Scale]) -> Back | None:
    """A field or stations move to their variable's scale. A matrix reads the quantity itself."""
    read = [scales[k] for k in observed.operator.columns if k in scales]
    if not read or isinstance(observed.operator, Opaque) or not len(observed.values):
        return None
    if is_direct:
        return read[0].restate(observed)
    observed.operator = _on_physical(observed.operator, scales)
    return None


def _on_physical(operator: Operator, scales: dict[int, Scale]) -> Operator:
    if not scales.keys() & operator.columns.keys():
        return operator
    predict: Any = operator.predict
    return Opaque(lambda sample: predict(physical(sample, scales)), operator.columns)


def _label(number: int, given: Observations) -> str:
    return f"observation set {number} ({type(given).__name__})"


class _Blaming(NamedTuple):
    """Names the set in any refusal. It costs less than a generator would."""

    number: int
    given: Observations

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        if isinstance(error, InputError):
            raise in_observation_set(error, self.number, _label(*self)) from None


def _meet_forecast(
    given: Observations, placed: Placed, forecast: Forecast, treatments: Treatments, status: Array
) -> Array | None:
    """Drop what is masked. Returns the predictions, if that took them."""
    operator = placed.operator
    if isinstance(operator, Opaque):
        predicted = operator.predict(forecast.sample)
        members = forecast.variables[0].members
        if predicted is not None:
            return _read_predicted(predicted, members, status)
        predicted = _read_predicted(given.predicted, members, status)  # type: ignore[union-attr]
        scale_deviations(predicted, predicted.mean(axis=0), treatments.common_factor() - 1)
        return predicted
    if placed.stations:
        is_image = isinstance(given, FieldObs)
        if not is_image or (selection := placed.stations.as_selection()) is None:
            return _interpolate(placed, forecast, status)
        placed.operator = operator = selection
    for variable, columns in operator.columns.items():
        masked = forecast.masked_at(variable, columns)
        if masked is None or not masked.any():
            continue
        if isinstance(operator, Linear):
            on_masked = operator.blocks[variable][:, as_indices(columns)[masked]]
            masked = np.ravel(abs(on_masked).sum(axis=1)) > 0
        drop(status, masked, Status.MASKED)
    return None


def _interpolate(placed: Placed, forecast: Forecast, status: Array) -> Array | None:
    """The operator is that of the mean levels. The predictions are each on a member's own."""
    stations = placed.stations
    assert stations is not None
    number, rows, predicted = stations.variable.number, stations.rows, None
    columns = placed.operator.columns[number]
    masked = forecast.masked_at(number, columns)
    is_masked = as_indices(columns)[masked] if masked is not None and masked.any() else None
    if is_masked is not None and stations.coordinate is not None:
        # A layer without a valid node lies below the sea floor or the ground.
        drop(status, stations.needing(_avoid(rows, is_masked)), Status.MASKED)
    if len(stations.between.share) > 1:
        predicted = stations.between.mix(Linear({number: rows}).predict(forecast.sample))
    matrix = stations.mean_operator()
    if is_masked is not None and stations.coordinate is None:
        drop(status, _avoid(matrix, is_masked), Status.MASKED)
    placed.operator = Linear({number: matrix})
    return predicted


def _avoid(weights: Any, masked: Array) -> Array:
    """Move interpolation weights to the nodes that are not masked. Returns which rows have none."""
    weights.data[np.isin(weights.indices, masked)] = 0.0
    total = np.ravel(weights.sum(axis=1))
    weights.data /= np.repeat(np.where(total > _NEGLIGIBLE, total, np.inf), np.diff(weights.indptr))
    weights.eliminate_zeros()
    return total <= _NEGLIGIBLE


def _missing(values: Array) -> Array:
    status = np.zeros(values.shape, np.uint8)
    if np.count_nonzero(np.isfinite(values)) < values.size:
        if np.isinf(values).any():
            raise InputError(f"values is infinite at index {first_index(np.isinf(values))}")
        status[np.isnan(values)] = Status.MISSING
    return status


def _read_predicted(given: Any, members: int, status: Array) -> Array:
    predicted, expected = as_floats("predicted", given, np.float64).copy(), (members, status.size)
    if predicted.shape != expected and not (status.size == 1 and predicted.shape == expected[:1]):
        raise InputError(f"predicted has shape {predicted.shape}, but (members, p) is {expected}")
    predicted = predicted.reshape(expected)
    predicted[:, status != 0] = 0.0
    masked = inspect_members("predicted", predicted)[1] if status.size else None
    if masked is not None:
        drop(status, masked, Status.MASKED)
    return predicted
