"""What stands in a forecast without being data, and what must not be lost."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from running import changed, direct, refusal, stored, succeeded

LAT, LON = np.arange(10.0, 16), np.arange(20.0, 27)
LAND = np.add.outer(LAT < 13, np.zeros(7, bool)) & (LON < 23)
COAST = 12.5, 22.5  # one of its four neighbours is land


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def members(base=280.0, name="t", spread=1.0, **attrs):
    """Observing base + 2·spread, with the spread as its error, moves the mean by one spread."""
    values = base + spread * np.multiply.outer([-1.0, 0, 1], np.ones((6, 7)))
    return xr.Dataset({name: (("member", "lat", "lon"), values, attrs)}, {"lat": LAT, "lon": LON})


def run(forecast, *flags, name="t", value=282.0, std=1.0, files=("f.nc",), out="out.nc"):
    if forecast is not None:
        forecast.to_netcdf("f.nc")
    Path("o.csv").write_text(f"lat,lon,{name},std\n{COAST[0]},{COAST[1]},{value},{std}\n")
    return direct(*files, "--obs", "o.csv", "--method", "etkf", "-o", out, "--overwrite", *flags)


def mean_at_sea(name="t"):
    return float(xr.load_dataset("out.nc")[name][..., -1, -1].mean())


@pytest.mark.parametrize(
    ("name", "base", "land", "attrs"),
    [
        ("t", 280, 0, {"units": "K"}),
        ("t", 280, -9999, {}),
        ("t", 280, 9999, {}),
        ("t", 280, 1e15, {}),
        ("t", 10, -99.9, {}),
        ("t", 10, -273.15, {"units": "degC"}),
        ("sst", 10, 0, {"units": "degC"}),
        ("s", 35, 0, {"standard_name": "sea_water_salinity"}),
        ("p", 1000, 0, {"units": "hPa"}),
        ("rain", 5, -3, {"units": "mm"}),
        ("t", 280, 999.5, {"valid_range": np.int16([150, 350])}),
        ("t", 280, 350.5, {"valid_max": np.int32(350)}),
        ("t", 280, -0.1, {"missing_value": np.float32(-0.1)}),
    ],
)
def test_land_is_not_data_and_keeps_its_bits(name, base, land, attrs):
    forecast = members(base, name, **attrs)
    forecast[name].values[:, LAND] = land
    forecast[name].encoding["_FillValue"] = None
    succeeded(run(forecast, "--bounds", "1:", name=name, value=base + 2))
    assert stored("out.nc")[1][name][:, -1, -1].mean() == pytest.approx(base + 1)
    assert (stored("out.nc")[1][name][:, LAND] == land).all()


@pytest.mark.parametrize(
    ("mask", "values"),
    [("mask_rho", 1.0 * ~LAND), ("LANDMASK", LAND.astype("i1")), ("XLAND", 2.0 - LAND)],
)
def test_a_constant_under_the_files_mask_is_land_but_dry_land_is_dry(mask, values):
    for name, expected in [("u", 11), ("rain", 10 + 0.75 * 4.5 / (1 + 0.75**2))]:
        forecast = members(10, name).assign({mask: (("lat", "lon"), values)})
        forecast[name].values[:, LAND] = 0
        succeeded(run(forecast, name=name, value=12))
        assert mean_at_sea(name) == pytest.approx(expected)


@pytest.mark.parametrize("attrs", [{"units": "K"}, {"units": "degC"}, {}])
def test_a_possible_constant_is_data(attrs):
    forecast = members(4, **attrs)
    forecast.t.values[:, LAND] = 0
    succeeded(run(forecast, value=5))
    assert mean_at_sea() == pytest.approx(4 + 0.75 * 2 / (1 + 0.75**2))


def test_a_mark_at_any_layer_is_missing_and_one_in_a_single_member_is_named():
    forecast = members().expand_dims(depth=[5.0, 50.0], axis=1).copy(deep=True)
    forecast.t.values[:, 1, LAND] = -9999
    assert "-9999 in t is taken" in succeeded(run(forecast, "--obs-level", 50)).out
    assert mean_at_sea() == pytest.approx(281)
    forecast.t[1, 0, 5, 5] = 1e20
    files = [f"m{k}.nc" for k in range(3)]
    for k, file in enumerate(files):
        forecast.isel(member=k).to_netcdf(file)
    assert "m1.nc" in refusal(run(None, "--obs-level", 50, files=files, out="folder"))


@pytest.mark.parametrize(
    "rounding",
    [
        {"least_significant_digit": 2},
        {"significant_digits": 5},
        {"significant_digits": 16, "quantize_mode": "BitRound"},
    ],
)
def test_a_quantized_file_keeps_its_land_and_its_bounds(rounding):
    members().drop_vars("t").to_netcdf("f.nc")
    with netCDF4.Dataset("f.nc", "a") as file:
        file.createDimension("member", 3)
        t = file.createVariable("t", "f4", ("member", "lat", "lon"), fill_value=-99.7, **rounding)
        t[:] = np.where(LAND, np.float32(-99.7), members().t)
    succeeded(run(None, "--bounds", "280.503:"))
    analysis = xr.load_dataset("out.nc").t.values
    assert np.isnan(analysis[:, LAND]).all()
    assert analysis[:, ~LAND].min() >= 280.503
    assert_allclose(analysis[:, -1, -1], [280.503, 281, 281.707], atol=0.03)


@pytest.mark.parametrize("order", [("member", "lat", "lon"), ("lon", "lat", "member")])
def test_packed_integers_may_have_kept_the_fill_of_their_floats(order):
    forecast = members().transpose(*order)
    with scipy.io.netcdf_file("f.nc", "w") as file:
        for dim in order:
            file.createDimension(dim, forecast.sizes[dim])
            file.createVariable(dim, "d", (dim,))[:] = forecast[dim]
        t = file.createVariable("t", "h", order)
        t[:] = (forecast.t - 280) * 100
        t.scale_factor, t.add_offset, t._FillValue = np.float32([0.01, 280, 1e9])
    succeeded(run(None))
    assert stored("out.nc")[1]["t"].mean() == 100


def test_codes_are_left_alone_and_a_variable_without_a_place_is_named():
    forecast = members()
    forecast["kind"] = (forecast.t - 279).assign_attrs(
        flag_values=[0.0, 1, 2], flag_meanings="a b c"
    )
    forecast["drift"] = ("member", "buoy"), np.arange(6.0).reshape(3, 2)
    forecast["fixed"] = ("member", "buoy"), np.ones((3, 2))
    warned = succeeded(run(forecast)).err
    assert changed("f.nc", "out.nc") == {"t"}
    assert [name for name in ("kind", "drift", "fixed") if name in warned] == ["drift"]


def test_cycles_without_a_date_draw_afresh_and_a_run_repeats():
    forecast = members()
    for cycle in range(2):
        (forecast + cycle).to_netcdf(f"{cycle}.nc")
    draws = []
    for cycle in (0, 0, 1):
        succeeded(run(None, "--method", "enkf", files=[f"{cycle}.nc"], value=282 + cycle))
        draws.append(xr.load_dataset("out.nc").t.values - cycle)
    assert_array_equal(draws[0], draws[1])
    assert not np.allclose(draws[0], draws[2])


def member_files(count):
    for k in range(count):
        members(280 + k).isel(member=1).to_netcdf(f"m{k}.nc")
    return [f"m{k}.nc" for k in range(count)]


@pytest.mark.parametrize("move", range(6))
def test_an_interrupted_overwrite_leaves_the_old_members(monkeypatch, move):
    files = member_files(3)
    succeeded(run(None, files=files, out="out"))
    Path("out/namelist").write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    replace, mixed = os.replace, []

    def interrupted(source, target):
        present = [path for path in before if path.suffix and path.exists()]
        mixed.append(len({path.read_bytes() == before[path] for path in present}) > 1)
        if len(mixed) > move:
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    assert run(None, files=files, out="out", value=270).status == 130
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert not any(mixed)  # as `kill -9` would have found them


def test_members_left_from_a_larger_ensemble_are_named():
    files = member_files(4)
    assert not succeeded(run(None, files=files, out="out")).err
    Path("out/notes1.txt").write_text("mine")
    warned = succeeded(run(None, files=files[:3], out="out")).err
    assert "1 stale member" in warned
    assert "m3.nc" in warned


def test_a_picture_that_fails_costs_no_analysis(monkeypatch):
    assert not succeeded(run(members(units=r"$\no_^K$"), "--plot", "odd.png")).err
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_: 1 / 0)
    assert "maps.png is not drawn" in succeeded(run(members(), "--plot", "maps.png")).err
    assert mean_at_sea() == pytest.approx(281)
    assert not Path("maps.png").exists()


@pytest.mark.parametrize("name", ["out.grib2", "out.csv", "out.nc.gz"])
def test_netcdf_is_not_written_under_another_formats_name(name):
    assert "would be NetCDF" in refusal(run(members(), out=name))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_damaged_header_never_gives_a_traceback(kind):
    members(units="K").to_netcdf("f.nc", format=kind, engine="netcdf4")
    whole, rng, refused = Path("f.nc").read_bytes(), np.random.default_rng(0), 0
    for _ in range(int(os.environ.get("FASTENKF_FUZZ", 40))):
        damaged = bytearray(whole)
        damaged[rng.integers(4, len(whole) - 1100)] = rng.integers(256)
        Path("f.nc").write_bytes(damaged)
        if (done := run(None)).status:
            refused += bool(refusal(done))
    assert refused > 10
