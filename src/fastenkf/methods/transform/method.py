"""The steps that every transform filter takes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.parallel import map_ranges
from fastenkf.grid import Grid
from fastenkf.localization.neighbours import Sites
from fastenkf.localization.settings import Localization
from fastenkf.methods.base import GridUse, Method
from fastenkf.methods.problem import Problem, Report
from fastenkf.methods.transform.local import Block, update_locally
from fastenkf.methods.transform.observation_space import ObservationSpace, prepare
from fastenkf.methods.transform.schemes import KALMAN, Scheme
from fastenkf.methods.transform.weights import global_weights

_VALUES_PER_COPY = 1 << 18


class TransformMethod(Method):
    """A filter that is given by a `Scheme`. A subclass makes fields of the settings it offers."""

    def __post_init__(self) -> None:
        _ = self._localization
        if not isinstance(self._rotates, bool | np.bool_):
            raise InputError(f"rotate must be True or False, not {self._rotates!r}")

    @property
    def _rotates(self) -> bool:
        return vars(self).get("rotate", False)

    @property
    def _scheme(self) -> Scheme:
        return KALMAN

    @cached_property
    def _localization(self) -> Localization:
        settings = vars(self)
        return Localization.read(
            settings.get("radius"), settings.get("taper", "box"),
            settings.get("vertical_radius"), settings.get("weights"),
        )  # fmt: skip

    @property
    def _grid_use(self) -> GridUse:
        return "coordinates" if self._localization.is_horizontal else "none"

    def _prepare(self, problem: Problem) -> ObservationSpace:
        return prepare(problem, self._localization, rotate=self._rotates)

    def _update(self, problem: Problem) -> Report:
        forecasts = [variable.forecast for variable in problem.variables]
        analyses = [variable.analysis for variable in problem.variables]
        return self._transform(problem, self._prepare(problem), forecasts, analyses)

    def _transform(
        self, problem: Problem, space: ObservationSpace, before: Sequence[Array],
        after: Sequence[Array], centred: bool = True,
    ) -> Report:  # fmt: skip
        """Update arrays that are laid out like the problem's variables."""
        scheme, localization, threads = self._scheme, self._localization, problem.threads
        if not localization.is_local:
            sizes = [len(one.values) for one in problem.observations]
            weights = global_weights(scheme, space, sizes, centred)
            for old, new in zip(before, after, strict=True):
                weights.apply(old.reshape(len(old), -1), new.reshape(len(new), -1), threads)
            return Report(dict(weights.counts), weights.dfs)

        by_grid: dict[Grid, list[Block]] = {}
        for variable, old, new in zip(problem.variables, before, after, strict=True):
            if new is not old:
                _copy(old.reshape(-1), new.reshape(-1), threads)
            block = Block(new, variable.levels, variable.masked)
            by_grid.setdefault(variable.grid, []).append(block)
        counts: Counter[str] = Counter()
        for grid, blocks in by_grid.items():
            sites = Sites.of(grid)
            counts.update(
                update_locally(scheme, space, localization, blocks, sites, threads, centred)
            )
        return Report(dict(counts))


def _copy(source: Array, target: Array, threads: int) -> None:
    def copy(start: int, stop: int) -> None:
        target[start:stop] = source[start:stop]

    map_ranges(copy, len(source), _VALUES_PER_COPY, threads)
