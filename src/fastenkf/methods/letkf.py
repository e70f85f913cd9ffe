"""The local ensemble transform Kalman filter."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from fastenkf._support.errors import InputError
from fastenkf.methods.base import Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.resampling import Resampling
from fastenkf.methods.transform.method import TransformMethod


@dataclass(frozen=True)
class LETKF(TransformMethod):
    """The `ETKF` at each grid point, with the observations near it (Hunt et al. 2007).

    An observation's weight at a point multiplies its inverse error variance. A point that no
    observation reaches keeps its bits.

    Parameters
    ----------
    radius
        The distance at which the weight reaches zero, in the grid's units; km on the sphere.
        An infinite radius gives the global filter.
    taper
        "gaspari-cohn", "box", "gaussian" or "exponential".
    vertical_radius
        The same for the difference in level; the two weights multiply. Without it, all layers at
        a point share one solve. It does not limit observations or variables that have no level.
    weights
        Instead of `radius`: ready weights, as a sparse or dense matrix `(grid points,
        observations)`. Its columns are all observations as given, set after set, missing ones
        included. The observations then need no coordinates.
    rotate
        Turn the analysis deviations by one random rotation that keeps their mean and covariance.
    resampling
        A `Resampling`, to replace one member after the analysis.
    """

    radius: float | None = None
    _: KW_ONLY
    taper: str = "gaspari-cohn"
    vertical_radius: float | None = None
    weights: Any = None
    rotate: bool = False
    resampling: Resampling | None = None

    def __post_init__(self) -> None:
        if self.radius is None and self.weights is None:
            raise InputError("LETKF needs a radius, or weights; ETKF() is the global filter")
        super().__post_init__()
        if not isinstance(self.resampling, Resampling | None):
            raise InputError(f"resampling must be a Resampling or None, not {self.resampling!r}")

    def _states(self) -> dict[str, Any]:
        sample = None if self.resampling is None else self.resampling.sample
        return {} if sample is None else {"sample": sample}

    def _solve(self, problem: Problem) -> Update:
        update = super()._solve(problem)
        return update if self.resampling is None else self.resampling._after(update, problem)
