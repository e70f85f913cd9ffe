"""The ensemble Kalman filter with perturbed observations.

In the terms of `letkf`, with an innovation δʲ = R^(-1/2)·(y + εʲ − Hxʲ)/q for each member:

    xʲ += A·(I + C)⁻¹·Sᵀδʲ
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from fastenkf.methods.base import Update
from fastenkf.methods.letkf import KALMAN
from fastenkf.methods.problem import Problem
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import prepare


@dataclass(frozen=True)
class EnKF(TransformMethod):
    """Each member gets the Kalman update for its own perturbed data (Burgers et al. 1998).

    The perturbations are centred, so the analysis mean is exactly the Kalman mean.

    Parameters
    ----------
    radius, taper, vertical_radius, weights, stride, precision
        Localization, as for `LETKF`. Without any, the filter is global.

    Examples
    --------
    >>> members = np.array([[-1.0], [0.0], [1.0]])
    >>> result = fe.analyze(members, fe.FieldObs([2.0], std=1.0), fe.EnKF(), rng=0)
    >>> print(result.ensemble.mean().round(6))
    1.0
    """

    radius: float | str | None = None
    _: KW_ONLY
    taper: str = "gaspari-cohn"
    vertical_radius: float | str | None = None
    weights: Any = None
    stride: int | str = 1
    precision: str = "double"

    def _solve(self, problem: Problem) -> Update:
        return self._transform(problem, KALMAN, prepare(problem, perturb=True))
