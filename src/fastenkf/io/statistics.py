"""The mean and the spread of the analysis, made block by block and written as files of their own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import moments
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.netcdf import writing
from fastenkf.io.spool import Spool, Spooled
from fastenkf.io.streams import Stream

_METHODS = {"mean": "mean", "spread": "standard_deviation"}


class Statistic:
    """The "mean" or the "spread" of whatever is written to these streams from now on."""

    def __init__(
        self, what: str, forecast: EnsembleFiles, streams: Mapping[str, Stream], folder: Path
    ) -> None:
        self._what, self._forecast, spool = what, forecast, Spool(folder / what)
        self._rooms: dict[str, Spooled] = {}
        for name, stream in streams.items():
            layout = forecast.layouts[name]
            room = self._rooms[name] = spool.room((1, *forecast.field(name).shape[1:]), stream.dtype)
            (layers,) = room.layers(layout.grid.size)
            stream.summaries.append((partial(_statistic, what, layout.period), layers))

    def write(self, path: Path) -> None:
        """Floats with the forecast's coordinates: a packing might not hold them."""
        forecast, date = self._forecast, self._forecast.date
        frame = xr.Dataset({name: one.variable for name, one in forecast.template.coords.items()})
        if date is not None and "time" not in {*frame.variables, *forecast.template.dims}:
            attrs = {"units": f"seconds since {date}", "calendar": date.calendar}
            frame["time"] = (), 0.0, attrs
        with writing():
            frame.to_netcdf(path, engine="netcdf4")
            with netCDF4.Dataset(path, "a") as file:
                for name, room in self._rooms.items():
                    self._add(file, frame, name, room)

    def _add(self, file: netCDF4.Dataset, frame: xr.Dataset, name: str, room: Spooled) -> None:
        field = self._forecast.field(name)
        dims, shape = list(map(str, field.dims[1:])), field.shape[1:]
        for dim, size in zip(dims, shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        variable = file.createVariable(name, room.dtype, dims, fill_value=np.nan)
        attrs = {str(k): v for k, v in field.attrs.items() if not str(k).startswith(("_", "actual"))}
        placing = [
            str(key)
            for key, one in frame.variables.items()
            if key not in dims and set(one.dims) <= set(dims) and (one.ndim or key == "time")
        ]
        method = f"{attrs.get('cell_methods', '')} realization: {_METHODS[self._what]}"
        attrs |= {"cell_methods": method.strip(), "coordinates": " ".join(placing)}
        variable.setncatts({key: value for key, value in attrs.items() if np.size(value) and str(value)})
        step = max(1, (1 << 20) // math.prod(shape[1:]))
        for start in range(0, shape[0] if shape else 1, step):
            box = [slice(0, size) for size in shape]
            box[:1] = [slice(start, min(start + step, size)) for size in shape[:1]]
            variable[(*box, ...)] = room.read([slice(0, 1), *box])[0]


def _statistic(what: str, period: float | None, members: Array) -> Array:
    if period is None:
        mean, variance = moments(members)
        return mean if what == "mean" else np.sqrt(variance)
    turns = members * (2 * np.pi / period)
    centre = np.arctan2(np.sin(turns).sum(axis=0), np.cos(turns).sum(axis=0)) * period / (2 * np.pi)
    offset, variance = moments((members - centre + period / 2) % period - period / 2)
    least = np.where((members < 0).any(axis=0), -period / 2, 0)
    return (centre + offset - least) % period + least if what == "mean" else np.sqrt(variance)
