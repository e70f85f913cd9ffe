"""The library's way in: keywords for the command's flags, and warnings for its notes."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.errors import InputError, check_positive
from fastenkf._support.units import seconds_in
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations import read_sets
from fastenkf.io.observations.forecast import Forecast
from fastenkf.io.observations.options import EVERY, ReadingOptions
from fastenkf.observations import FieldObs, PointObs


def read_for_caller(path: Any, forecast: Any, **keywords: Any) -> list[FieldObs | PointObs]:
    options = _options(**keywords)
    if isinstance(forecast, xr.Dataset | xr.DataArray):
        known = Forecast.of_xarray(forecast)
    else:
        paths = _paths("forecast", forecast, "an xarray Dataset or DataArray, or its files")
        known = Forecast.of_files(EnsembleFiles(paths, None, None))
    sets, notes = read_sets(_paths("path", path, "a file or a list of files"), known, options)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return [one.for_analysis() for one in sets]


def _paths(argument: str, given: Any, wanted: str) -> list[Path]:
    paths = given if isinstance(given, list | tuple) else [given]
    if not paths or not all(isinstance(one, str | PathLike) for one in paths):
        problem = f"{argument} must be {wanted}, not {type(given).__name__}"
        raise InputError(problem, argument=argument)
    return [Path(one) for one in paths]


def _options(
    *, std: Any, units: Any, names: Any, level: Any, time: Any, window: Any, keep: Any,
    missing: Any, encoding: str | None,
) -> ReadingOptions:  # fmt: skip
    def by_name(given: Any) -> Mapping[str, Any]:
        return given if isinstance(given, Mapping) else {} if given is None else {EVERY: given}

    def texts(given: Any) -> list[str]:
        return [str(one) for one in ([given] if np.isscalar(given) else given)]

    return ReadingOptions(
        mapping=names or {},
        std={name: check_positive("std", one) for name, one in by_name(std).items()},
        units=by_name(units),
        level=level,
        time=None if time is None else str(time),
        window=None if window is None else _seconds(window),
        missing=texts(missing),
        encoding=encoding,
        keep={flag: texts(good) for flag, good in (keep or {}).items()},
    )


def _seconds(window: Any) -> float:
    if isinstance(window, np.timedelta64):
        window = window.astype("m8[us]").item()
    text = f"{window.total_seconds()}s" if isinstance(window, timedelta) else str(window)
    if (seconds := seconds_in(text)) is None:
        problem = f"window must be a span such as '30min', or a timedelta, not {window!r}"
        raise InputError(problem, argument="window")
    return seconds
