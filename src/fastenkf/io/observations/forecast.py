"""What the readers know of the forecast, whether it is in files or in memory."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.containers.labelled.container import LabelledContainer
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.roles import role_of
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.template import MEMBER
from fastenkf.io.times import parse_date, read_dates


@dataclass(frozen=True, eq=False)
class Forecast:
    template: xr.Dataset  # only its coordinates and attributes count
    layouts: Mapping[str, Layout]
    date: cftime.datetime | None
    first_member: Callable[[str], Array]  # a variable's values in the order of its layout
    extremes: Callable[[str], Array]  # some of them, with the least and the greatest

    @classmethod
    def of_files(cls, files: EnsembleFiles) -> Forecast:
        def first_member(name: str) -> Array:
            files.find_undeclared_fills([name])
            return files.read([name], {MEMBER: slice(0, 1)})[name][0]

        return cls(files.template, files.layouts, files.date, first_member, files.extremes)

    @classmethod
    def of_xarray(cls, ensemble: xr.Dataset | xr.DataArray) -> Forecast:
        container = LabelledContainer(ensemble, None)

        def first_member(name: str) -> Array:
            values = container.fields[name].values[0]
            return np.ma.filled(values.compute() if hasattr(values, "dask") else values, np.nan)

        date = _date_of(container.dataset)
        return cls(container.dataset, container.layouts, date, first_member, first_member)


def _date_of(dataset: xr.Dataset) -> cftime.datetime | None:
    """The one time that all members are valid at, if the dataset tells it."""
    clocks = [name for name in dataset.variables if role_of(dataset, name) == "time"]
    starts = [n for n in clocks if "reference" in str(dataset[n].attrs.get("standard_name"))]
    for name in sorted(clocks, key=lambda one: (one in starts, dataset[one].dtype.kind != "S")):
        clock = dataset.variables[name]
        if clock.dtype.kind == "M":
            dates = [parse_date(text) for text in np.datetime_as_string(clock.values.ravel(), "s")]
        elif clock.size and isinstance(clock.values.flat[0], cftime.datetime):
            dates = list(clock.values.flat)
        else:
            dates = read_dates(clock) if clock.dtype.kind in "fiuSUO" else []
        if dates and all(dates):
            return dates[0] if len(set(dates)) == 1 else None
    return None
