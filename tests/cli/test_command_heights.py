"""Levels that count from the ground, against observations that count from sea level."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from running import direct, read_rows, succeeded

import fastenkf as fe

ABOVE_GROUND = {"standard_name": "height", "units": "m"}


def hills(as_field=False):
    """It is 1 K colder every 100 m above a ground that lies at 1,000 m at 42°N 7°E."""
    heights, grid = np.array([10.0, 500, 1000, 2000]), ("lat", "lon")
    t = 290 + np.arange(-1.0, 2)[:, None, None, None] - heights[:, None, None] / 100
    terrain = (
        np.tile([800.0, 1000, 1200], (2, 1)),
        {"standard_name": "surface_altitude", "units": "m"},
    )
    forecast = xr.Dataset(
        {"t": (("member", "z", *grid), t + np.zeros((2, 3))), "ground": (grid, *terrain)},
        {"lat": [42.0, 43], "lon": [6.0, 7, 8]},
    )
    if as_field:
        field = heights[:, None, None] + np.zeros((2, 3))
        return forecast.assign(above=(("z", *grid), field, ABOVE_GROUND))
    return forecast.assign_coords(z=("z", heights, ABOVE_GROUND))


@pytest.mark.parametrize(
    ("forecast", "column", "expected", "note"),
    [
        (hills(), "altitude", 285, False),
        (hills(as_field=True), "height", 285, False),
        (hills(), "level (m)", 275, False),
        (hills().rename(z="height"), "height", 275, True),
        (hills().drop_vars("ground"), "altitude", 275, True),
        (hills(as_field=True).drop_vars("ground"), "altitude", 275, True),
    ],
)
def test_a_table_is_placed_by_the_terrain(tmp_path, monkeypatch, forecast, column, expected, note):
    monkeypatch.chdir(tmp_path)
    forecast.to_netcdf("in.nc")
    (tmp_path / "obs.csv").write_text(f"lat,lon,{column},t,std\n42,7,1500,280,1\n")
    flags = "--method", "etkf", "-o", "out.nc", "--obs-out", "used.csv"
    done = succeeded(direct("in.nc", "--obs", "obs.csv", *flags))
    assert_allclose(float(read_rows("used.csv")[0]["forecast"]), expected)
    assert ("is taken from the ground" in done.out) == note


@pytest.mark.parametrize("as_field", [False, True])
@pytest.mark.parametrize(("level", "units"), [(1500, "m up"), (500, "m")])
def test_a_vertical_radius_counts_from_the_ground(as_field, level, units):
    forecast = hills(as_field)
    seen = fe.PointObs([[42, 7]], [287.0], 1.0, variable="t", level=level, level_units=units)
    found = fe.analyze(forecast, seen, fe.LETKF(500, vertical_radius="400m")).ensemble
    assert_allclose((found - forecast).t.mean("member")[:, 0, 1], [0, 1, 0, 0], atol=1e-9)


@pytest.mark.parametrize("as_field", [False, True])
@pytest.mark.parametrize(
    ("name", "expected"), [("altitude", [283, 285, 287]), ("height", [275] * 3)]
)
def test_an_image_says_from_where_it_counts(as_field, name, expected):
    forecast = hills(as_field)
    level = (), 1500.0, {"standard_name": name, "units": "m"}
    image = xr.DataArray(np.zeros((2, 3)), {"lat": forecast.lat, "lon": forecast.lon})
    if name == "height" and not as_field:
        level, expected = ((), 500.0, ABOVE_GROUND), [285] * 3
    seen = fe.FieldObs(image.assign_coords({name: level}), 1.0, variable="t")
    assert_allclose(fe.predict(forecast, seen)[1].ravel(), expected * 2)
