"""The flags of the filters, and the filter that they describe."""

from __future__ import annotations

import argparse
import inspect
import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fastenkf
from fastenkf._support.errors import InputError
from fastenkf._support.units import conversion, known_unit
from fastenkf.cli.analyze.flag_values import named, quantity
from fastenkf.grid import on_sphere
from fastenkf.grid.levels import read_vertical_radius
from fastenkf.methods.base import Method

if TYPE_CHECKING:
    from fastenkf.io.ensemble import EnsembleFiles
    from fastenkf.io.observations.sets import ObservationSet

INPUTS = ("reference", "error_ensemble", "climatology")
OUTPUTS = ("reference_out", "error_ensemble_out")

METHODS = {
    "spectral": "SpectralEnKF",
    "letkf": "LETKF",
    "pi": "PiEnKF",
    "etkf": "ETKF",
    "enkf": "EnKF",
    "denkf": "DEnKF",
    "morphing": "MorphingEnKF",
}
_SAME_NAME = (
    "basis", "smoothing", "update", "radius", "vertical_radius", "taper", "rotate", "resampling",
    "stride", "precision", "variant", "position_std", "margin", "reference",
)  # fmt: skip
_RADII = ("radius", "vertical_radius")
_LOCAL_METHODS = ("letkf", "pi", "enkf", "denkf")
# The option that gives each of the filters' settings.
_OPTIONS = {key: key for key in _SAME_NAME} | {"errors": "error_ensemble"}


# fmt: off
def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the filter").add_argument
    add("--method", choices=METHODS, default="spectral", help="the filter (default: spectral)")
    add("--basis", help="spectral: dct (default), dst, fft or a wavelet such as coif2")
    add("--smoothing", type=int, metavar="MODES",
        help="spectral: modes per axis over which variances are averaged (default: 5)")
    add("--update", help="spectral: perturbed (default) or sqrt")
    add("--radius", type=named(_radius), action="append", metavar="[NAME=]LENGTH",
        help="letkf, pi, enkf, denkf: where an observation's weight reaches zero, such as 500km, "
        "or auto; with NAME, for the observations of that variable or file")
    add("--vertical-radius", type=named(quantity), action="append", metavar="[NAME=]LENGTH",
        help="the same between levels, such as 300hPa, 200m or 0.8lnp")
    add("--stride", type=_stride, metavar="POINTS",
        help="with a radius: solve every so many points and interpolate, or auto (default: 1)")
    add("--precision", choices=("double", "single"),
        help="with a radius: single solves in float32 where that is safe (default: double)")
    add("--taper", help="gaspari-cohn (default), gaussian, exponential or box")
    add("--rotate", action="store_true", default=None,
        help="letkf, etkf, denkf: rotate the analysis deviations at random")
    add("--resampling", metavar="CRITERION", help="letkf: orthogonal, or norm with --climatology")
    add("--climatology", type=Path, metavar="FILE", help="a sample of states for --resampling")
    add("--variant", help="pi: deterministic (default), perturbed or perturbed-symmetric")
    add("--error-ensemble", type=Path, metavar="FILE",
        help="pi: the forecast errors of the extended algorithm")
    add("--error-ensemble-out", type=Path, metavar="FILE", help="write the analysed errors")
    add("--position-std", type=float, metavar="PIXELS",
        help="morphing: the error of the observed position (default: 1)")
    add("--margin", type=int, metavar="PIXELS",
        help="morphing: room around the image, so that features can cross its edge")
    add("--reference", type=Path, metavar="FILE", help="morphing: the reference state")
    add("--reference-out", type=Path, metavar="FILE", help="write the next cycle's reference")
# fmt: on


