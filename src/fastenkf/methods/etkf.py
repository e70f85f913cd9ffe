"""The ensemble transform Kalman filter."""

from dataclasses import KW_ONLY, dataclass

from fastenkf.methods.transform.method import TransformMethod


@dataclass(frozen=True)
class ETKF(TransformMethod):
    """The global square-root filter, with the symmetric root (Bishop et al. 2001).

    The analysis has exactly the Kalman mean and covariance of the forecast's sample covariance.

    Parameters
    ----------
    rotate
        Turn the analysis deviations by a random rotation that keeps their mean and covariance.
    """

    _: KW_ONLY
    rotate: bool = False
