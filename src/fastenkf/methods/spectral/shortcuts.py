"""The papers' two ways to turn a field with gaps into a whole one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.statistics import Moments
from fastenkf.grid import Grid
from fastenkf.methods.problem import Observed, Problem, Report
from fastenkf.methods.spectral.layers import layer_spans
from fastenkf.methods.state import Variable
from fastenkf.observations.operators import Selection

Update = Callable[[Problem], Report]


def update_augmented(problem: Problem, update: Update) -> Report:
    """Observe x₀ = mask·x whole, with zeros in the gaps (Kasanický, Mandel and Vejmelka 2015)."""
    variables, observations = list(problem.variables), []
    for observed in problem.observations:
        if _has_gaps(observed):
            layers, mask = _coverage(observed)
            variable = variables[observed.selection.variable]
            masked = np.ascontiguousarray(variable.forecast[:, layers] * mask)
            found = Moments(*(one[layers] * mask for one in variable.moments))
            variables.append(Variable("", variable.grid, (), None, masked, masked, found))
            values = np.zeros(mask.size)
            values[mask.ravel()] = observed.values
            observed = replace(
                observed,
                operator=Selection(len(variables) - 1, slice(0, mask.size)),
                values=values,
                variance=np.broadcast_to(_one_variance(observed, "augmented"), mask.size),
            )
        observations.append(observed)
    observations = [replace(one, variables=variables) for one in observations]
    return update(replace(problem, variables=variables, observations=observations))


def update_subdomain(problem: Problem, update: Update) -> Report:
    """Analyse the observed rectangle alone, and leave the rest (Mandel et al. 2010)."""
    if not any(map(_has_gaps, problem.observations)):
        return update(problem)
    shape = problem.grid.shape
    box = _rectangle(problem.observations[0], shape)
    grid = Grid([side.stop - side.start for side in box[1:]])

    def inside(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *shape)[box]

    def crop(values: Array) -> Array:
        return inside(values).copy().reshape(*values.shape[:-1], -1)

    variables = []
    for variable in problem.variables:
        part, found = crop(variable.forecast), Moments(*map(crop, variable.moments))
        variables.append(Variable(variable.name, grid, (), None, part, part, found))
    observations = []
    for observed in problem.observations:
        if _rectangle(observed, shape) != box:
            raise InputError(
                f"{observed.label}: partial='subdomain' needs every field on the same rectangle; "
                "use partial='exact'"
            )
        index = np.ravel([k * grid.size + np.arange(grid.size) for k in layer_spans(observed)])
        operator = Selection(observed.selection.variable, index)
        observations.append(replace(observed, variables=variables, operator=operator))
    report = update(replace(problem, variables=variables, observations=observations))
    for variable, part_variable in zip(problem.variables, variables, strict=True):
        variable.keep_forecast()
        target = inside(variable.analysis)
        target[...] = part_variable.analysis.reshape(target.shape)
    return report


def _has_gaps(observed: Observed) -> bool:
    if not isinstance(observed.operator, Selection):
        return False
    points = observed.variables[observed.operator.variable].grid.size
    return len(observed.values) < len(layer_spans(observed)) * points


def _coverage(observed: Observed) -> tuple[Array, Array]:
    """The layers that a field observes, and where: `(layers,)` and `(layers, points)`."""
    mask = np.zeros(observed.variables[observed.selection.variable].forecast.shape[1:], bool)
    mask.ravel()[observed.selection.index] = True
    layers = np.array(list(layer_spans(observed)))
    return layers, mask[layers]


def _one_variance(observed: Observed, shortcut: str) -> float:
    if np.ptp(observed.variance):
        raise InputError(
            f"{observed.label}: partial={shortcut!r} needs one std for the whole field; "
            "use partial='exact'"
        )
    return float(observed.variance[0])


def _rectangle(observed: Observed, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The index of the observed rectangle in the trailing axes of an array."""
    if isinstance(observed.operator, Selection):
        mask = _coverage(observed)[1].reshape(-1, *shape)
        box: Any = (..., *(slice(at.min(), at.max() + 1) for at in np.nonzero(mask)[1:]))
        if mask[box].all():
            return box
    raise InputError(
        f"{observed.label}: partial='subdomain' needs fields that fill a rectangle; "
        "use partial='exact'"
    )
