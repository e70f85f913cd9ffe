"""The four kinds of observation set. They hold what the user gave; the analysis checks it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class _Options:
    """What every kind of set takes."""

    level_units: str | None = None
    radius: float | None = None
    vertical_radius: float | str | None = None
    assimilate: bool = True


@dataclass(frozen=True, eq=False)
class FieldObs(_Options):
    """An image of one variable on its grid, whole or with gaps.

    Parameters
    ----------
    values
        The grid's shape, or `(*layers, *grid)` to observe every layer. NaN or masked is a gap.
    std
        The error's standard deviation: a number, or an array that broadcasts to `values`.
    spectrum
        Instead of `std`, for correlated errors: the error variance of each mode of the spectral
        filter's basis, laid out as `transforms.get(basis, shape).forward` lays out coefficients.
    variable
        The observed variable, if the ensemble has several.
    level
        The observed layer: a value of the layer coordinate where there is one, else an index.
    """

    values: ArrayLike
    std: ArrayLike | None = None
    _: KW_ONLY
    spectrum: ArrayLike | None = None
    variable: str | None = None
    level: float | None = None


@dataclass(frozen=True, eq=False)
class PointObs(_Options):
    """Stations, at which one variable is interpolated multilinearly.

    A station beside masked points uses the valid ones. One outside the grid is dropped.

    Parameters
    ----------
    coords
        `(p, ndim)`, in the grid's axis order and units, or (lat, lon) in degrees.
    values
        `(p,)`. NaN or masked is not observed.
    std, cov
        The error: a standard deviation, as a number or `(p,)`, or a `(p, p)` covariance.
    variable
        The observed variable, if the ensemble has several.
    level
        A number or `(p,)`: values of the layer coordinate where there is one, else indices.
    """

    coords: ArrayLike
    values: ArrayLike
    std: ArrayLike | None = None
    _: KW_ONLY
    cov: ArrayLike | None = None
    variable: str | None = None
    level: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class OperatorObs(_Options):
    """Observations of any function of the state.

    Parameters
    ----------
    operator
        A dense or sparse `(p, state size)` matrix on the flattened state: the variables in order,
        each as `(*layers, *grid)`. Or a callable from the ensemble to `(members, p)`.
    values
        `(p,)`. NaN or masked is not observed.
    std, cov
        The error: a standard deviation, as a number or `(p,)`, or a `(p, p)` covariance.
    coords
        `(p, ndim)` positions, which a local filter needs.
    """

    operator: Any
    values: ArrayLike
    std: ArrayLike | None = None
    _: KW_ONLY
    cov: ArrayLike | None = None
    coords: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class PredictedObs(_Options):
    """Observations whose operator the user has run, perhaps on the ensemble at other times.

    Parameters
    ----------
    predicted
        `(members, p)`: what each member predicts. Multiplicative inflation acts on it too.
    values
        `(p,)`. NaN or masked is not observed.
    std, cov
        The error: a standard deviation, as a number or `(p,)`, or a `(p, p)` covariance.
    coords
        `(p, ndim)` positions, which a local filter needs.
    """

    predicted: ArrayLike
    values: ArrayLike
    std: ArrayLike | None = None
    _: KW_ONLY
    cov: ArrayLike | None = None
    coords: ArrayLike | None = None


Observations: TypeAlias = FieldObs | PointObs | OperatorObs | PredictedObs
