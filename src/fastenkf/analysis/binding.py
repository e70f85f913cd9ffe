"""Checks observation sets against the state, and keeps the part that can be used.

A set is first placed, which needs no values. Then the engine fetches what all sets read, and
each is bound: those on masked points are dropped, and the members' predictions are made.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array, as_floats, first_index
from fastenkf._support.errors import InputError, check_number, in_observation_set
from fastenkf.analysis.diagnostics import Status
from fastenkf.analysis.inflation import scale_deviations
from fastenkf.analysis.scales import Back, Scale, physical
from fastenkf.analysis.treatment import Treatments, inspect_members
from fastenkf.engines.base import Engine
from fastenkf.grid import coordinate_count, on_sphere
from fastenkf.grid.interpolation import interpolate_grid, interpolate_line
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.problem import Observed
from fastenkf.methods.state import Variable, as_indices
from fastenkf.observations import FieldObs, Observations, OperatorObs, PointObs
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


@dataclass
class _Placed:
    """Where all the observations of a set lie, before any is dropped."""

    operator: Operator
    coords: Array | None = None
    levels: Array | None = None


def bind(
    sets: Sequence[Observations], engine: Engine, treatments: Treatments,
    as_ensemble: Callable[[Sampler], Any],
) -> list[Bound]:  # fmt: skip
    """`as_ensemble` gives a state in the caller's type, for the caller's operator."""
    found = []
    for number, given in enumerate(sets):
        with _blaming(number, given):
            # A copy, because the values may be a view of an ensemble that is updated in place.
            values = as_floats("values", given.values, np.float64).copy()
            status = _missing(values)
            placed = _place(given, engine, as_ensemble, status)
            if isinstance(placed.operator, Opaque):
                placed.operator = _on_physical(placed.operator, treatments.scales)
            found.append((values, status, placed))
    engine.prefetch(merge_columns(placed.operator.columns for _, _, placed in found))
    bound = []
    for number, (given, (values, status, placed)) in enumerate(zip(sets, found, strict=True)):
        with _blaming(number, given):
            predicted = _meet_forecast(given, placed, engine, treatments, status.ravel())
            usable = status.ravel() == 0 if np.count_nonzero(status) else None
            errors = read_errors(given, values.shape, usable)
        observed = Observed(
            _label(number, given), engine, placed.operator, values.ravel(), *errors,
            placed.coords, placed.levels, predicted,
            number=number, radius=given.radius, vertical_radius=given.vertical_radius,
        )  # fmt: skip
        if usable is not None:
            observed = observed.subset(usable)
        back = _rescale(observed, isinstance(given, (FieldObs, PointObs)), treatments.scales)
        if observed.known_prediction is None and not isinstance(observed.operator, Selection):
            observed.known_prediction = observed.predicted()
        bound.append(Bound(observed, status, back))
    return bound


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


@contextmanager
def _blaming(number: int, given: Observations) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise in_observation_set(error, number, _label(number, given)) from None


def _place(
    given: Observations, engine: Engine, as_ensemble: Callable[[Sampler], Any], status: Array
) -> _Placed:
    variables = engine.variables
    if isinstance(given, FieldObs):
        return _place_field(given, variables, status.shape)
    if isinstance(given, PointObs):
        return _place_points(given, variables, status.ravel())
    if not isinstance(given, OperatorObs):
        placed = _Placed(Opaque(None))
    elif callable(given.operator):
        placed = _place_function(given.operator, engine, as_ensemble)
    else:
        placed = _place_matrix(given.operator, variables, status.size)
    if given.coords is not None:
        placed.coords = _read_coords(given.coords, variables[0], status.ravel())
    return placed


def _meet_forecast(
    given: Observations, placed: _Placed, forecast: Forecast, treatments: Treatments, status: Array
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
    for variable, columns in operator.columns.items():
        masked = forecast.masked_at(variable, columns)
        if masked is None or not masked.any():
            continue
        if isinstance(operator, Selection):
            _drop(status, masked, Status.MASKED)
            continue
        matrix, is_masked = operator.blocks[variable], as_indices(columns)[masked]
        if isinstance(given, PointObs):
            placed.operator = Linear({variable: _avoiding(matrix, is_masked, status)})
        else:
            _drop(status, np.ravel(abs(matrix[:, is_masked]).sum(axis=1)) > 0, Status.MASKED)
    return None


def _avoiding(weights: Any, masked: Array, status: Array) -> Any:
    """Interpolation weights moved to the nodes that are not masked."""
    weights.data[np.isin(weights.indices, masked)] = 0.0
    total = np.ravel(weights.sum(axis=1))
    _drop(status, total <= _NEGLIGIBLE, Status.MASKED)
    weights.data /= np.repeat(np.where(total > _NEGLIGIBLE, total, np.inf), np.diff(weights.indptr))
    weights.eliminate_zeros()
    return weights


def _missing(values: Array) -> Array:
    status = np.zeros(values.shape, np.uint8)
    if np.count_nonzero(np.isfinite(values)) < values.size:
        if np.isinf(values).any():
            raise InputError(f"values is infinite at index {first_index(np.isinf(values))}")
        status[np.isnan(values)] = Status.MISSING
    return status


def _drop(status: Array, where: Array | np.bool_, reason: Status) -> None:
    status[where & (status == 0)] = reason


def _find_variable(name: str | None, variables: Sequence[Variable]) -> int:
    names = [variable.name for variable in variables]
    if name is None and len(names) == 1:
        return 0
    if name not in names:
        raise InputError(f"variable must be one of {names}, not {name!r}")
    return names.index(name)


def _layer_levels(variable: Variable) -> Array:
    levels = np.zeros(1) if variable.levels is None else variable.levels
    if len(np.unique(levels)) < len(levels):
        raise InputError(
            f"a level does not identify one layer of {variable.name!r}, whose layers have shape "
            f"{variable.layer_shape}; select one time first"
        )
    return levels


def _place_field(given: FieldObs, variables: Sequence[Variable], shape: tuple[int, ...]) -> _Placed:
    number = _find_variable(given.variable, variables)
    variable = variables[number]
    grid = variable.grid
    if given.level is None:
        start, expected = 0, variable.layer_shape + grid.shape
    else:
        levels = _layer_levels(variable)
        matches = np.isclose(levels, check_number("level", given.level), rtol=1e-6, atol=0)
        if not matches.any():
            raise InputError(
                f"{variable.name!r} has no level {given.level}, only {levels.tolist()}"
            )
        start, expected = int(np.argmax(matches)) * grid.size, grid.shape
    if shape != expected and [n for n in shape if n != 1] != [n for n in expected if n != 1]:
        whole = (variable.members, *variable.layer_shape, *grid.shape)
        hint = "name the layer with level=" if shape == grid.shape else "members lie along axis 0"
        raise InputError(
            f"values has shape {shape}, but variable {variable.name!r} of shape {whole} "
            f"needs {expected}; {hint}"
        )
    return _Placed(Selection(number, slice(start, start + math.prod(shape))))


def _read_coords(given: Any, variable: Variable, status: Array) -> Array:
    """Positions `(p, coordinates)`, with zero for those that are dropped."""
    coords = as_floats("coords", given, np.float64)
    expected = status.size, coordinate_count(variable.grid)
    if coords.shape != expected and not (
        coords.size == expected[0] * expected[1] and (coords.ndim < 2 and min(expected) <= 1)
    ):
        raise InputError(
            f"coords has shape {coords.shape}, but {status.size} values on {variable.grid} "
            f"need {expected}"
        )
    coords = coords.reshape(expected)
    _drop(status, ~np.isfinite(coords).all(axis=1), Status.NO_POSITION)
    if on_sphere(variable.grid):
        _drop(status, np.abs(coords[:, 0]) > 90.0001, Status.OUTSIDE)
    return np.where(status[:, None] == 0, coords, 0.0)


def _place_points(given: PointObs, variables: Sequence[Variable], status: Array) -> _Placed:
    number = _find_variable(given.variable, variables)
    variable = variables[number]
    coords = _read_coords(given.coords, variable, status)
    stencil = interpolate_grid(variable.grid, coords)
    levels = None
    if given.level is not None:
        levels = as_floats("level", given.level, np.float64).ravel()
        if levels.size not in (1, status.size):
            raise InputError(f"level has {levels.size} entries, but there are {status.size} values")
        levels = np.nan_to_num(np.resize(levels, status.size), nan=np.inf, posinf=np.inf)
        _drop(status, np.isinf(levels), Status.NO_POSITION)
        stencil = interpolate_line(_layer_levels(variable), levels).times(
            stencil, variable.grid.size
        )
    elif variable.layers > 1:
        raise InputError(f"{variable.name!r} has {variable.layers} layers; name one with level=")
    elif variable.levels is not None:
        levels = np.resize(variable.levels, status.size)
    _drop(status, ~stencil.inside, Status.OUTSIDE)
    return _Placed(Linear({number: stencil.matrix(variable.size)}), coords, levels)


def _place_matrix(given: Any, variables: Sequence[Variable], count: int) -> _Placed:
    if sparse.issparse(given):
        matrix = sparse.csr_matrix(given, copy=True)
        try:
            matrix.check_format()  # SciPy builds a matrix without looking at its indices
        except ValueError as error:
            raise InputError(f"operator is not a valid sparse matrix: {error}") from None
        matrix.data = entries = as_floats("operator", matrix.data, np.float64)
    else:
        matrix = entries = np.atleast_2d(as_floats("operator", given, np.float64))
    ends = np.cumsum([variable.size for variable in variables])
    if matrix.shape != (count, ends[-1]):
        raise InputError(
            f"operator has shape {matrix.shape}, but {count} values and this state "
            f"need {(count, int(ends[-1]))}"
        )
    if not np.isfinite(entries).all():
        raise InputError("operator has entries that are not finite")
    blocks = {}
    for number, (variable, end) in enumerate(zip(variables, ends, strict=True)):
        block = matrix if len(variables) == 1 else matrix[:, end - variable.size : end]
        if len(variables) == 1 or abs(block).sum() > 0:
            blocks[number] = block
    return _Placed(Linear(blocks or {len(variables) - 1: block}))


def _place_function(
    function: Callable[[Any], Any], engine: Engine, as_ensemble: Callable[[Sampler], Any]
) -> _Placed:
    if not engine.holds_all:
        raise InputError(
            "a function could gather a Dask-backed ensemble; "
            "apply it yourself, and give PredictedObs(function(ensemble), ...)"
        )

    def run(sample: Sampler) -> Array:
        predicted = as_floats("the operator's result", function(as_ensemble(sample)), np.float64)
        return predicted[:, None] if predicted.ndim == 1 else predicted

    return _Placed(Opaque(run, {one.number: slice(0, one.size) for one in engine.variables}))


def _read_predicted(given: Any, members: int, status: Array) -> Array:
    predicted, expected = as_floats("predicted", given, np.float64).copy(), (members, status.size)
    if predicted.shape != expected and not (status.size == 1 and predicted.shape == expected[:1]):
        raise InputError(f"predicted has shape {predicted.shape}, but (members, p) is {expected}")
    predicted = predicted.reshape(expected)
    predicted[:, status != 0] = 0.0
    masked = inspect_members("predicted", predicted)[1] if status.size else None
    if masked is not None:
        _drop(status, masked, Status.MASKED)
    return predicted
