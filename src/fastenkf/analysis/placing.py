"""Where the observations of a set lie in the state. That needs no values of the forecast."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf.analysis.computed import Computed
from fastenkf.analysis.diagnostics import Status
from fastenkf.analysis.stations import Stations, coordinate_for, layer_numbers
from fastenkf.containers import Container
from fastenkf.engines.base import Engine
from fastenkf.grid import Grid, coordinate_count, on_sphere, repeated_columns
from fastenkf.grid.levels import Vertical
from fastenkf.methods.state import Variable
from fastenkf.observations import FieldObs, Observations, OperatorObs, PointObs
from fastenkf.observations.levels import SeenLevels
from fastenkf.observations.operators import Linear, Opaque, Operator, Sampler, Selection


@dataclass
class Placed:
    """All the observations of a set, before any is dropped."""

    operator: Operator = field(default_factory=lambda: Opaque(None))
    coords: Array | None = None
    seen: SeenLevels | None = None
    stations: Stations | None = None  # these give the operator, once they are among the layers
    computed: Computed | None = None  # this gives it, once it has met the forecast


def drop(status: Array, where: Array | np.bool_, reason: Status) -> None:
    status[where & (status == 0)] = reason


def place(
    given: Observations, container: Container, engine: Engine,
    as_ensemble: Callable[[Sampler], Any], status: Array,
) -> Placed:  # fmt: skip
    variables, shape, status = engine.variables, status.shape, status.ravel()
    seen = SeenLevels.read(given.level, given.level_units, status.size)
    if seen is not None:
        drop(status, np.isinf(seen.numbers), Status.NO_POSITION)
    quantities = container.conventions.quantities
    if isinstance(given, PointObs) and given.variable and given.variable in quantities:
        coords = _read_coords(given.coords, variables[0].grid, status)
        computed = Computed(given.variable, quantities[given.variable], container, coords, seen)
        return Placed(coords=coords, computed=computed)
    if isinstance(given, (FieldObs, PointObs)):
        variable = _find_variable(given.variable, variables, list(quantities))
        vertical = Vertical() if seen is None else container.vertical(variable.name)
        if isinstance(given, FieldObs):
            return _place_field(given, variable, vertical, seen, shape, status)
        coords = _read_coords(given.coords, variable.grid, status)
        return Placed(coords=coords, stations=Stations(variable, vertical, coords, seen))
    placed = Placed(seen=seen)
    if isinstance(given, OperatorObs) and callable(given.operator):
        placed.operator = _function(given.operator, engine, as_ensemble)
    elif isinstance(given, OperatorObs):
        placed.operator = _matrix(given.operator, variables, status.size)
    if given.coords is not None:
        placed.coords = _read_coords(given.coords, variables[0].grid, status)
    return placed


def _find_variable(
    name: str | None, variables: Sequence[Variable], computed: list[str]
) -> Variable:
    names = [variable.name for variable in variables]
    if name is None and len(names) == 1:
        return variables[0]
    if name not in names:
        problem = f"variable must be one of {names}, not {name!r}"
        problem += f"; it may also be one of {computed}" * bool(computed)
        raise InputError(problem, argument="variable")
    return variables[names.index(name)]


def _place_field(
    given: FieldObs, variable: Variable, vertical: Vertical, seen: SeenLevels | None,
    shape: tuple[int, ...], status: Array,
) -> Placed:  # fmt: skip
    grid = variable.grid
    expected = variable.layer_shape + grid.shape if seen is None else grid.shape
    layer = 0 if seen is None else _layer_of_image(given, variable, vertical)
    if shape != expected and [n for n in shape if n != 1] != [n for n in expected if n != 1]:
        whole = (variable.members, *variable.layer_shape, *grid.shape)
        hint = "name the layer with level=" if shape == grid.shape else "members lie along axis 0"
        raise InputError(
            f"values has shape {shape}, but variable {variable.name!r} of shape {whole} "
            f"needs {expected}; {hint}"
        )
    if given.spectrum is None and (count := repeated_columns(grid)):
        rows = status.reshape(-1, grid.shape[-1])
        drop(rows[:, -count:], rows[:, :count] == Status.USED, Status.REPEAT)
    if layer is not None:
        start = layer * grid.size
        return Placed(Selection(variable.number, slice(start, start + math.prod(shape))))
    if given.spectrum is not None:
        raise InputError("an image with a spectrum must lie on one layer", argument="spectrum")
    return Placed(coords=grid.coordinates(), stations=Stations(variable, vertical, None, seen))


def _layer_of_image(given: FieldObs, variable: Variable, vertical: Vertical) -> int | None:
    """None if the image lies between layers, so that its pixels are stations."""
    seen = SeenLevels.read(given.level, given.level_units, 1)
    assert seen is not None
    if np.isinf(seen.numbers[0]):
        raise InputError(f"level must be a number, not {given.level!r}", argument="level")
    coordinate, numbers = coordinate_for(seen, variable, vertical), layer_numbers(variable)
    if seen.at_surface[0]:
        return 0 if variable.layers == 1 else None
    if coordinate is not None and coordinate.grid is not None:
        return None
    if coordinate is not None and seen.measure is not None:
        own = coordinate.at(np.zeros(1, int)).ravel()
        matches = np.isclose(own, seen.on(coordinate), rtol=1e-6, atol=0)
        return int(matches.argmax()) if matches.any() else None
    matches = np.isclose(numbers, seen.numbers, rtol=1e-6, atol=0)
    if not matches.any():
        problem = f"{variable.name!r} has no level {given.level}, only {numbers.tolist()}"
        raise InputError(problem, argument="level", variable=variable.name)
    return int(matches.argmax())


def _read_coords(given: Any, grid: Grid, status: Array) -> Array:
    """Positions `(p, coordinates)`, with zero for those that are dropped."""
    coords = as_floats("coords", given, np.float64)
    expected = status.size, coordinate_count(grid)
    if coords.shape != expected and not (
        coords.size == expected[0] * expected[1] and (coords.ndim < 2 and min(expected) <= 1)
    ):
        raise InputError(
            f"coords has shape {coords.shape}, but {status.size} values on {grid} need {expected}"
        )
    coords = coords.reshape(expected)
    if not np.isfinite(coords).all():
        drop(status, ~np.isfinite(coords).all(axis=1), Status.NO_POSITION)
    if on_sphere(grid):
        drop(status, np.abs(coords[:, 0]) > 90.0001, Status.OUTSIDE)
    return np.where(status[:, None] == 0, coords, 0.0) if status.any() else coords.copy()


def _matrix(given: Any, variables: Sequence[Variable], count: int) -> Operator:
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
    return Linear(blocks or {len(variables) - 1: block})


def _function(
    function: Callable[[Any], Any], engine: Engine, as_ensemble: Callable[[Sampler], Any]
) -> Operator:
    if not engine.holds_all:
        raise InputError(
            "a function could gather a Dask-backed ensemble; "
            "apply it yourself, and give PredictedObs(function(ensemble), ...)"
        )

    def run(sample: Sampler) -> Array:
        predicted = as_floats("the operator's result", function(as_ensemble(sample)), np.float64)
        return predicted[:, None] if predicted.ndim == 1 else predicted

    return Opaque(run, {one.number: slice(0, one.size) for one in engine.variables})
