"""Fast ensemble Kalman filter analysis on a CPU. Start with `analyze`."""

from importlib import import_module
from typing import Any

_HOMES = {
    "analyze": "api",
    "Result": "analysis",
    "Grid": "grid",
    "InputError": "errors",
    "FieldObs": "observations",
    "PointObs": "observations",
    "OperatorObs": "observations",
    "PredictedObs": "observations",
    "RTPS": "inflation",
    "RTPP": "inflation",
    "SpectralEnKF": "methods.spectral",
    "Wavelet": "transforms",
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
_SUBPACKAGES = ("models", "morphing", "transforms", "twin")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"fastenkf.{name}")
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"fastenkf.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'fastenkf' has no attribute {name!r}")
