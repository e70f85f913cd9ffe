"""What a filter's solve is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, in_observation_set
from fastenkf._support.statistics import Moments, draw_key, moments, normals
from fastenkf.grid import Grid
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.layering import Layering
from fastenkf.methods.state import Variable
from fastenkf.observations.levels import SeenLevels
from fastenkf.observations.operators import Operator, Selection


@dataclass(eq=False)
class Observed:
    """The p usable observations of one set. All arrays are finite float64."""

    label: str  # names the set in messages, as in "observation set 0 (FieldObs)"
    forecast: Forecast
    operator: Operator
    values: Array  # (p,)
    variance: Array  # (p,): the diagonal of R; a broadcast view (stride 0) if it is one number
    cov: Array | None = None  # (p, p): R, where it is not diagonal
    spectrum: Array | None = None  # R per mode, for the spectral filter alone
    coords: Array | None = None  # (p, coordinates), if the user gave any
    levels: Array | None = None  # (p,), if the user gave any
    known_prediction: Array | None = None  # (members, p), if it has been computed
    first_number: int = 0  # how many observations were given in the sets before this one
    kept: Array | None = None  # (p,): places in the set as given, if any were dropped
    number: int | None = None  # among the sets as given
    # The set's own localization as the user gave it, which replaces the method's.
    radius: Any = None
    vertical_radius: Any = None
    seen: SeenLevels | None = None  # the levels as given; `levels` are on the layer coordinate
    layering: Layering | None = None

    @property
    def variables(self) -> Sequence[Variable]:
        return self.forecast.variables

    def refusal(self, cause: str) -> InputError:
        """An error that is this set's fault."""
        return in_observation_set(InputError(cause), self.number, self.label)

    @property
    def selection(self) -> Selection:
        """The operator of a set that is known to be a field."""
        assert isinstance(self.operator, Selection)
        return self.operator

    def numbers(self) -> Array:
        """The place of each observation among those of all sets as given, `(p,)`."""
        return self.first_number + (np.arange(len(self.values)) if self.kept is None else self.kept)

    def predicted(self) -> Array:
        """H of each forecast member, `(members, p)`. It may be shared, so do not change it."""
        if self.known_prediction is not None:
            return self.known_prediction
        prediction = self.operator.predict(self.forecast.sample)
        assert prediction is not None
        return prediction

    @cached_property
    def moments(self) -> Moments:
        """Mean and variance of `predicted()`, each `(p,)`."""
        if isinstance(self.operator, Selection):
            block, at = self.forecast.locate(self.operator.variable, self.operator.index)
            return Moments(*(one.ravel()[at] for one in block.moments))
        return moments(self.predicted())

    def positions(self) -> tuple[Array | None, Array | None]:
        """Coordinates `(p, coordinates)` and levels `(p,)`; None for what is unknown."""
        if not isinstance(self.operator, Selection):
            return self.coords, self.levels
        variable = self.variables[self.operator.variable]
        layers, points = np.divmod(self.operator.indices(), variable.grid.size)
        levels = None if variable.levels is None else variable.levels[layers]
        return variable.grid.coordinates(points), levels

    def seen_levels(self) -> SeenLevels | None:
        if self.seen or self.layering is None:
            return self.seen
        if isinstance(self.operator, Selection):
            variable = self.variables[self.operator.variable]
            layers = self.operator.indices() // variable.grid.size
        elif self.levels is not None:  # stations in a variable's only layer
            variable = self.variables[next(iter(self.operator.columns))]
            layers = np.zeros(len(self.values), int)
        else:
            return None
        unstated = np.broadcast_to(np.nan, len(layers))
        return SeenLevels(unstated, None, self.layering.vertical(variable.name), layers)

    @cached_property
    def cholesky(self) -> Array:
        """The lower factor L of `cov` = LLᵀ."""
        return scipy.linalg.cholesky(self.cov, lower=True, check_finite=False)

    def draw_errors(self, members: int, rng: np.random.Generator, *, center: bool) -> Array:
        """Draws from N(0, R), `(members, p)`; with `center`, less their mean over the members."""
        white = normals(draw_key(rng), members, len(self.values))
        if center:
            white -= white.mean(axis=0)
        if self.cov is not None:
            return white @ self.cholesky.T
        white *= np.sqrt(self.variance)
        return white

    def subset(self, keep: Array) -> Observed:
        """The observations where the boolean `keep` is true."""
        uniform = self.variance.strides == (0,)
        return replace(
            self,
            operator=self.operator.subset(keep),
            values=self.values[keep],
            kept=np.flatnonzero(keep) if self.kept is None else self.kept[keep],
            variance=self.variance[: np.count_nonzero(keep)] if uniform else self.variance[keep],
            cov=None if self.cov is None else self.cov[np.ix_(keep, keep)],
            coords=None if self.coords is None else self.coords[keep],
            levels=None if self.levels is None else self.levels[keep],
            seen=self.seen and self.seen.subset(keep),
            known_prediction=(
                None if self.known_prediction is None else self.known_prediction.compress(keep, 1)
            ),
        )


@dataclass(eq=False)
class Problem:
    """One analysis: checked, inflated, and with at least one observation in every set."""

    forecast: Forecast
    observations: Sequence[Observed]
    rng: np.random.Generator
    threads: int
    # The method's own states, by setting: per variable an array (count, layers, points).
    states: dict[str, list[Array]] = field(default_factory=dict)
    observations_given: int = 0  # over all sets, the dropped ones included
    # For radius="auto": from the ladder of candidates to one, if not by these observations alone.
    choose_radius: Callable[[Any], float] | None = None

    @property
    def variables(self) -> Sequence[Variable]:
        return self.forecast.variables

    @property
    def members(self) -> int:
        return self.forecast.variables[0].members

    @property
    def grid(self) -> Grid:
        """The grid of all variables, if the method needs one grid."""
        return self.forecast.variables[0].grid

    def on(self, forecast: Forecast, observations: Sequence[Observed]) -> Problem:
        """The same problem posed on other variables, which the sets' operators must fit."""
        sets = [replace(one, forecast=forecast) for one in observations]
        return replace(self, forecast=forecast, observations=sets)


@dataclass
class Report:
    """What `Method._update` returns; the fields are those of an `Update`."""

    counts: dict[str, int] = field(default_factory=dict)
    dfs: Sequence[float] | None = None
    findings: dict[str, Any] = field(default_factory=dict)
