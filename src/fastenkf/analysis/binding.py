"""Checks an observation set against the state, and keeps the part that can be used."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array, as_floats, first_index
from fastenkf._support.errors import InputError, check_number
from fastenkf.analysis.diagnostics import Status
from fastenkf.analysis.inflation import scale_deviations
from fastenkf.grid import coordinate_count, on_sphere
from fastenkf.grid.interpolation import interpolate_grid, interpolate_line
from fastenkf.methods.problem import Observed
from fastenkf.methods.state import Variable, inspect_members
from fastenkf.observations import FieldObs, Observations, OperatorObs, PointObs
from fastenkf.observations.errors import read_errors
from fastenkf.observations.operators import Linear, Opaque, Operator, Selection


@dataclass
class _Placed:
    """Where all the observations of a set lie, before any is dropped."""

    operator: Operator
    coords: Array | None = None
    levels: Array | None = None
    predicted: Array | None = None


def bind(
    number: int,
    given: Observations,
    variables: Sequence[Variable],
    as_ensemble: Callable[[Sequence[Array]], Any],
    inflation: float,
) -> tuple[Observed, Array]:
    """The usable observations of a set, and a `Status` for each one that was given.

    `as_ensemble` turns the variables' arrays into the caller's type, for the caller's operator.
    """
    label = f"observation set {number} ({type(given).__name__})"
    try:
        # A copy, because the values may be a view of an ensemble that is updated in place.
        values = as_floats("values", given.values, np.float64).copy()
        status = _missing(values)
        if isinstance(given, FieldObs):
            placed = _place_field(given, variables, values.shape, status.ravel())
        elif isinstance(given, PointObs):
            placed = _place_points(given, variables, status.ravel())
        else:
            if not isinstance(given, OperatorObs):
                placed = _place_predicted(given.predicted, variables, status.ravel(), None)
                assert placed.predicted is not None
                scale_deviations(placed.predicted, placed.predicted.mean(axis=0), inflation - 1)
            elif callable(given.operator):
                function = _run_on_ensemble(given.operator, as_ensemble)
                predicted = function([variable.forecast for variable in variables])
                placed = _place_predicted(predicted, variables, status.ravel(), function)
            else:
                placed = _place_matrix(given.operator, variables, status.ravel())
            if given.coords is not None:
                placed.coords = _read_coords(given.coords, variables[0], status.ravel())
        usable = status.ravel() == 0 if np.count_nonzero(status) else None
        variance, cov, spectrum = read_errors(given, values.shape, usable)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    observed = Observed(
        label, variables, placed.operator, values.ravel(), variance, cov, spectrum,
        placed.coords, placed.levels, placed.predicted,
    )  # fmt: skip
    if usable is not None:
        observed = observed.subset(usable)
    if isinstance(observed.operator, Linear):
        observed.known_prediction = observed.predicted()
    return observed, status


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


def _place_field(
    given: FieldObs, variables: Sequence[Variable], shape: tuple[int, ...], status: Array
) -> _Placed:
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
        whole = (len(variable.forecast), *variable.layer_shape, *grid.shape)
        hint = "name the layer with level=" if shape == grid.shape else "members lie along axis 0"
        raise InputError(
            f"values has shape {shape}, but variable {variable.name!r} of shape {whole} "
            f"needs {expected}; {hint}"
        )
    selection = Selection(number, slice(start, start + status.size))
    if variable.masked is not None:
        _drop(status, selection.pick(variable.masked), Status.MASKED)
    return _Placed(selection)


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
    if variable.masked is not None:
        stencil = stencil.avoiding(variable.masked)
        _drop(status, ~stencil.weights.any(axis=1), Status.MASKED)
    return _Placed(Linear({number: stencil.matrix(variable.size)}), coords, levels)


def _place_matrix(given: Any, variables: Sequence[Variable], status: Array) -> _Placed:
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
    if matrix.shape != (status.size, ends[-1]):
        raise InputError(
            f"operator has shape {matrix.shape}, but {status.size} values and this state "
            f"need {(status.size, int(ends[-1]))}"
        )
    if not np.isfinite(entries).all():
        raise InputError("operator has entries that are not finite")
    blocks = {}
    for number, (variable, end) in enumerate(zip(variables, ends, strict=True)):
        block = matrix if len(variables) == 1 else matrix[:, end - variable.size : end]
        if variable.masked is not None:
            _drop(status, abs(block) @ variable.masked.ravel().astype(float) > 0, Status.MASKED)
        if len(variables) == 1 or abs(block).sum() > 0:
            blocks[number] = block
    return _Placed(Linear(blocks or {len(variables) - 1: block}))


def _run_on_ensemble(
    operator: Callable[[Any], Any], as_ensemble: Callable[[Sequence[Array]], Any]
) -> Callable[[Sequence[Array]], Array]:
    def run(state: Sequence[Array]) -> Array:
        predicted = as_floats("the operator's result", operator(as_ensemble(state)), np.float64)
        return predicted[:, None] if predicted.ndim == 1 else predicted

    return run


def _place_predicted(
    given: Any,
    variables: Sequence[Variable],
    status: Array,
    function: Callable[[Sequence[Array]], Array] | None,
) -> _Placed:
    predicted = as_floats("predicted", given, np.float64).copy()
    expected = len(variables[0].forecast), status.size
    if predicted.shape != expected and not (status.size == 1 and predicted.shape == expected[:1]):
        raise InputError(f"predicted has shape {predicted.shape}, but (members, p) is {expected}")
    predicted = predicted.reshape(expected)
    predicted[:, status != 0] = 0.0
    masked = inspect_members("predicted", predicted, 1)[1] if status.size else None
    if masked is not None:
        _drop(status, masked, Status.MASKED)
    return _Placed(Opaque(function), predicted=predicted)
