"""The deterministic ensemble Kalman filter."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.schemes import HALF_GAIN, Scheme


@dataclass(frozen=True)
class DEnKF(TransformMethod):
    """The mean gets the Kalman gain and the deviations half of it (Sakov and Oke 2008).

    The analysis spread is never below the Kalman filter's.

    Parameters
    ----------
    radius, taper, vertical_radius, weights
        Localization, as for `LETKF`. Without any, the filter is global.
    rotate
        Turn the analysis deviations by a random rotation that keeps their mean and covariance.
    """

    radius: float | None = None
    _: KW_ONLY
    taper: str = "gaspari-cohn"
    vertical_radius: float | None = None
    weights: Any = None
    rotate: bool = False

    @property
    def _scheme(self) -> Scheme:
        return HALF_GAIN
