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
        It may also be "surface", or with `level_units` any level.
    level_units
        The units of `level`, such as "hPa" or "m". "m down" is a depth and "m up" a height.
    radius, vertical_radius
        For a local filter, these replace the method's own for this set.
    assimilate
        If False, the set is only scored in the diagnostics.

    Examples
    --------
    >>> members = np.array([[-1.0, 0.0], [1.0, 4.0]])
    >>> image = fe.FieldObs([2.0, np.nan], std=1.0)
    >>> fe.analyze(members, image, fe.ETKF()).diagnostics.observations[0].status.tolist()
    ['used', 'missing']
    """

    values: ArrayLike
    std: ArrayLike | None = None
    _: KW_ONLY
    spectrum: ArrayLike | None = None
    variable: str | None = None
    level: float | str | None = None


@dataclass(frozen=True, eq=False)
class PointObs(_Options):
    """Stations, at which one variable is interpolated multilinearly.

    A station beside masked points uses the valid ones. One outside the grid is dropped.

    Parameters
    ----------
    coords
        `(p, ndim)`, in the grid's axis order and units, or (lat, lon) in degrees.
        On an xarray ensemble with a `grid_mapping`, `{"lat": ..., "lon": ...}` is projected.
    values
        `(p,)`. NaN or masked is not observed.
    std, cov
        The error: a standard deviation, as a number or `(p,)`, or a `(p, p)` covariance.
    variable
        The observed variable, if the ensemble has several.
    level
        A number or `(p,)`: values of the layer coordinate where there is one, else indices.
        Any may be "surface".
    level_units
        The units of `level`, such as "hPa" or "m". "m down" is a depth and "m up" a height.
    radius, vertical_radius
        For a local filter, these replace the method's own for this set.
    assimilate
        If False, the set is only scored in the diagnostics.

    Examples
    --------
    >>> members = np.array([[-1.0, 0.0], [1.0, 4.0]])
    >>> fe.predict(members, fe.PointObs([0.5], [1.0], std=0.1)).ravel()
    array([-0.5,  2.5])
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
    level
        A number or `(p,)`, or "surface": where they lie for a `vertical_radius`.
    level_units
        The units of `level`, such as "hPa" or "m". "m down" is a depth and "m up" a height.
    radius, vertical_radius
        For a local filter, these replace the method's own for this set.
    assimilate
        If False, the set is only scored in the diagnostics.

    Examples
    --------
    >>> members = np.array([[-1.0, 0.0], [1.0, 4.0]])
    >>> fe.predict(members, fe.OperatorObs([[1.0, 1.0]], [3.0], std=0.5)).ravel()
    array([-1.,  5.])
    """

    operator: Any
    values: ArrayLike
    std: ArrayLike | None = None
    _: KW_ONLY
    cov: ArrayLike | None = None
    coords: ArrayLike | None = None
    level: ArrayLike | None = None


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
    level
        A number or `(p,)`, or "surface": where they lie for a `vertical_radius`.
    level_units
        The units of `level`, such as "hPa" or "m". "m down" is a depth and "m up" a height.
    radius, vertical_radius
        For a local filter, these replace the method's own for this set.
    assimilate
        If False, the set is only scored in the diagnostics.

    Examples
    --------
    >>> members = np.array([[-1.0, 0.0], [1.0, 4.0]])
    >>> squares = fe.PredictedObs(members[:, 1:] ** 2, [9.0], std=1.0)
    >>> fe.analyze(members, squares, fe.ETKF()).ensemble.mean(axis=0).round(2)
    array([0.12, 2.25])
    """

    predicted: ArrayLike
    values: ArrayLike
    std: ArrayLike | None = None
    _: KW_ONLY
    cov: ArrayLike | None = None
    coords: ArrayLike | None = None
    level: ArrayLike | None = None


class PredictedLogarithms(PredictedObs):
    """Of a variable that is analysed as logarithms. `predicted` are those; `values` are not."""


Observations: TypeAlias = FieldObs | PointObs | OperatorObs | PredictedObs
