"""`fe.io.read_observations` gives the library the sets that the command analyses."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from observation_cases import NOON, saved, three_members
from running import direct, succeeded

import fastenkf as fe

TIMED = "time,lat,lon,Temp\n2024-03-05T12:20,42,7,9\n2024-03-05T14:00,43,7,8\n"


@pytest.mark.parametrize("order", [("member", "lat", "lon"), ("lon", "member", "lat")])
def test_library_and_command_agree_on_a_square_grid_in_any_order(tmp_path, order):
    forecast = three_members().isel(lon=slice(5))
    forecast["t"] += np.random.default_rng(0).normal(size=(3, 5, 5))
    image = (forecast.t.mean("member") + np.arange(5.0)).to_dataset()
    expected = fe.analyze(forecast, fe.FieldObs(image.t, 1.0), fe.LETKF(200)).ensemble.t
    forecast = forecast.transpose(*order)
    files = [saved(one, tmp_path / f"{k}.nc") for k, one in enumerate([forecast, image])]
    for given in (forecast, forecast.t, forecast.chunk(), files[0]):
        sets = fe.io.read_observations(str(files[1]), given, std=1)
        found = fe.analyze(forecast, sets, fe.LETKF(200)).ensemble.t
        assert_allclose(found.transpose(*expected.dims), expected)
    flags = "--obs-std", 1, "--method", "letkf", "--radius", "200km", "-o", tmp_path / "out.nc"
    succeeded(direct(files[0], "--obs", files[1], *flags))
    assert_allclose(xr.load_dataset(flags[-1]).t.transpose(*expected.dims), expected)


@pytest.mark.parametrize("window", ["30min", timedelta(hours=1), np.timedelta64(1, "h")])
def test_keywords_stand_for_the_flags(tmp_path, window):
    path = saved(TIMED, tmp_path / "table")
    keywords = {"std": {"Temp": 0.5}, "units": "degC", "names": {"Temp": "t"}, "window": window}
    (found,) = fe.io.read_observations(path, three_members(), **keywords)
    assert_allclose(found.values, [282.15, np.nan])
    later = NOON + np.timedelta64(2, "h")
    (found,) = fe.io.read_observations(path, three_members(), time=later, **keywords)
    assert_allclose(found.values, [np.nan, 281.15])


def test_notes_are_warnings(tmp_path):
    path = saved("variable,lat,lon,value\nt,42,7,281\nozone,42,7,3\n", tmp_path / "table")
    with pytest.warns(UserWarning, match="1 of 'ozone'"):
        fe.io.read_observations(path, three_members(), std=1)


@pytest.mark.parametrize(
    "wrong", [{"forecast": np.ones((3, 4))}, {"path": 3}, {"window": 3}, {"std": -1}]
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(fe.InputError) as caught:
        fe.io.read_observations(**{"path": "table", "forecast": three_members(), **wrong})
    assert caught.value.argument == next(iter(wrong))
