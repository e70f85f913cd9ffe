"""The deterministic ensemble Kalman filter: the equations of `letkf`, with another t."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from fastenkf._support.arrays import Array
from fastenkf.methods.base import Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import prepare
from fastenkf.methods.transform.schemes import OnePole, Scheme


def m(c: Array) -> Array:
    """x̄ += A·m(C)·Sᵀδ is the Kalman update of the mean."""
    return 1 / (1 + c)


def t(c: Array) -> Array:
    """A ← A·t(C) is A − ½·K·HA."""
    return 1 - c * m(c) / 2


HALF_GAIN = Scheme(m, t, OnePole(0.5))


@dataclass(frozen=True)
class DEnKF(TransformMethod):
    """The mean gets the Kalman gain and the deviations half of it (Sakov and Oke 2008).

    The analysis spread is never below the Kalman filter's.

    Parameters
    ----------
    radius, taper, vertical_radius, weights, stride, precision
        Localization, as for `LETKF`. Without any, the filter is global.
    rotate
        Turn the analysis deviations by a random rotation that keeps their mean and covariance.

    Examples
    --------
    >>> members = np.array([[-1.0], [0.0], [1.0]])
    >>> fe.analyze(members, fe.FieldObs([2.0], std=1.0), fe.DEnKF()).ensemble.ravel().round(3)
    array([0.25, 1.  , 1.75])
    """

    radius: float | str | None = None
    _: KW_ONLY
    taper: str = "gaspari-cohn"
    vertical_radius: float | str | None = None
    weights: Any = None
    stride: int | str = 1
    precision: str = "double"
    rotate: bool = False

    def _solve(self, problem: Problem) -> Update:
        return self._transform(problem, HALF_GAIN, prepare(problem, rotate=self.rotate))
