"""The steps that every transform filter takes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fastenkf._support.errors import InputError
from fastenkf.localization.settings import Localization
from fastenkf.methods.base import Method, Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.transform.observation_space import ObservationSpace, prepare
from fastenkf.methods.transform.schemes import KALMAN, Scheme
from fastenkf.methods.transform.updates import GlobalUpdate, LocalUpdate
from fastenkf.methods.transform.weights import global_weights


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
    def _needs_one_grid(self) -> bool:
        return False

    @property
    def _is_local(self) -> bool:
        return self._localization.is_local

    def _prepare(self, problem: Problem) -> ObservationSpace:
        return prepare(problem, self._localization, rotate=self._rotates)

    def _solve(self, problem: Problem) -> Update:
        return self._update_from(problem, self._prepare(problem))

    def _update_from(
        self, problem: Problem, space: ObservationSpace, centred: bool = True
    ) -> Update:
        """Without `centred`, the update is for values that are deviations already."""
        if self._is_local:
            return LocalUpdate(self._scheme, space, self._localization, problem.threads, centred)
        sizes = [len(one.values) for one in problem.observations]
        return GlobalUpdate(global_weights(self._scheme, space, sizes, centred), problem.threads)
