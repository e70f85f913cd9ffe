"""The options of `fastenkf analyze`."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from fastenkf._support.units import known_unit, split_quantity
from fastenkf.analysis.inflation import RTPP, RTPS

T = TypeVar("T")

METHODS = {
    "spectral": "SpectralEnKF",
    "letkf": "LETKF",
    "pi": "PiEnKF",
    "etkf": "ETKF",
    "enkf": "EnKF",
    "denkf": "DEnKF",
    "morphing": "MorphingEnKF",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "fastenkf analyze FORECAST... --obs FILE -o OUT [options]"
    # Else argparse takes a value such as "-2:35" or "-1e30" for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument(
        "forecast", nargs="+", type=Path, metavar="FORECAST",
        help="one NetCDF file with a member dimension, or one file per member",
    )  # fmt: skip
    _add_output(parser.add_argument_group("output").add_argument)
    _add_forecast(parser.add_argument_group("forecast").add_argument)
    _add_observations(parser.add_argument_group("observations").add_argument)
    _add_analysis(parser.add_argument_group("analysis").add_argument)
    _add_filter(parser.add_argument_group("settings of the filter").add_argument)
    larger = parser.add_argument_group("ensembles larger than memory, with Dask")
    _add_cluster(larger.add_mutually_exclusive_group().add_argument)


# fmt: off
def _add_output(add: Callable[..., object]) -> None:
    add("-o", "--output", required=True, type=Path, metavar="OUT",
        help="the analysis: a file, or a folder if there is one file per member")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--plot", type=Path, metavar="FILE", help="draw maps of the increment and the stations")
    add("--obs-out", type=Path, metavar="FILE",
        help="write a CSV with value, forecast, analysis and status of each observation")


def _add_forecast(add: Callable[..., object]) -> None:
    add("--time", help="an index from 0, or a date such as 2017-01-01T12")
    add("--variables", action="extend", type=_names, metavar="A,B",
        help="the variables to update (default: all that differ between members)")
    add("--member-dim", metavar="NAME", help="the dimension along which the members lie")


def _add_observations(add: Callable[..., object]) -> None:
    add("--obs", action="append", required=True, type=Path, metavar="FILE",
        help="a NetCDF field, or a station table in CSV or NetCDF; may be repeated")
    add("--obs-std", action="append", default=[], type=_named(_positive), metavar="[NAME=]STD",
        help="the error where a file gives none, in the observations' units")
    add("--obs-units", action="append", default=[], type=_named(str), metavar="[NAME=]UNITS",
        help="the observations' units, such as degC")
    add("--obs-map", action="append", default=[], type=_mapping, metavar="NAME=MEANING",
        help="what a column or field is: a forecast variable, or lat, lon, level, std, ...")
    add("--obs-level", type=_finite, metavar="LEVEL",
        help="the level of observations that give none")
    add("--obs-time", metavar="TIME", help="as --time, for observations (default: the forecast's)")
    add("--obs-window", type=_seconds, metavar="SPAN",
        help="use only the rows within this span of that time, such as 30min")
    add("--obs-missing", action="append", default=[], metavar="MARK",
        help="a further number or word that marks a missing value")
    add("--obs-encoding", metavar="NAME", help="of tables that are not Unicode, such as cp1250")


def _add_analysis(add: Callable[..., object]) -> None:
    add("--method", choices=METHODS, default="spectral", help="the filter (default: spectral)")
    add("--inflation", type=_inflation, metavar="FACTOR|rtps=W|rtpp=W",
        help="multiply the forecast deviations, or relax to the prior spread or perturbations")
    add("--bounds", action="append", default=[], type=_named(_range), metavar="[NAME=]LOW:HIGH",
        help="limits on the analysis, such as rain=0:")
    add("--qc", type=_positive, metavar="SIGMAS",
        help="drop observations further from the forecast than this many standard deviations")
    add("--seed", type=int, help="of the random draws (default: the forecast's date)")
    add("--threads", type=int, metavar="N", help="default: all cores; with Dask, 1 per task")


def _add_cluster(add: Callable[..., object]) -> None:
    add("--workers", type=int, metavar="N", help="start this many worker processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="use a running cluster, such as tcp://node1:8786")


def _add_filter(add: Callable[..., object]) -> None:
    add("--basis", help="spectral: dct (default), dst, fft or a wavelet such as coif2")
    add("--smoothing", type=int, metavar="MODES",
        help="spectral: modes per axis over which variances are averaged (default: 5)")
    add("--update", help="spectral: perturbed (default) or sqrt")
    add("--radius", type=_quantity, metavar="LENGTH",
        help="letkf, pi, enkf, denkf: where an observation's weight reaches zero, such as 500km")
    add("--vertical-radius", type=_quantity, metavar="LENGTH",
        help="the same between levels, such as 300hPa")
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


def _names(text: str) -> list[str]:
    if not (names := text.replace(",", " ").split()):
        raise argparse.ArgumentTypeError("it names no variable")
    return names


def _named(read: Callable[[str], T]) -> Callable[[str], tuple[str, T]]:
    """Reads "NAME=VALUE", or a lone value, whose name is then empty."""

    def read_named(text: str) -> tuple[str, T]:
        name, _, value = text.rpartition("=")
        return name.strip(), read(value.strip())

    return read_named


def _mapping(text: str) -> tuple[str, str]:
    pair = _named(str)(text)
    if not all(pair):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=MEANING")
    return pair


def _finite(text: str) -> float:
    number, units = _quantity(text)
    if units or not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain, finite number")
    return number


def _positive(text: str) -> float:
    if (number := _finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"it must be positive, not {text}")
    return number


def _quantity(text: str) -> tuple[float, str]:
    if (quantity := split_quantity(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return quantity


def _seconds(text: str) -> float:
    number, units = _quantity(text)
    unit = known_unit(units)
    if unit is None or unit.kind != "duration" or not number >= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a span such as 90s, 30min or 3h")
    return number * unit.scale


def _range(text: str) -> tuple[float | None, float | None]:
    low, colon, high = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, LOW: or :HIGH")
    return _finite(low) if low else None, _finite(high) if high else None


def _inflation(text: str) -> float | RTPS | RTPP:
    name, weight = _named(_finite)(text)
    kinds: dict[str, Callable[[float], float | RTPS | RTPP]] = {
        "": float,
        "rtps": RTPS,
        "rtpp": RTPP,
    }
    try:
        return kinds[name.lower()](weight)
    except KeyError:
        raise argparse.ArgumentTypeError(f"{text!r} is not FACTOR, rtps=W or rtpp=W") from None
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
