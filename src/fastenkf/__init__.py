"""Fast ensemble Kalman filter analysis on a CPU. Start with `analyze`.

The names in `__all__`, here and in the subpackages listed here and in `compat`, are the public
interface. They are imported on first use, so that a program pays only for what it runs.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastenkf._support.aliases import MovedModules

if TYPE_CHECKING:
    from fastenkf import io as io
    from fastenkf import models, morphing, transforms, twin
    from fastenkf._support.errors import InputError
    from fastenkf._support.info import build_info
    from fastenkf.analysis import Result
    from fastenkf.analysis.call import analyze, predict
    from fastenkf.analysis.covariances import covariance
    from fastenkf.analysis.inflation import RTPP, RTPS
    from fastenkf.assimilation import Assimilation
    from fastenkf.grid import Grid
    from fastenkf.grid.levels import Levels
    from fastenkf.methods.denkf import DEnKF
    from fastenkf.methods.enkf import EnKF
    from fastenkf.methods.etkf import ETKF
    from fastenkf.methods.letkf import LETKF
    from fastenkf.methods.morphing import MorphingEnKF
    from fastenkf.methods.pi import PiEnKF
    from fastenkf.methods.resampling import Resampling
    from fastenkf.methods.spectral import SpectralEnKF
    from fastenkf.models.random_fields import random_field
    from fastenkf.observations import FieldObs, OperatorObs, PointObs, PredictedObs
    from fastenkf.transforms.wavelets import Wavelet

sys.meta_path.append(MovedModules())

_HOMES = {
    "analyze": "analysis.call",
    "predict": "analysis.call",
    "Assimilation": "assimilation",
    "Result": "analysis",
    "InputError": "_support.errors",
    "Grid": "grid",
    "Levels": "grid.levels",
    "FieldObs": "observations",
    "PointObs": "observations",
    "OperatorObs": "observations",
    "PredictedObs": "observations",
    "RTPS": "analysis.inflation",
    "RTPP": "analysis.inflation",
    "SpectralEnKF": "methods.spectral",
    "Wavelet": "transforms.wavelets",
    "LETKF": "methods.letkf",
    "Resampling": "methods.resampling",
    "PiEnKF": "methods.pi",
    "ETKF": "methods.etkf",
    "EnKF": "methods.enkf",
    "DEnKF": "methods.denkf",
    "MorphingEnKF": "methods.morphing",
    "random_field": "models.random_fields",
    "covariance": "analysis.covariances",
    "build_info": "_support.info",
}
__all__ = [
    "ETKF", "LETKF", "RTPP", "RTPS", "Assimilation", "DEnKF", "EnKF", "FieldObs", "Grid",
    "InputError", "Levels", "MorphingEnKF", "OperatorObs", "PiEnKF", "PointObs", "PredictedObs",
    "Resampling", "Result", "SpectralEnKF", "Wavelet", "analyze", "build_info", "covariance",
    "models", "morphing", "predict", "random_field", "transforms", "twin",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    # `io` is not in `__all__`, so that a star import does not hide Python's own.
    if name not in __all__ and name != "io":
        raise AttributeError(f"module 'fastenkf' has no attribute {name!r}")
    module = import_module(f"fastenkf.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "io"]
