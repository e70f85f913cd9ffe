"""What cannot run block by block is refused before anything is read, with the way around it."""

from collections.abc import Sequence
from typing import Any

from fastenkf._support.errors import InputError
from fastenkf.grid import is_mesh
from fastenkf.methods.base import Method
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.methods.state import Variable, check_same_coordinates
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.observations import Observations, OperatorObs


def check_out(out: Any) -> None:
    if out is not None:
        raise InputError("a Dask-backed ensemble takes no out=; store result.ensemble instead")


def check_observations(sets: Sequence[Observations]) -> None:
    for number, one in enumerate(sets):
        if isinstance(one, OperatorObs) and callable(one.operator):
            raise InputError(
                f"observation set {number} (OperatorObs): a function could gather a Dask-backed "
                "ensemble; apply it yourself, and give PredictedObs(function(ensemble), ...)"
            )


def check_method(method: Method, variables: Sequence[Variable]) -> SpectralEnKF | TransformMethod:
    name, grid = type(method).__name__, variables[0].grid
    if isinstance(method, SpectralEnKF):
        if is_mesh(grid):
            raise InputError("SpectralEnKF has no basis on an unstructured grid; use LETKF")
        if method.partial != "exact":
            raise _needs_memory(f"partial={method.partial!r}", "use partial='exact'")
        if any(variable.grid != grid for variable in variables):
            raise _needs_memory("SpectralEnKF on several grids", "use LETKF")
        return method
    if not isinstance(method, TransformMethod):
        raise _needs_memory(name, "use SpectralEnKF or LETKF")
    for setting in ("resampling", "errors"):
        if getattr(method, setting, None) is not None:
            raise _needs_memory(f"{name} with {setting}", f"leave out {setting}")
    if method._localization.is_horizontal:
        check_same_coordinates(variables)
    return method


def _needs_memory(what: str, otherwise: str) -> InputError:
    return InputError(
        f"{what} cannot run on Dask; {otherwise}, or analyse the ensemble in memory, without Dask"
    )
