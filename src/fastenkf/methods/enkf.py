"""The ensemble Kalman filter with perturbed observations."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from fastenkf.methods.problem import Problem
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import ObservationSpace, prepare


@dataclass(frozen=True)
class EnKF(TransformMethod):
    """Each member gets the Kalman update for its own perturbed data (Burgers et al. 1998).

    The perturbations are centred, so the analysis mean is exactly the Kalman mean.

    Parameters
    ----------
    radius, taper, vertical_radius, weights
        Localization, as for `LETKF`. Without any, the filter is global.
    """

    radius: float | None = None
    _: KW_ONLY
    taper: str = "gaspari-cohn"
    vertical_radius: float | None = None
    weights: Any = None

    def _prepare(self, problem: Problem) -> ObservationSpace:
        return prepare(problem, self._localization, perturb=True)
