"""The filter that the options describe."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import fastenkf
from fastenkf._support.errors import InputError
from fastenkf._support.units import conversion
from fastenkf.cli.analyze.options import METHODS
from fastenkf.containers.labelled.roles import units_along
from fastenkf.grid import on_sphere
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.states import read_state, read_states
from fastenkf.methods.base import Method

_SAME_NAME = (
    "basis", "smoothing", "update", "radius", "vertical_radius", "taper", "rotate", "resampling",
    "variant", "position_std", "margin", "reference",
)  # fmt: skip
# The option that gives each of the filters' settings.
_OPTIONS = {key: key for key in _SAME_NAME} | {"errors": "error_ensemble"}


def build_method(
    arguments: Namespace, forecast: EnsembleFiles, names: Collection[str]
) -> tuple[Method, list[str]]:
    """The filter for the variables `names`, and a warning for each option that it does not take."""
    values = {key: getattr(arguments, option) for key, option in _OPTIONS.items()}
    given = {key: value for key, value in values.items() if value is not None}
    if arguments.method == "letkf" and "radius" not in given:
        raise InputError("--method letkf needs --radius, such as 500km")
    if arguments.climatology and not arguments.resampling:
        raise InputError("--climatology is for --resampling")
    if arguments.resampling == "norm" and not arguments.climatology:
        raise InputError("--resampling norm needs --climatology, a file of sample states")
    if arguments.error_ensemble_out and not (arguments.error_ensemble and arguments.method == "pi"):
        raise InputError("--error-ensemble-out is for --method pi with --error-ensemble")
    if arguments.reference_out and arguments.method != "morphing":
        raise InputError("--reference-out is for --method morphing")

    def build(name: str) -> Method:
        kind = getattr(fastenkf, METHODS[name])
        takes = inspect.signature(kind).parameters
        own = {key: read(key, given.pop(key)) for key in list(given) if key in takes}
        return kind(build("spectral"), **own) if name == "morphing" else kind(**own)

    def read(key: str, value: Any) -> Any:
        if key in ("radius", "vertical_radius"):
            return _length(key, value[0], value[1], forecast, names)
        if key == "resampling":
            sample = arguments.climatology and read_states(arguments.climatology, names)
            return fastenkf.Resampling(value, sample=sample)
        if key == "errors":
            return read_states(value, names)
        return read_state(value, names) if key == "reference" else value

    method = build(arguments.method)
    return method, [f"{_flag(key)} has no effect on --method {arguments.method}" for key in given]


def _length(
    key: str, number: float, units: str, forecast: EnsembleFiles, names: Collection[str]
) -> float:
    """A radius in the units of the grid, or of the vertical coordinate."""
    template, layouts = forecast.template, [forecast.layouts[name] for name in names]
    if key == "vertical_radius":
        own = {units_along(template, one.level_name) for one in layouts if one.level_dim}
    elif on_sphere(layouts[0].grid):
        own = {"km"}
    else:
        own = {units_along(template, name) for name in layouts[0].plane.axis_names}
    if not units or not own:
        return number
    if len(own) > 1 or own == {""}:
        raise InputError(
            f"{_flag(key)} is in {units}, but the forecast's coordinates do not state one unit; "
            "give a plain number, in their units or in grid steps if there are none"
        )
    return conversion(units, own.pop(), _flag(key))(number)


def _flag(key: str) -> str:
    return "--" + _OPTIONS[key].replace("_", "-")
