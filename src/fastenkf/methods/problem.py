"""What a method is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import Moments, draw_key, moments, normals
from fastenkf.grid import Grid
from fastenkf.methods.state import Variable
from fastenkf.observations.operators import Operator, Selection


@dataclass(eq=False)
class Observed:
    """The p usable observations of one set. All arrays are finite float64."""

    label: str  # names the set in messages, as in "observation set 0 (FieldObs)"
    variables: Sequence[Variable]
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

    @property
    def selection(self) -> Selection:
        """The operator of a set that is known to be a field."""
        assert isinstance(self.operator, Selection)
        return self.operator

    def numbers(self) -> Array:
        """The place of each observation among those of all sets as given, `(p,)`."""
        return self.first_number + (np.arange(len(self.values)) if self.kept is None else self.kept)

    def predicted(self) -> Array:
        """H of each forecast member, `(members, p)`. Read it before writing the analysis.

        The array may be shared, so copy it before changing it.
        """
        if self.known_prediction is not None:
            return self.known_prediction
        prediction = self.operator.predict([variable.forecast for variable in self.variables])
        assert prediction is not None
        return prediction

    @cached_property
    def moments(self) -> Moments:
        """Mean and variance of `predicted()`, each `(p,)`."""
        if isinstance(self.operator, Selection):
            return Moments(*map(self.operator.pick, self.variables[self.operator.variable].moments))
        return moments(self.predicted())

    def positions(self) -> tuple[Array | None, Array | None]:
        """Coordinates `(p, coordinates)` and levels `(p,)`; None for what is unknown."""
        if not isinstance(self.operator, Selection):
            return self.coords, self.levels
        variable = self.variables[self.operator.variable]
        layers, points = np.divmod(self.operator.indices(), variable.grid.size)
        levels = None if variable.levels is None else variable.levels[layers]
        return variable.grid.coordinates(points), levels

    @cached_property
    def cholesky(self) -> Array:
        """The lower factor L of `cov` = LLᵀ."""
        return linalg.cholesky(self.cov, lower=True, check_finite=False)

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
            known_prediction=(
                None if self.known_prediction is None else self.known_prediction.compress(keep, 1)
            ),
        )


@dataclass(eq=False)
class Problem:
    """One analysis: checked, inflated, and with at least one observation in every set."""

    variables: Sequence[Variable]
    observations: Sequence[Observed]
    rng: np.random.Generator
    threads: int
    # The method's own states, by setting: per variable an array (count, layers, points).
    states: dict[str, list[Array]] = field(default_factory=dict)
    observations_given: int = 0  # over all sets, the dropped ones included

    @property
    def members(self) -> int:
        return len(self.variables[0].forecast)

    @property
    def grid(self) -> Grid:
        """The grid of all variables, unless the method's `_grid_use` is "none"."""
        return self.variables[0].grid


@dataclass
class Report:
    """What a method has to say beside the analysis."""

    counts: dict[str, int] = field(default_factory=dict)  # becomes `diagnostics.solver`
    dfs: Sequence[float] | None = None  # degrees of freedom for signal, per observation set
    # "reference" and "errors" become those fields of the result; laid out as `Problem.states`.
    states: dict[str, list[Array]] = field(default_factory=dict)
