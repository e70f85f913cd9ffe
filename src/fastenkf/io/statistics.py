"""The mean and the spread of the analysis, made block by block, as files of their own."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import moments
from fastenkf.io.conversion import create
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.member_file import whole_chunks
from fastenkf.io.parameters import dims_of_parameter
from fastenkf.io.spool import Spool, Spooled
from fastenkf.io.stores import edit_store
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
            layout, shape = forecast.layouts[name], forecast.field(name).shape[1:]
            room = self._rooms[name] = spool.room((1, *shape), stream.dtype)
            (layers,) = room.layers(layout.grid.size)
            stream.summaries.append((partial(_statistic, what, layout.period), layers))

    def write(self, path: Path, parameters: Mapping[str, Array]) -> None:
        """Floats with the forecast's coordinates: a packing might not hold them."""
        forecast, date = self._forecast, self._forecast.date
        frame = {name: one.variable for name, one in forecast.template.coords.items()}
        if date is not None and "time" not in {*frame, *forecast.template.dims}:
            attrs = {"units": f"seconds since {date}", "calendar": date.calendar}
            frame["time"] = xr.Variable((), 0.0, attrs)
        fields = {name: self._described(name, frame) for name in self._rooms}
        now = dict.fromkeys(forecast.files[0].time.index, 0)
        for name, members in parameters.items():
            found = members.mean(axis=0) if self._what == "mean" else members.std(axis=0, ddof=1)
            own = xr.Variable(dims_of_parameter(forecast, name), found)
            frame[name] = own.isel(now, missing_dims="ignore")
        create(path, xr.Dataset(frame | fields), fields)
        with edit_store(path) as store:
            for name, room in self._rooms.items():
                for box in whole_chunks(list(map(range, room.shape[1:])), store.chunks(name)):
                    store.write(name, box, room.read([slice(0, 1), *box])[0])

    def _described(self, name: str, frame: Mapping[Hashable, xr.Variable]) -> xr.Variable:
        field = self._forecast.field(name)[0]
        placing = [
            str(key)
            for key, one in frame.items()
            if key not in field.dims and set(one.dims) <= set(field.dims)
            if one.ndim or key == "time"
        ]
        attrs = {k: v for k, v in field.attrs.items() if not str(k).startswith(("_", "actual"))}
        method = f"{attrs.get('cell_methods', '')} realization: {_METHODS[self._what]}"
        attrs |= {"cell_methods": method.strip(), "coordinates": " ".join(placing)}
        attrs = {key: value for key, value in attrs.items() if np.size(value) and str(value)}
        return xr.Variable(field.dims, field.data, attrs | {"_FillValue": field.dtype.type("nan")})


def _statistic(what: str, period: float | None, members: Array) -> Array:
    if period is None:
        mean, variance = moments(members)
        return mean if what == "mean" else np.sqrt(variance)
    turns = members * (2 * np.pi / period)
    centre = np.arctan2(np.sin(turns).sum(axis=0), np.cos(turns).sum(axis=0)) * period / (2 * np.pi)
    offset, variance = moments((members - centre + period / 2) % period - period / 2)
    least = np.where((members < 0).any(axis=0), -period / 2, 0)
    return (centre + offset - least) % period + least if what == "mean" else np.sqrt(variance)
