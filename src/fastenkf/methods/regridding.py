"""Runs a method on variables that lie on different grids of one domain."""

from __future__ import annotations

import copy
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.statistics import moments
from fastenkf.grid import Grid
from fastenkf.grid.interpolation import interpolate_grid
from fastenkf.methods.base import Method
from fastenkf.methods.problem import Observed, Problem, Report
from fastenkf.methods.state import Variable, check_same_coordinates
from fastenkf.observations.operators import Linear, Opaque, Selection


def update_on_any_grids(method: Method, problem: Problem) -> Report:
    first = problem.variables[0].grid
    if method._grid_use == "none" or all(v.grid == first for v in problem.variables):
        return method._update(problem)
    check_same_coordinates(problem.variables)
    if method._grid_use == "coordinates":
        return _update_each_grid(method, problem)
    return _update_on_one_grid(method, problem)


def _update_each_grid(method: Method, problem: Problem) -> Report:
    # One grid's analysis may overwrite the forecast that the next one's observations read.
    observations = [replace(one, known_prediction=one.predicted()) for one in problem.observations]
    start = copy.deepcopy(problem.rng.bit_generator.state)
    counts: Counter[str] = Counter()
    states: dict[str, list[Any]] = {}
    dfs = None
    for grid in dict.fromkeys(variable.grid for variable in problem.variables):
        numbers = [k for k, variable in enumerate(problem.variables) if variable.grid == grid]
        problem.rng.bit_generator.state = start
        report = method._update(
            replace(
                problem,
                variables=[problem.variables[k] for k in numbers],
                observations=observations,
                states={
                    key: [arrays[k] for k in numbers] for key, arrays in problem.states.items()
                },
            )
        )
        counts.update(report.counts)
        dfs = report.dfs if dfs is None else dfs
        for key, arrays in report.states.items():
            for k, array in zip(numbers, arrays, strict=True):
                states.setdefault(key, [None] * len(problem.variables))[k] = array
    return Report(dict(counts), dfs, states)


class _Visitor:
    """A variable brought to the analysis grid. Only its increment goes back."""

    def __init__(self, home: Variable, grid: Grid) -> None:
        self.home = home
        self._there, masked = _interpolation(home.grid, grid, home.masked, home.layers)
        self.back = _interpolation(grid, home.grid, masked, home.layers)[0]
        forecast = self.bring(home.forecast)
        self.variable = replace(
            home, grid=grid, forecast=forecast, analysis=np.empty_like(forecast),
            moments=moments(forecast), masked=masked,
        )  # fmt: skip

    def bring(self, states: Array) -> Array:
        return _apply(self._there, states)

    def take_back(self, original: Array, before: Array, after: Array) -> Array:
        return original + _apply(self.back, after - before)


def _update_on_one_grid(method: Method, problem: Problem) -> Report:
    grid = _analysis_grid(problem)
    visitors = {k: _Visitor(v, grid) for k, v in enumerate(problem.variables) if v.grid != grid}
    variables = [
        visitors[k].variable if k in visitors else v for k, v in enumerate(problem.variables)
    ]
    states = {
        key: [
            visitors[k].bring(array) if k in visitors else array for k, array in enumerate(arrays)
        ]
        for key, arrays in problem.states.items()
    }
    observations = [_moved(one, visitors, variables) for one in problem.observations]
    report = method._update(
        replace(problem, variables=variables, observations=observations, states=states)
    )
    for k, visitor in visitors.items():
        home, away = visitor.home, visitor.variable
        for key, arrays in report.states.items():
            if key in states:
                arrays[k] = visitor.take_back(problem.states[key][k], states[key][k], arrays[k])
            elif key == "reference":
                arrays[k] = visitor.take_back(home.moments.mean, away.moments.mean, arrays[k])
        home.analysis[...] = visitor.take_back(home.forecast, away.forecast, away.analysis)
    return report


def _analysis_grid(problem: Problem) -> Grid:
    """The grid of the first variable that is observed, fields before stations."""
    operators = [one.operator for one in problem.observations]
    observed = [one.variable for one in operators if isinstance(one, Selection)]
    observed += [min(one.blocks) for one in operators if isinstance(one, Linear)]
    return problem.variables[observed[0] if observed else 0].grid


def _moved(
    observed: Observed, visitors: dict[int, _Visitor], variables: list[Variable]
) -> Observed:
    """The set with its operator on the analysis grid. Innovations stay those of the own grid."""
    if isinstance(observed.operator, Opaque):
        return replace(observed, variables=variables, operator=Opaque(None))
    blocks = observed.operator.matrices([variable.size for variable in observed.variables])
    if not blocks.keys() & visitors.keys():
        return replace(observed, variables=variables)
    if observed.spectrum is not None:
        raise InputError(f"{observed.label}: a spectrum needs all observed variables on one grid")
    coords, levels = observed.positions()
    moved = {k: block @ visitors[k].back if k in visitors else block for k, block in blocks.items()}
    return replace(
        observed, variables=variables, operator=Linear(moved), coords=coords, levels=levels,
        known_prediction=observed.predicted(),
    )  # fmt: skip


def _interpolation(
    source: Grid, target: Grid, masked: Array | None, layers: int
) -> tuple[Any, Array | None]:
    """The matrix from flattened `(layers, source)` to `(layers, target)`, and the new mask."""
    stencil = interpolate_grid(source, target.coordinates())
    if masked is None:
        return sparse.block_diag([stencil.matrix(source.size)] * layers, "csr"), None
    stencils = [stencil.avoiding(layer) for layer in masked]
    matrix = sparse.block_diag([one.matrix(source.size) for one in stencils], "csr")
    return matrix, np.array([~one.weights.any(axis=1) for one in stencils])


def _apply(matrix: Any, states: Array) -> Array:
    result = np.empty((len(states), matrix.shape[0]), states.dtype)
    for row, state in zip(result, states, strict=True):
        row[...] = matrix @ state.ravel()
    return result.reshape(*states.shape[:2], -1)
