"""Methods and analysis functions for DAPPER 1.7 to 1.9. Importing this imports DAPPER."""

from fastenkf.compat.dapper.analyses import EnKF_analysis, local_analyses
from fastenkf.compat.dapper.methods import LETKF, EnKF, PiEnKF, ResamplingLETKF, SpectralEnKF

__all__ = [
    "LETKF",
    "EnKF",
    "EnKF_analysis",
    "PiEnKF",
    "ResamplingLETKF",
    "SpectralEnKF",
    "local_analyses",
]
