"""What the user says about the observation files, and how that fills in what they lack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final, TypeVar

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.units import split_quantity
from fastenkf.grid.levels import Measure
from fastenkf.io.observations.names import folded

T = TypeVar("T")
EVERY = ""  # the key of a setting that holds for every variable
SURFACE: Final = "surface"


@dataclass(frozen=True)
class ReadingOptions:
    """The options for reading observations. `std` and `units` are by name, or for `EVERY`."""

    mapping: Mapping[str, str] = field(default_factory=dict)
    std: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    level: float | str | None = None  # as `read_level` takes it
    time: str | None = None
    window: float | None = None  # seconds
    every_image: bool = False  # within the window, and not only the nearest
    missing: Sequence[str] = ()
    encoding: str | None = None
    keep: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the good values of a flag


def setting_for(settings: Mapping[str, T], *names: str) -> T | None:
    """The setting for the first of these names that has one, else the one for every name."""
    by_folded = {folded(key): value for key, value in settings.items()}
    for name in names:
        if name in settings or folded(name) in by_folded:
            return settings.get(name, by_folded.get(folded(name)))
    return settings.get(EVERY)


def read_level(given: float | str | None) -> tuple[float | str | None, str | None]:
    """The level and its units, from a number, "850hPa", "50m down" or "surface"."""
    if given is None or given == SURFACE:
        return given, None
    number, units = split_quantity(str(given)) or (np.nan, "")
    if not np.isfinite(number) or (units and not Measure.known(units)):
        problem = f"a level must be like 850, '850hPa', '50m' or 'surface', not {given!r}"
        raise InputError(problem, argument="level")
    return number, units or None


def fill_errors(std: Array | None, default: float | None, path: Path, name: str) -> Array:
    """The file's own errors where it has them, and `default` elsewhere."""
    if std is None and default is None:
        raise InputError(f"{path} gives no error for {name!r}; set one with --obs-std")
    fill = np.nan if default is None else default
    return np.array(fill) if std is None else np.where(np.isnan(std), fill, std)


def unused_default(std: Array | None, default: float | None, values: Array) -> list[str]:
    """A note if the user has set an error that no value takes."""
    if std is None or default is None or np.isnan(std[~np.isnan(values)]).any():
        return []
    return ["the file's own errors are used, not --obs-std"]


def no_level(path: Path, variable: str, levels: Array, advice: str = "") -> InputError:
    shown = [f"{level:g}" for level in levels.ravel()]
    shown = shown if len(shown) <= 6 else [*shown[:3], "...", shown[-1]]
    return InputError(
        f"{path} gives no level, but {variable!r} has the levels {', '.join(shown)}; "
        f"choose one with --obs-level{advice}"
    )
