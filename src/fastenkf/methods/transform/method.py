"""The steps that every transform filter takes."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastenkf._support.errors import InputError
from fastenkf.grid import Grid
from fastenkf.localization.lattice import Lattice, choose_lattice
from fastenkf.localization.neighbours import Sites
from fastenkf.localization.settings import Localization
from fastenkf.methods.base import Method, Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.transform.locate import locate
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.radius import RadiusLadder
from fastenkf.methods.transform.schemes import Scheme
from fastenkf.methods.transform.solver import Solver
from fastenkf.methods.transform.updates import GlobalUpdate, LocalUpdate
from fastenkf.methods.transform.weights import global_weights


class TransformMethod(Method):
    """A filter that adds to the members a combination of their deviations.

    A subclass makes fields of the settings it offers. Its `_solve` forms an `ObservationSpace`,
    and hands that and its `Scheme` to `_transform`.
    """

    def __post_init__(self) -> None:
        _ = self._localization
        if not isinstance(rotate := vars(self).get("rotate", False), bool | np.bool_):
            raise InputError(f"rotate must be True or False, not {rotate!r}", argument="rotate")

    @cached_property
    def _localization(self) -> Localization:
        given = vars(self).get
        return Localization.read(
            given("radius"), given("taper", "gaspari-cohn"), given("vertical_radius"),
            given("weights"), given("stride", 1), given("precision", "double"),
        )  # fmt: skip

    @property
    def _needs_one_grid(self) -> bool:
        return False

    @property
    def _is_local(self) -> bool:
        return self._localization.is_local

    def _transform(
        self, problem: Problem, scheme: Scheme, space: ObservationSpace, centred: bool = True
    ) -> Update:
        """One solve, or one per point. Without `centred`, it is for deviations, not members."""
        settings, threads = self._localization, problem.threads
        if (located := locate(problem, settings)) is None:
            sizes = [len(one.values) for one in problem.observations]
            return GlobalUpdate(global_weights(scheme, space, sizes, centred), threads)
        (network, frame), findings = located, {}
        if any(map(math.isnan, network.radii)):
            choose = problem.choose_radius or RadiusLadder.best
            findings["radius"] = choose(RadiusLadder(problem, network))
            network = replace(network, radius=findings["radius"])
        solver = Solver(scheme, space, centred, settings.precision)
        geometry = Sites.at_places(problem.variables[0].grid, np.empty((0, 2)))
        lattices = _lattices(problem, settings.stride, min(network.radii))
        return LocalUpdate(solver, network, frame, lattices, geometry, threads, findings)


def _lattices(problem: Problem, stride: int | str, radius: float) -> dict[int, Lattice | None]:
    if stride == 1:
        return dict.fromkeys(one.number for one in problem.variables)
    by_grid: dict[Grid, Lattice | None] = {}
    for one in problem.variables:
        if one.grid not in by_grid:
            by_grid[one.grid] = choose_lattice(one.grid, stride, radius, one.name)
    return {one.number: by_grid[one.grid] for one in problem.variables}
