"""Vertical coordinates that mean something: pressures, heights and depths."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fastenkf._support.arrays import Array, as_numbers
from fastenkf._support.errors import InputError, check_choice, check_positive
from fastenkf._support.units import known_unit, split_quantity
from fastenkf.grid import Grid
from fastenkf.grid.formulas import Formula, Term

Kind: TypeAlias = Literal["pressure", "length", "index"]

# A top level this shallow, in m or dbar, is the top cell of its ocean whatever lies below.
_SHALLOW = 15.0


@dataclass(frozen=True, eq=False)
class Levels:
    """Where the layers of a variable lie: their pressures, heights or depths.

    Parameters
    ----------
    values
        `(layers,)`, or `(layers, *grid)` if they differ between columns, or
        `(members, layers, *grid)` if between members too. It may be a Dask array, or a
        DataArray with its dimensions in any order.
    units
        A pressure such as "hPa", or a length such as "m". Without units the values are indices.
    positive
        For a length, "up" if it is a height and "down" if it is a depth.

    Examples
    --------
    >>> members = np.array([[[280.0], [240.0]], [[282.0], [242.0]]])
    >>> sonde = fe.PointObs([0.0], [262.0], std=1.0, level=500, level_units="hPa")
    >>> levels = fe.Levels([100000, 25000], "Pa")
    >>> fe.predict(members, sonde, grid=fe.Grid(1), levels=levels).round(6).ravel()
    array([260., 262.])
    """

    values: Any = field(repr=False)
    units: str | None = None
    positive: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.positive is not None:
            check_choice("positive", self.positive, ("up", "down"))
        measure = Measure.read(self.units, "units", self.positive)
        if measure.kind == "length" and measure.positive is None:
            raise InputError(
                f"levels in {self.units!r} need positive='up' for heights or 'down' for depths",
                argument="positive",
            )
        values = self.values
        if not hasattr(values, "dims") and not hasattr(values, "vindex"):  # xarray, Dask
            values = as_numbers("levels", values)
        object.__setattr__(self, "values", values if values.ndim else np.atleast_1d(values))


class Measure(NamedTuple):
    """What levels are counted in."""

    kind: Kind = "index"
    unit: float = 1.0  # in Pa or m
    positive: str | None = None

    @classmethod
    def read(cls, units: Any, argument: str, positive: str | None = None) -> Measure:
        """From units such as "hPa", "m" or "m down"."""
        if units is None or units == "":
            return cls(positive=positive)
        if (found := cls.known(units, positive)) is None:
            raise InputError(
                f"{argument} must be a pressure or a length, such as 'hPa' or 'm', not {units!r}",
                argument=argument,
            )
        return found

    @classmethod
    def known(cls, units: Any, positive: str | None = None) -> Measure | None:
        match = re.fullmatch(r"(.+?)(?:\s+(up|down)|\s+MSL)?", str(units).strip())
        unit: Any = match and known_unit(match[1])
        if not match or unit is None or unit.kind not in ("pressure", "length"):
            return None
        return cls(unit.kind, unit.scale, match[2] or positive)

    @property
    def factor(self) -> float:
        """To Pa, or to m upwards."""
        return -self.unit if self.kind == "length" and self.positive == "down" else self.unit

    @property
    def is_logarithmic(self) -> bool:
        """Air pressure is. Sea pressure, in dbar, starts from 0 and stands for depth."""
        return self.kind == "pressure" and self.unit != 1e4


@dataclass(frozen=True, eq=False)
class Coordinate:
    """The levels of one kind that a variable's layers have."""

    formula: Formula
    measure: Measure

    @classmethod
    def uniform(cls, values: Array, measure: Measure) -> Coordinate:
        values = np.ravel(values)
        return cls(Formula.of(Term(values.shape, values=values[None]), None), measure)

    @property
    def grid(self) -> Grid | None:
        return self.formula.grid

    def at(self, points: Array, state: Any = None) -> Array:
        """`(members or 1, layers, points)` in Pa, or in m upwards."""
        levels = self.formula.at(points, state) * self.measure.factor
        return levels if self.grid is None else _without_fills(levels)

    def mean(self, state: Any) -> Coordinate:
        return replace(self, formula=self.formula.mean(state))

    def linear(self, levels: Array) -> Array:
        """What fields are interpolated in. It rises upwards, if the levels have a direction."""
        if self.measure.is_logarithmic:
            with np.errstate(divide="ignore", invalid="ignore"):
                return -np.log(np.where(levels == 0, np.finfo(float).tiny, levels))
        if self.measure.kind == "pressure":
            return -levels / self.measure.unit
        is_falling = self.measure.kind == "index" and self.measure.positive == "down"
        return -levels if is_falling else levels

    def is_submerged(self, columns: Array) -> bool:
        """Whether `(..., layers, points)` of `linear` levels lie below a surface that is at 0."""
        if self.measure.kind != "length":
            return self.measure.kind == "pressure" and not self.measure.is_logarithmic
        # Air may start below sea level, and the tide may lift a sea's top cell above it.
        low, high = (end.reduce(columns, None, initial=0.0) for end in (np.fmin, np.fmax))
        return self.measure.positive == "down" or bool(low < 0 and high <= max(_SHALLOW, -low))

    def reaches_surface(self, columns: Array) -> Array:
        """Whether the highest of such levels is a top cell, and not the start of a deep part."""
        ordered = np.sort(-columns, axis=-2)
        top, second = ordered[..., 0, :], ordered[..., min(1, ordered.shape[-2] - 1), :]
        return np.asarray(top <= np.fmax(_SHALLOW, 1.01 * (second - top)))


