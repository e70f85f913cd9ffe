"""Runs a filter that needs one grid on variables that lie on several, or repeat a meridian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array
from fastenkf.grid import Grid, without_repeats
from fastenkf.grid.interpolation import interpolate_grid
from fastenkf.grid.stencil import Stencil
from fastenkf.methods.base import Method, Update, solve
from fastenkf.methods.derived import Derivation, DerivedUpdate
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.state import Block, Variable, as_indices, as_slice, check_same_coordinates
from fastenkf.observations.operators import Linear, Opaque, Selection, linearized


def solve_on_any_grids(method: Method, problem: Problem) -> Update:
    variables = problem.variables
    if not method._needs_one_grid:
        return solve(method, problem)
    grid = whole = _analysis_grid(problem)
    if all(one.spectrum is None for one in problem.observations):
        grid = without_repeats(whole)
    if all(variable.grid == grid for variable in variables):
        return solve(method, problem)
    check_same_coordinates(variables)
    regridding = _Regridding(variables, grid, problem.states)
    observations = [regridding.move(one) for one in problem.observations]
    posed = problem.on(regridding.of(problem.forecast), observations)
    posed.states = {
        what: [
            regridding.bring(own, problem, variable)
            for own, variable in zip(states, variables, strict=True)
        ]
        for what, states in problem.states.items()
    }
    update = solve(method, posed)
    if "displacement" in update.findings and grid is not whole:
        columns = np.arange(whole.shape[1]) % grid.shape[1]
        update.findings = {
            **update.findings,
            "displacement": update.findings["displacement"][..., columns],
        }
    return DerivedUpdate(update, regridding)


class _Regridding(Derivation):
    """Brings variables to the analysis grid. Only their increments go back."""

    def __init__(
        self, homes: Sequence[Variable], grid: Grid, states: dict[str, list[Array]]
    ) -> None:
        self.variables, self._states = [replace(home, grid=grid) for home in homes], states
        self._stencils = {
            other: _stencils(other, grid) for other in {h.grid for h in homes} - {grid}
        }

    def derive(self, block: Block) -> Block:
        if block.grid not in self._stencils:
            return block
        there, _, masked = self._matrices(block)
        values = _apply(there, block.forecast)
        return Block.of(self.region(block.region), values, masked).with_new_analysis()

    def carry_back(self, block: Block, derived: Block) -> None:
        there, back, _ = self._matrices(block)
        for what, after in derived.outputs.items():
            if what in self._states:
                original = block.region.cut(self._states[what][block.region.variable.number])
                before = _apply(there, original)
            else:
                original, before = block.moments.mean, derived.moments.mean
            block.outputs[what] = original + _apply(back, after - before)
        block.analysis[...] = block.forecast + _apply(back, derived.analysis - derived.forecast)

    def bring(self, states: Array, problem: Problem, home: Variable) -> Array:
        """A method's own states of one variable, on the analysis grid."""
        if home.grid not in self._stencils:
            return states
        return _apply(self._matrices(problem.forecast.read(home.region()))[0], states)

    def move(self, observed: Observed) -> Observed:
        """The set with its operator on the analysis grid. Innovations stay those of its own."""
        operator, homes = linearized(observed.operator), observed.variables
        if not isinstance(operator, (Selection, Linear)):
            return replace(observed, operator=Opaque(None), known_prediction=observed.predicted())
        away = [k for k in operator.columns if homes[k].grid in self._stencils]
        if not away:
            return observed
        if observed.spectrum is not None:
            raise observed.refusal("a spectrum needs all observed variables on one grid")
        if isinstance(operator, Selection) and (moved := self._same_values(operator, homes)):
            return replace(observed, operator=moved)
        matrices = dict(operator.matrices([home.size for home in homes]))
        for k in away:
            home, size = homes[k], self.variables[k].grid.size
            backs = [sparse.csr_matrix((home.grid.size, size))] * home.layers
            for layer in np.unique(as_indices(operator.columns[k]) // home.grid.size):
                backs[layer] = self._matrices(observed.forecast.read(home.region([layer])))[1]
            matrices[k] = matrices[k] @ sparse.block_diag(backs, "csr")
        coords, levels = observed.positions()
        return replace(
            observed, operator=Linear(matrices), coords=coords, levels=levels,
            known_prediction=observed.predicted(), seen=observed.seen_levels(),
        )  # fmt: skip

    def _same_values(self, selection: Selection, homes: Sequence[Variable]) -> Selection | None:
        """An image stays one if its grid only repeats meridians, and it is not on the copies."""
        home, grid = homes[selection.variable].grid, self.variables[selection.variable].grid
        rows, columns = np.divmod(selection.indices(), home.shape[-1])
        if without_repeats(home) != grid or columns.max() >= grid.shape[-1]:
            return None
        return Selection(selection.variable, as_slice(rows * grid.shape[-1] + columns))

    def _matrices(self, block: Block) -> tuple[Any, Any, Array | None]:
        """To the analysis grid and back, on flattened layers; and the mask on that grid."""
        (there, back), layers = self._stencils[block.grid], len(block.region.layers)
        forth, masked = _matrix(there, block.grid.size, block.masked, layers)
        return forth, _matrix(back, len(there.inside), masked, layers)[0], masked


def _analysis_grid(problem: Problem) -> Grid:
    """The grid of the first variable that is observed, fields before stations."""
    operators = [linearized(one.operator) for one in problem.observations]
    observed = [one.variable for one in operators if isinstance(one, Selection)]
    observed += [min(one.blocks) for one in operators if isinstance(one, Linear)]
    return problem.variables[observed[0] if observed else 0].grid


def _stencils(home: Grid, grid: Grid) -> tuple[Stencil, Stencil]:
    """To the analysis grid, and back."""
    if without_repeats(home) != grid:
        return interpolate_grid(home, grid.coordinates()), interpolate_grid(
            grid, home.coordinates()
        )
    there = np.arange(home.size).reshape(home.shape)[:, : grid.shape[1]]
    back = np.arange(grid.size).reshape(grid.shape)[:, np.arange(home.shape[1]) % grid.shape[1]]
    return Stencil.on_nodes(there.ravel()), Stencil.on_nodes(back.ravel())


def _matrix(
    stencil: Stencil, size: int, masked: Array | None, layers: int
) -> tuple[Any, Array | None]:
    if masked is None:
        return sparse.block_diag([stencil.matrix(size)] * layers, "csr"), None
    stencils = [stencil.avoiding(layer) for layer in masked]
    matrix = sparse.block_diag([one.matrix(size) for one in stencils], "csr")
    return matrix, np.array([~one.weights.any(axis=1) for one in stencils])


def _apply(matrix: Any, states: Array) -> Array:
    result = np.empty((len(states), matrix.shape[0]), states.dtype)
    for row, state in zip(result, states, strict=True):
        row[...] = matrix @ state.ravel()
    return result.reshape(*states.shape[:2], -1)
