"""The flags that say which observations to read, and how."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fastenkf._support.errors import InputError
from fastenkf._support.units import seconds_in
from fastenkf.cli.analyze.filters import give_radii
from fastenkf.cli.analyze.flag_values import finite, name_list, named, positive, quantity

if TYPE_CHECKING:
    from fastenkf.io.ensemble import EnsembleFiles
    from fastenkf.io.observations.sets import ObservationSet

INPUTS = ("obs", "verify")
OUTPUTS = ()


# fmt: off
def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("observations").add_argument
    add("--obs", action="append", required=True, type=Path, metavar="FILE",
        help="a table, a NetCDF field, or a file of DART, IODA, Argo or GHRSST; may be repeated")
    add("--verify", action="append", default=[], type=Path, metavar="FILE",
        help="as --obs, but only compared with the forecast and the analysis")
    add("--superob", action="store_true",
        help="average the observations of each cell, layer and variable")
    add("--asynchronous", action="store_true",
        help="compare each observation with the forecast at the time when it was made")
    add("--obs-std", action="append", default=[], type=named(positive), metavar="[NAME=]STD",
        help="the error where a file gives none, in the observations' units")
    add("--obs-units", action="append", default=[], type=named(str), metavar="[NAME=]UNITS",
        help="the observations' units, such as degC; for a time, its zone or dd/mm/yyyy")
    add("--obs-map", action="append", default=[], type=_mapping, metavar="NAME=MEANING",
        help="what a column or field is: a forecast variable, or lat, lon, level, std, ...")
    add("--obs-level", type=_level, metavar="LEVEL",
        help="the level of observations that give none, such as 850, 850hPa or surface")
    add("--obs-time", metavar="TIME", help="as --time, for observations (default: the forecast's)")
    add("--obs-window", type=_seconds, metavar="SPAN",
        help="use only the rows within this span of that time, such as 30min")
    add("--obs-missing", action="append", default=[], metavar="MARK",
        help="a further number or word that marks a missing value")
    add("--obs-keep", action="append", default=[], type=_good_flags, metavar="FLAG=A,B",
        help="use only the values whose quality flag is one of these")
    add("--obs-encoding", metavar="NAME", help="of tables that are not Unicode, such as cp1250")
# fmt: on


def read_sets(
    arguments: argparse.Namespace, forecast: EnsembleFiles
) -> tuple[list[ObservationSet], list[str]]:
    """The observations, and notes for the user."""
    from fastenkf.cli.analyze.asynchronous import drop_beyond, held_times
    from fastenkf.io import observations
    from fastenkf.io.observations.forecast import Forecast
    from fastenkf.io.observations.options import ReadingOptions
    from fastenkf.io.observations.superobs import averaged

    window, times = arguments.obs_window, None
    if arguments.asynchronous:
        if arguments.obs_time:
            raise InputError("--asynchronous takes each observation's own time, not --obs-time")
        times = held_times(forecast)
        window = float(abs(times).max()) + 1 if window is None else window
    options = ReadingOptions(
        mapping=dict(arguments.obs_map),
        std=dict(arguments.obs_std),
        units=dict(arguments.obs_units),
        level=arguments.obs_level,
        time=arguments.obs_time,
        window=window,
        every_image=arguments.asynchronous,
        missing=arguments.obs_missing,
        encoding=arguments.obs_encoding,
        keep=dict(arguments.obs_keep),
    )
    known = Forecast.of_files(forecast)
    sets, notes = observations.read_sets(arguments.obs, known, options, arguments.verify)
    give_radii(arguments, forecast, sets)
    if times is not None:
        drop_beyond(sets, times)
    return averaged(sets, known, times) if arguments.superob else sets, notes


def _level(text: str) -> float | str:
    return text if text == "surface" or quantity(text)[1] else finite(text)


def _mapping(text: str) -> tuple[str, str]:
    pair = named(str)(text)
    if not all(pair):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=MEANING")
    return pair


def _good_flags(text: str) -> tuple[str, list[str]]:
    name, values = named(name_list)(text)
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form FLAG=A,B")
    return name, values


def _seconds(text: str) -> float:
    if (seconds := seconds_in(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a span such as 90s, 30min or 3h")
    return seconds