def _without_fills(levels: Array) -> Array:
    """NaN for the zeros and huge numbers that models store below the sea floor."""
    size = np.abs(levels)
    is_fill = size > 1e8
    if (size == 0).any():
        is_real = (size > 0) & ~is_fill
        farthest = np.where(is_real, size, 0).argmax(axis=1, keepdims=True)
        nearest = np.where(is_real, size, np.inf).argmin(axis=1, keepdims=True)
        beyond = np.arange(size.shape[1])[:, None] - farthest
        is_fill |= (size == 0) & (beyond * np.sign((farthest - nearest).sum()) > 0)
    return np.where(is_fill, np.nan, levels) if is_fill.any() else levels


@dataclass(frozen=True, eq=False)
class Vertical:
    """All that is known of where a variable's layers lie."""

    # One of each kind. Heights above the ground may be followed by those above sea level.
    coordinates: tuple[Coordinate, ...] = ()
    plain: Coordinate | None = None  # the one that a level without units is on, if it is any
    lack: str = ""  # why a coordinate that the variable should have is missing

    def of_kind(self, kind: Kind) -> Coordinate | None:
        return next((one for one in self.coordinates if one.measure.kind == kind), None)

    def counted_in(self, measure: Measure) -> Coordinate | None:
        """The one that such levels lie on. "m up" is above sea level, if that is known."""
        fitting = [one for one in self.coordinates if one.measure.kind == measure.kind]
        return fitting[-1 if measure.positive == "up" else 0] if fitting else None


class Scale(NamedTuple):
    """What a vertical distance is measured in."""

    kind: Kind
    unit: float | None  # in Pa or m; None for the logarithm of pressure


def read_vertical_radius(given: Any) -> tuple[float, Scale | None]:
    """A radius, infinite for None, and its scale unless it is in the coordinate's own units."""
    if given is None:
        return math.inf, None
    number, units = (
        (split_quantity(given) or (given, "")) if isinstance(given, str) else (given, "")
    )
    radius = check_positive("vertical_radius", number, allow_infinite=True)
    if not units:
        return radius, None
    if units.lower().replace(" ", "") in ("lnp", "ln(p)", "logp"):
        return radius, Scale("pressure", None)
    if (measure := Measure.known(units)) is None:
        raise InputError(
            f"vertical_radius must be like '300hPa', '200m' or '0.8lnp', not {given!r}",
            argument="vertical_radius",
        )
    return radius, Scale(measure.kind, measure.unit)
