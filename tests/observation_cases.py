"""A tiny forecast, and observation files read against it without running the command."""

import numpy as np
import pytest
import xarray as xr

from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations import read_sets
from fastenkf.io.observations.forecast import Forecast
from fastenkf.io.observations.options import ReadingOptions

LAT, LON = np.arange(40.0, 45.0), np.arange(5.0, 11.0)
NOON = np.datetime64("2024-03-05T12", "ns")


def three_members(base=280.0, name="t", levels=None, **attrs):
    """`base` + (−1, 0, 1) everywhere. Seeing `base` + 2 with an error of 1 moves the mean by 1."""
    coords = {**(levels or {}), "lat": LAT, "lon": LON}
    shape = [len(one[1] if isinstance(one, tuple) else one) for one in coords.values()]
    values = base + np.multiply.outer([-1.0, 0.0, 1.0], np.ones(shape))
    fields = {name: (("member", *coords), values, {"units": "K", **attrs})}
    return xr.Dataset(fields, {**coords, "time": NOON})


def saved(content, path):
    if isinstance(content, xr.Dataset):
        content.to_netcdf(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """`read(*files, forecast=, **options)` gives the sets; `read.notes` are the last notes."""
    folder = tmp_path_factory.mktemp("observations")
    usual = EnsembleFiles([saved(three_members(), folder / "usual.nc")], None, None)

    def read_files(*contents, forecast=None, **options):
        if forecast is not None:
            path = tmp_path_factory.mktemp("forecast") / "forecast.nc"
            forecast = EnsembleFiles([saved(forecast, path)], None, None)
        paths = [saved(content, folder / f"obs{k}") for k, content in enumerate(contents)]
        given = ReadingOptions(**{"std": {"": 1.0}, **options})
        sets, read_files.notes = read_sets(paths, Forecast.of_files(forecast or usual), given)
        return sets

    return read_files


def usable(one):
    """The values of a set that reach the analysis."""
    values = np.ravel(one.observations.values)
    return values[~np.isnan(values)].tolist()