def build_method(
    arguments: argparse.Namespace, forecast: EnsembleFiles, names: Collection[str]
) -> tuple[Method, list[str]]:
    """The filter for the variables `names`, and a warning for each option that it does not take."""
    from fastenkf.io.states import read_state, read_states

    values = {key: getattr(arguments, option) for key, option in _OPTIONS.items()}
    is_local = arguments.method in _LOCAL_METHODS
    for key in _RADII:
        if values[key] and is_local:
            values[key] = dict(values[key]).get("")
    given = {key: value for key, value in values.items() if value is not None}
    if arguments.method == "letkf" and "radius" not in given:
        if not arguments.radius:
            raise InputError("--method letkf needs --radius, such as 500km or auto")
        given["radius"] = (math.inf, "")  # `give_radii` sees that no set is left to it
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
        if key in _RADII:
            return _length(key, value, forecast, names)
        if key == "resampling":
            sample = arguments.climatology and read_states(arguments.climatology, names)
            return fastenkf.Resampling(value, sample=sample)
        if key == "errors":
            return read_states(value, names)
        return read_state(value, names) if key == "reference" else value

    method = build(arguments.method)
    return method, [f"{_flag(key)} has no effect on --method {arguments.method}" for key in given]


def give_radii(
    arguments: argparse.Namespace, forecast: EnsembleFiles, sets: Sequence[ObservationSet]
) -> None:
    """Gives each set the radii that were given under one of its names."""
    known = [(one.path.name, str(one.path), one.path.stem, one.name, one.variable) for one in sets]
    for key in _RADII if arguments.method in _LOCAL_METHODS else ():
        given = dict(getattr(arguments, key) or ())
        for name in given:
            if name and not any(name in own for own in known):
                observed = ", ".join(dict.fromkeys(one.variable for one in sets))
                raise InputError(
                    f"{_flag(key)} names {name!r}, which is neither a file of observations nor "
                    f"one of their variables: {observed}"
                )
            if name and given[name] == "auto":
                raise InputError(f"--radius auto is for all observations, not for {name!r} alone")
        for one, own in zip(sets, known, strict=True):
            if found := [given[name] for name in own if name and name in given]:
                radius: Any = {key: _length(key, found[0], forecast, list(forecast.layouts))}
                one.observations = replace(one.observations, **radius)
            elif key == "radius" and given and "" not in given and one.observations.assimilate:
                raise InputError(
                    f"the observations of {own[-1]!r} have no radius; add --radius without a name"
                )


def _radius(text: str) -> tuple[float, str] | str:
    return text if text == "auto" else quantity(text)


def _stride(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a positive whole number nor auto")
    return text if text == "auto" else int(text)


def _length(key: str, given: Any, forecast: EnsembleFiles, names: Collection[str]) -> float | str:
    """A radius as the library takes it: as text, or in the units of the grid or the layers."""
    from fastenkf.containers.labelled.roles import units_along

    if given == "auto":
        return "auto"
    number, units = given
    if key == "vertical_radius" and units:
        with suppress(InputError):  # other kinds, such as kelvin, are converted below
            read_vertical_radius(f"1 {units}")
            return f"{number!r} {units}"
    template, layouts = forecast.template, [forecast.layouts[name] for name in names]
    if key == "vertical_radius":
        own = {units_along(template, one.level_name) for one in layouts if one.level_dim}
    elif on_sphere(layouts[0].grid):
        own = {"km"}
    else:
        own = {units_along(template, name) for name in layouts[0].plane.axis_names}
    is_angular = key == "radius" and all(_kind(one) == "angle" for one in own)  # a rotated pole
    if is_angular and _kind(units) == "length" and (per_km := layouts[0].plane.units_per_km):
        return conversion(units, "km", _flag(key))(number) * per_km
    if not units or not own:
        return number
    if len(own) > 1 or own == {""}:
        raise InputError(
            f"{_flag(key)} is in {units}, but the forecast's coordinates do not state one unit; "
            "give a plain number, in their units or in grid steps if there are none"
        )
    return conversion(units, own.pop(), _flag(key))(number)


def _kind(units: str) -> str | None:
    unit = known_unit(units)
    return unit.kind if unit else None


def _flag(key: str) -> str:
    return "--" + _OPTIONS[key].replace("_", "-")
