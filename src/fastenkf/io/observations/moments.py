"""Which of the times along a NetCDF file's dimension of time are observed."""

from __future__ import annotations

from collections.abc import Hashable
from pathlib import Path
from typing import TypeAlias

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.io.observations.options import ReadingOptions
from fastenkf.io.times import choose_time, is_index, time_dims, time_gaps, within

Moment: TypeAlias = tuple[xr.Dataset, cftime.datetime | None]


def at_wanted_times(
    stored: xr.Dataset, path: Path, stations: Hashable | None, date: cftime.datetime | None,
    options: ReadingOptions,
) -> list[Moment]:  # fmt: skip
    """With a window, the times of the dimension `stations` within it, or an image's nearest.

    Without one it is the time that the user names, else the only one, else the forecast's.
    """

    def at_one_time(part: xr.Dataset) -> Moment:
        wanted = None
        if any(part.sizes[dim] > 1 for dim in time_dims(part, stations)):
            wanted = options.time or (str(date) if date else None)
        chosen = choose_time(part, path, wanted, "--obs-time", stations)
        return part.isel(chosen.index), chosen.date

    if options.window is None or date is None or is_index(options.time or ""):
        return [at_one_time(stored)]
    for dim, seconds in time_gaps(stored, stations, date).items():
        inside, gaps = within(seconds, options.window), np.abs(seconds)
        if stations is None and gaps.min() > options.window:
            raise InputError(f"{path} holds no time within --obs-window of {date}")
        # The nearest time stays in any case, so that its values are dropped and counted.
        nearest = np.lexsort([gaps, ~inside])[:1]
        chosen = np.flatnonzero(inside) if inside.any() else nearest
        if stations is not None:
            return [(stored.isel({dim: chosen}), None)]
        chosen = chosen if options.every_image else nearest
        return [at_one_time(stored.isel({dim: [index]})) for index in chosen]
    return [at_one_time(stored)]
