"""The ensemble transform Kalman filter: the equations of `letkf`, solved once without a taper.

x̄ += A·(I + C)⁻¹·Sᵀδ,   A ← A·(I + C)^(-1/2)
"""

from dataclasses import KW_ONLY, dataclass

from fastenkf.methods.base import Update
from fastenkf.methods.letkf import KALMAN
from fastenkf.methods.problem import Problem
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import prepare


@dataclass(frozen=True)
class ETKF(TransformMethod):
    """The global square-root filter, with the symmetric root (Bishop et al. 2001).

    The analysis has exactly the Kalman mean and covariance of the forecast's sample covariance.
    An observation set that has a `radius` of its own is localized as by the `LETKF`.

    Parameters
    ----------
    rotate
        Turn the analysis deviations by a random rotation that keeps their mean and covariance.

    Examples
    --------
    >>> members = np.array([[-1.0], [0.0], [1.0]])
    >>> fe.analyze(members, fe.FieldObs([2.0], std=1.0), fe.ETKF()).ensemble.ravel().round(3)
    array([0.293, 1.   , 1.707])
    """

    _: KW_ONLY
    rotate: bool = False

    def _solve(self, problem: Problem) -> Update:
        return self._transform(problem, KALMAN, prepare(problem, rotate=self.rotate))
