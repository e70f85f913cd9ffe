"""The local ensemble transform Kalman filter.

With the forecast deviations A as columns, q = √(N−1), and at each point R⁻¹ times the taper:

    S = R^(-1/2)·HA/q,   δ = R^(-1/2)·(y − mean of Hx)/q,   C = SᵀS
    x̄ += A·m(C)·Sᵀδ,     A ← A·t(C)
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.methods.base import Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.resampling import Resampling
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import prepare
from fastenkf.methods.transform.schemes import Scheme, inverse_root_fractions


def m(c: Array) -> Array:
    """The analysis covariance in ensemble space."""
    return 1 / (1 + c)


def t(c: Array) -> Array:
    """Its symmetric root."""
    return 1 / np.sqrt(1 + c)


KALMAN = Scheme(m, t, inverse_root_fractions)


@dataclass(frozen=True)
class LETKF(TransformMethod):
    """The `ETKF` at each grid point, with the observations near it (Hunt et al. 2007).

    An observation's weight at a point multiplies its inverse error variance. A point that no
    observation reaches keeps its bits.

    Parameters
    ----------
    radius
        The distance at which the weight reaches zero, in the grid's units; km on the sphere.
        An infinite radius gives the global filter. "auto" takes the radius at which the
        observations predict each other best, and `diagnostics.radius` tells which. An observation
        set's own `radius` replaces this one.
    taper
        "gaspari-cohn", "box", "gaussian" or "exponential".
    vertical_radius
        The same for the difference in level; the two weights multiply. It is a number in the units
        of the layers' coordinate, or text such as "300hPa", "200m" or "0.8lnp". Without it, all
        layers at a point share one solve. What has no level lies at the surface if the levels have
        units, and is otherwise not limited.
    weights
        Instead of `radius`: ready weights, as a sparse or dense matrix `(grid points,
        observations)`. Its columns are all observations as given, set after set, missing ones
        included. The observations then need no coordinates.
    stride
        Solve at every `stride`-th point of each axis, and interpolate the weights between them
        (Yang et al. 2009). "auto" is the largest that leaves five strides in the smallest radius.
        A mesh has no axes, so there a stride is an error and "auto" is 1.
    precision
        "single" solves in float32 where that costs at most about 3e-4 of the spread. The other
        solves are made in double, and `diagnostics.solver` counts them as `needed_double`.
    rotate
        Turn the analysis deviations by one random rotation that keeps their mean and covariance.
    resampling
        A `Resampling`, to replace one member after the analysis.

    Examples
    --------
    Three members, −1, 0 and 1 everywhere on a line, and one observation at its start:

    >>> members = np.multiply.outer([-1.0, 0.0, 1.0], np.ones(6))
    >>> station = fe.PointObs([[0.0]], [2.0], std=1.0)
    >>> result = fe.analyze(members, station, fe.LETKF(radius=4))
    >>> result.ensemble.mean(axis=0).round(2)
    array([1.  , 0.81, 0.34, 0.03, 0.  , 0.  ])
    """

    radius: float | str | None = None
    _: KW_ONLY
    taper: str = "gaspari-cohn"
    vertical_radius: float | str | None = None
    weights: Any = None
    stride: int | str = 1
    precision: str = "double"
    rotate: bool = False
    resampling: Resampling | None = None

    def __post_init__(self) -> None:
        if self.radius is None and self.weights is None:
            raise InputError(
                "LETKF needs a radius (or 'auto'), or weights; ETKF() is the global filter",
                argument="radius",
            )
        super().__post_init__()
        if not isinstance(self.resampling, Resampling | None):
            raise InputError(
                f"resampling must be a Resampling or None, not {self.resampling!r}",
                argument="resampling",
            )

    def _states(self) -> dict[str, Any]:
        sample = None if self.resampling is None else self.resampling.sample
        return {} if sample is None else {"sample": sample}

    def _solve(self, problem: Problem) -> Update:
        update = self._transform(problem, KALMAN, prepare(problem, rotate=self.rotate))
        return update if self.resampling is None else self.resampling._after(update, problem)
