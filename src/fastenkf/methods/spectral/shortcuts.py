"""The papers' two ways to turn a field with gaps into a whole one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid import Grid
from fastenkf.methods.base import Update
from fastenkf.methods.derived import Derivation, DerivedUpdate
from fastenkf.methods.forecast import DerivedForecast
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.spectral.layers import layer_spans
from fastenkf.methods.state import Block, Region, Variable
from fastenkf.observations.operators import Selection

Solve = Callable[[Problem], Update]


def solve_augmented(problem: Problem, solve: Solve) -> Update:
    """Observe x₀ = mask·x whole, with zeros in the gaps (Kasanický, Mandel and Vejmelka 2015)."""
    variables, observations, added = list(problem.variables), [], {}
    for observed in problem.observations:
        if _has_gaps(observed):
            layers, mask = _coverage(observed)
            home = variables[observed.selection.variable]
            extra = replace(home, number=len(variables), layer_shape=(len(layers),), levels=None)
            variables.append(extra)
            seen = problem.forecast.read(home.region(layers)).forecast * mask
            added[extra.number] = Block.of(extra.region(), seen)
            values = np.zeros(mask.size)
            values[mask.ravel()] = observed.values
            observed = replace(
                observed,
                operator=Selection(extra.number, slice(0, mask.size)),
                values=values,
                variance=np.broadcast_to(_one_variance(observed, "augmented"), mask.size),
                known_prediction=None,
            )
        observations.append(observed)
    if not added:
        return solve(problem)

    def read(region: Region) -> Block:
        extra = added.get(region.variable.number)
        return problem.forecast.read(region) if extra is None else extra.part(region)

    return DerivedUpdate(solve(problem.on(DerivedForecast(variables, read), observations)))


def solve_subdomain(problem: Problem, solve: Solve) -> Update:
    """Analyse the observed rectangle alone, and leave the rest (Mandel et al. 2010)."""
    if not any(map(_has_gaps, problem.observations)):
        return solve(problem)
    shape = problem.grid.shape
    box = _rectangle(problem.observations[0], shape)
    grid, observations = Grid([side.stop - side.start for side in box[1:]]), []
    for observed in problem.observations:
        if _rectangle(observed, shape) != box:
            raise observed.refusal(
                "partial='subdomain' needs every field on the same rectangle; use partial='exact'"
            )
        index = np.ravel([k * grid.size + np.arange(grid.size) for k in layer_spans(observed)])
        observations.append(
            replace(observed, operator=Selection(observed.selection.variable, index))
        )
    crop = _Crop([replace(variable, grid=grid) for variable in problem.variables], box)
    return DerivedUpdate(solve(problem.on(crop.of(problem.forecast), observations)), crop)


class _Crop(Derivation):
    def __init__(self, variables: list[Variable], box: tuple[Any, ...]) -> None:
        self.variables, self._box = variables, box

    def derive(self, block: Block) -> Block:
        return Block.of(self.region(block.region), self._inside(block, block.forecast).copy())

    def carry_back(self, block: Block, derived: Block) -> None:
        block.keep_forecast()
        target = self._inside(block, block.analysis)
        target[...] = derived.analysis.reshape(target.shape)

    def _inside(self, block: Block, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *block.grid.shape)[self._box]


def _has_gaps(observed: Observed) -> bool:
    if not isinstance(observed.operator, Selection):
        return False
    points = observed.variables[observed.operator.variable].grid.size
    return len(observed.values) < len(layer_spans(observed)) * points


def _coverage(observed: Observed) -> tuple[Array, Array]:
    """The layers that a field observes, and where: `(layers,)` and `(layers, points)`."""
    variable = observed.variables[observed.selection.variable]
    mask = np.zeros((variable.layers, variable.grid.size), bool)
    mask.ravel()[observed.selection.index] = True
    layers = np.array(list(layer_spans(observed)))
    return layers, mask[layers]


def _one_variance(observed: Observed, shortcut: str) -> float:
    if np.ptp(observed.variance):
        raise observed.refusal(
            f"partial={shortcut!r} needs one std for the whole field; use partial='exact'"
        )
    return float(observed.variance[0])


def _rectangle(observed: Observed, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The index of the observed rectangle in the trailing axes of an array."""
    if isinstance(observed.operator, Selection):
        mask = _coverage(observed)[1].reshape(-1, *shape)
        box: Any = (..., *(slice(at.min(), at.max() + 1) for at in np.nonzero(mask)[1:]))
        if mask[box].all():
            return box
    raise observed.refusal(
        "partial='subdomain' needs fields that fill a rectangle; use partial='exact'"
    )
