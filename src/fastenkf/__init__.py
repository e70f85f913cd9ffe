"""Fast ensemble Kalman filter analysis on a CPU. Start with `analyze`.

The names in `__all__`, here and in the subpackages listed here and in `compat`, are the public
interface. They are imported on first use, so that a program pays only for what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastenkf import models, morphing, transforms, twin
    from fastenkf.analysis import Result
    from fastenkf.api import analyze
    from fastenkf.covariances import covariance
    from fastenkf.errors import InputError
    from fastenkf.grid import Grid
    from fastenkf.inflation import RTPP, RTPS
    from fastenkf.info import build_info
    from fastenkf.methods.denkf import DEnKF
    from fastenkf.methods.enkf import EnKF
    from fastenkf.methods.etkf import ETKF
    from fastenkf.methods.letkf import LETKF
    from fastenkf.methods.morphing import MorphingEnKF
    from fastenkf.methods.pi import PiEnKF
    from fastenkf.methods.resampling import Resampling
    from fastenkf.methods.spectral import SpectralEnKF
    from fastenkf.observations import FieldObs, OperatorObs, PointObs, PredictedObs
    from fastenkf.random_fields import random_field
    from fastenkf.transforms.wavelets import Wavelet

_HOMES = {
    "analyze": "api",
    "Result": "analysis",
    "InputError": "errors",
    "Grid": "grid",
    "FieldObs": "observations",
    "PointObs": "observations",
    "OperatorObs": "observations",
    "PredictedObs": "observations",
    "RTPS": "inflation",
    "RTPP": "inflation",
    "SpectralEnKF": "methods.spectral",
    "Wavelet": "transforms.wavelets",
    "LETKF": "methods.letkf",
    "Resampling": "methods.resampling",
    "PiEnKF": "methods.pi",
    "ETKF": "methods.etkf",
    "EnKF": "methods.enkf",
    "DEnKF": "methods.denkf",
    "MorphingEnKF": "methods.morphing",
    "random_field": "random_fields",
    "covariance": "covariances",
    "build_info": "info",
}
__all__ = [
    "ETKF", "LETKF", "RTPP", "RTPS", "DEnKF", "EnKF", "FieldObs", "Grid", "InputError",
    "MorphingEnKF", "OperatorObs", "PiEnKF", "PointObs", "PredictedObs", "Resampling", "Result",
    "SpectralEnKF", "Wavelet", "analyze", "build_info", "covariance", "models", "morphing",
    "random_field", "transforms", "twin",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in __all__:
        raise AttributeError(f"module 'fastenkf' has no attribute {name!r}")
    module = import_module(f"fastenkf.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
