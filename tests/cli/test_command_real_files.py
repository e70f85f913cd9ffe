"""The installed command on model output and observations as they come."""

from collections import Counter

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from running import METHODS, changed, direct, installed, read_rows, refusal, stored, succeeded

import fastenkf as fe

SPECTRAL = ["--obs-std", "0.4", "--basis", "dct", "--smoothing", "1"]


def rmse(path, truth):
    error = xr.load_dataset(path).t.mean("number") - xr.load_dataset(truth).t
    return float(np.sqrt((error.sel(isobaricInhPa=850) ** 2).mean()))


@pytest.mark.parametrize(
    ("run", "observations", "options", "expected"),
    [
        (installed, "t850_field.nc", SPECTRAL, 0.3006),
        (installed, "stations.csv", SPECTRAL, 0.4080),
        (installed, "stations.csv", ["--method", "letkf", "--radius", "500km"], 0.3993),
        (direct, "t850_field.nc", ["--method", "etkf", "--obs-std", "0.4"], 0.4497),
        (direct, "stations.csv", ["--method", "etkf"], 0.4549),
    ],
)
def test_era5_reaches_the_reference_error(data, tmp_path, run, observations, options, expected):
    case, out = data / "era5_case", tmp_path / "analysis.nc"
    done = succeeded(run(case / "forecast.nc", "--obs", case / observations, *options, "-o", out))
    assert rmse(case / "forecast.nc", case / "truth.nc") == pytest.approx(0.4533, abs=5e-5)
    assert rmse(out, case / "truth.nc") == pytest.approx(expected, abs=5e-5)
    assert changed(case / "forecast.nc", out) == {"t", "z"}
    assert not done.err


def test_only_the_chosen_time_and_variables_change(data, tmp_path):
    forecast, out = data / "ensemble/era5_members_20170101.nc", tmp_path / "out.nc"
    common = [forecast, "--obs", data / "era5_case/stations.csv", "--method", "etkf", "-o", out]
    assert "2 times (2017-01-01 00:00:00, 2017-01-01 12:00:00)" in refusal(direct(*common))
    succeeded(direct(*common, "--time", "2017-01-01T12", "--variables", "z"))
    assert changed(forecast, out) == {"z"}
    same = stored(forecast)[1]["z"] == stored(out)[1]["z"]
    assert same[:, 0].all()
    assert same[:, 1].mean() < 0.01


def test_surface_reports_go_through_as_they_are(data, tmp_path):
    common = [
        data / "era5_case/forecast.nc",
        "--obs-level",
        "850",
        "--obs-std",
        "5",
        "--method",
        "etkf",
    ]
    text, binary = (data / f"stations/sao_19950318_00z.{kind}" for kind in ("csv", "nc"))
    assert "--obs-units t=degC" in refusal(direct(*common, "--obs", text, "-o", tmp_path / "x.nc"))

    table, plot = tmp_path / "table.csv", tmp_path / "maps.png"
    extras = ["--obs-units", "degC", "--obs-out", table, "--plot", plot]
    first = succeeded(installed(*common, "--obs", text, *extras, "-o", tmp_path / "a.nc"))
    second = succeeded(direct(*common, "--obs", binary, "-o", tmp_path / "b.nc"))

    reports = [row for row in read_rows(text) if row["lat"] != "-9999" and row["T"] != "-9999"]
    reports = [row for row in reports if abs(float(row["lon"])) < 360]
    distinct = {tuple(row[key] for key in ("id", "time", "lat", "lon", "T")) for row in reports}
    assert len(reports) == 1502
    rows = read_rows(table)
    counts = Counter(row["status"] for row in rows)
    assert counts == {
        "used": len(distinct),
        "repeat": 1502 - len(distinct),
        "no position": 529,
        "impossible position": 1,
        "missing": 2084 - 1502 - 530,
    }
    for run in (first, second):
        assert all(f"{count:,} {reason}" in run.out for reason, count in counts.items())
    assert (rows[0]["id"], rows[0]["line"], rows[0]["value"]) == ("NUQ", "2", "288.15")
    assert_allclose(*(xr.load_dataset(tmp_path / name).t for name in ("a.nc", "b.nc")), atol=1e-3)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_wide_table_is_matched_by_standard_name_and_unit_suffix(data, tmp_path):
    run = direct(
        data / "era5_case/forecast.nc", "--obs", data / "stations/texas-wind.csv",
        "--obs-level", "850", "--obs-std", "2", "--method", "etkf", "-o", tmp_path / "out.nc",
    )  # fmt: skip
    assert "air_temperature_c as t" in succeeded(run).out
    assert "186 used\n  converted from degC to K" in run.out


def perturbed_copies(source, folder, spreads, count, time):
    """Member files: `source` plus correlated random fields of the given spread per variable."""
    rng = np.random.default_rng(0)
    paths = [folder / f"member{number:02}.nc" for number in range(count)]
    for path in paths:
        path.write_bytes(source.read_bytes())
        with netCDF4.Dataset(path, "r+") as file:
            shared = fe.random_field((49, 49), rng=rng)
            for name, spread in spreads.items():
                ny, nx = file[name].shape[-2:]
                noise = fe.random_field((ny, nx), rng=rng)
                noise = noise + shared[:ny, :nx] if nx <= 49 else noise
                file[name][time] += spread * noise / noise.std()
    return paths


@pytest.fixture(scope="module")
def katrina(data, tmp_path_factory):
    """A synthetic ensemble of ten, at 15 UTC, and an eleventh run as the truth."""
    spreads = {"T": 1.0, "U": 2.0, "V": 2.0, "W": 0.05, "QVAPOR": 1e-4}
    source = data / "wrf/wrfout_katrina_2005-08-28.nc"
    *members, truth = perturbed_copies(source, tmp_path_factory.mktemp("wrf"), spreads, 11, 1)
    return members, truth


def at_15_utc(paths, name):
    values = []
    for path in paths:
        with netCDF4.Dataset(path) as file:
            values.append(file[name][1].filled())
    return np.array(values, np.float64)


def test_wrf_takes_its_lowest_layer_of_temperature(katrina, tmp_path):
    members, truth = katrina
    with xr.open_dataset(truth) as run:
        image = run["T"].isel(Time=1, bottom_top=0).load()
    (image + np.random.default_rng(1).normal(0, 0.316, image.shape)).to_netcdf(tmp_path / "t.nc")
    run = installed(
        *members, "--time", "2005-08-28_15:00:00", "--obs", tmp_path / "t.nc", "--obs-level", "0",
        "--obs-std", "0.316", "-o", tmp_path / "out",
    )  # fmt: skip
    assert "2,304 used" in succeeded(run).out
    analysed = [tmp_path / "out" / path.name for path in members]
    assert changed(members[3], analysed[3]) == {"T", "U", "V", "W", "QVAPOR"}
    old, new = stored(members[3])[1], stored(analysed[3])[1]
    assert all(np.array_equal(old[name][[0, 2, 3]], new[name][[0, 2, 3]]) for name in old)

    def error_share(name):
        before, after = (at_15_utc(paths, name).mean(0) for paths in (members, analysed))
        true = at_15_utc([truth], name)[0]
        return np.linalg.norm(after - true) / np.linalg.norm(before - true)

    assert error_share("T") < 0.2
    assert max(map(error_share, "UVW")) < 1


@pytest.mark.parametrize("method", [[], ["--method", "letkf", "--radius", "100km"]])
def test_wrf_takes_one_station(katrina, tmp_path, method):
    members, _ = katrina
    lat, lon = (at_15_utc(members[:1], name)[0, 20, 30] for name in ("XLAT", "XLONG"))
    forecast = at_15_utc(members, "T")
    value = forecast[:, 0, 20, 30].mean() + 1
    (tmp_path / "one.csv").write_text(f"lat,lon,level,T,std\n{lat},{lon},0,{value},0.2\n")
    out = tmp_path / "out"
    options = ["--time", "1", "--variables", "T,U", "--obs", tmp_path / "one.csv", *method]
    succeeded(direct(*members, *options, "-o", out))
    analysed = [out / path.name for path in members]
    increment = (at_15_utc(analysed, "T") - forecast).mean(0)[0]
    wind = (at_15_utc(analysed, "U") - at_15_utc(members, "U")).mean(0)[0]
    assert 0.9 < increment[20, 30] < 1
    assert abs(increment[:5, :5]).max() < 0.5
    assert wind.shape == (48, 49)
    assert wind[20, 30:32].min() > 0.1
    if method:
        variance = forecast[:, 0, 20, 30].var(ddof=1)
        assert increment[20, 30] == pytest.approx(variance / (variance + 0.04), abs=1e-4)
        assert not wind[:, :15].any()


@pytest.fixture(scope="module")
def ocean(data, tmp_path_factory):
    source = data / "ocean/oisst_2deg_19811231.nc"
    return source, perturbed_copies(source, tmp_path_factory.mktemp("sst"), {"sst": 1.0}, 6, 0)


@pytest.mark.parametrize("method", [*METHODS, "morphing"])
def test_land_stays_masked_under_every_method(ocean, tmp_path, method):
    source, members = ocean
    sea = xr.load_dataset(source).sst.squeeze()
    assert sea.sel(lat=41, lon=350).notnull()
    assert sea.sel(lat=41, lon=354).isnull()
    buoys = tmp_path / "buoys.csv"
    buoys.write_text("id,lat,lon,sst (K)\ncoast,41,-7.5,288\nsahara,22,10,300\n")
    stations = [] if method == "morphing" else ["--obs", buoys]
    run = (installed if method == "spectral" else direct)(
        *members, "--obs", source, *stations, "--obs-map", "sst=sst", "--obs-std", "0.3",
        "--method", method, *METHODS.get(method, []), "-o", tmp_path / "out",
    )  # fmt: skip
    assert f"{int(sea.count()):,} used" in succeeded(run).out
    assert ("1 used, 1 dropped (1 masked)" in run.out) == bool(stations)
    analysed = [tmp_path / "out" / path.name for path in members]
    assert changed(members[0], analysed[0]) == {"sst"}
    before, after = (
        np.array([stored(p)[1]["sst"] for p in paths]) for paths in (members, analysed)
    )
    assert_array_equal(after == -999, before == -999)
    errors = [abs(state.mean(0) - stored(source)[1]["sst"]).mean() for state in (before, after)]
    assert errors[1] < (1 if method in ("etkf", "enkf") else 0.6) * errors[0]


def test_morphing_runs_on_the_whole_radar_composite_with_its_gaps(data, tmp_path):
    radar, members = data / "radar/fmi_dbz_20160928.nc", tmp_path / "members.nc"
    frames = xr.load_dataset(radar, mask_and_scale=False)
    frames.isel(time=slice(5)).to_netcdf(members)
    run = installed(
        members, "--member-dim", "time", "--obs", radar, "--obs-time", "8", "--obs-std", "2",
        "--method", "morphing", "--bounds", "dbz=-32:", "-o", tmp_path / "out.nc",
        "--plot", tmp_path / "maps.png", "--reference-out", tmp_path / "reference.nc",
    )  # fmt: skip
    assert not succeeded(run).err
    assert changed(members, tmp_path / "out.nc") == {"dbz"}
    before, after = (xr.load_dataset(path).dbz for path in (members, tmp_path / "out.nc"))
    assert_array_equal(after.isnull(), before.isnull())
    seen = xr.load_dataset(radar).dbz[8]
    assert (after.mean("time") - seen).std() < 0.4 * (before.mean("time") - seen).std()
    assert xr.load_dataset(tmp_path / "reference.nc").dbz.shape == (512, 512)
    assert (tmp_path / "maps.png").stat().st_size > 50_000


def test_the_reference_of_one_morphing_cycle_starts_the_next(data, tmp_path):
    radar, members = tmp_path / "radar.nc", tmp_path / "0.nc"
    frames = xr.load_dataset(data / "radar/mrms_rate_20190610_texas.nc")
    frames = frames.isel(lat=slice(0, None, 4), lon=slice(0, None, 4))
    frames.to_netcdf(radar)
    frames.isel(time=slice(4)).to_netcdf(members)
    common = ["--member-dim", "time", "--obs", radar, "--obs-std", "0.5", "--bounds", "0:"]
    common += ["--method", "morphing"]
    first = ["--obs-time", "6", "--reference-out", tmp_path / "r.nc", "-o", tmp_path / "1.nc"]
    succeeded(direct(members, *common, *first))
    second = [tmp_path / "1.nc", *common, "--obs-time", "2019-06-10 00:48"]
    succeeded(direct(*second, "--reference", tmp_path / "r.nc", "-o", tmp_path / "2.nc"))
    succeeded(direct(*second, "-o", tmp_path / "automatic.nc"))
    rain = [xr.load_dataset(tmp_path / f"{cycle}.nc").rain_rate for cycle in range(3)]
    errors = [float((one.mean("time") - frames.rain_rate[8]).std()) for one in rain]
    assert errors[2] < errors[1] < errors[0]
    assert rain[2].min() == 0
    assert changed(tmp_path / "2.nc", tmp_path / "automatic.nc") == {"rain_rate"}


def test_stations_on_a_projected_grid_may_give_either_kind_of_position(data, tmp_path):
    frames = xr.load_dataset(data / "radar/fmi_dbz_20160928.nc")
    frames = frames.isel(time=slice(3), y=slice(200, 240), x=slice(200, 250)).rename(time="member")
    frames.drop_vars("member").to_netcdf(tmp_path / "in.nc")
    pixel = frames.isel(y=10, x=20)
    (tmp_path / "xy.csv").write_text(
        f"x (km),y (km),dbz\n{pixel.x.item() / 1e3},{pixel.y.item() / 1e3},20\n"
    )
    (tmp_path / "ll.csv").write_text(f"lat,lon,dbz\n{pixel.lat.item()},{pixel.lon.item()},20\n")
    for kind in ("xy", "ll"):
        run = direct(
            tmp_path / "in.nc", "--obs", tmp_path / f"{kind}.csv", "--obs-std", "1",
            "--method", "etkf", "-o", tmp_path / f"{kind}.nc",
            "--obs-out", tmp_path / f"{kind}.txt",
        )  # fmt: skip
        succeeded(run)
        (row,) = read_rows(tmp_path / f"{kind}.txt")
        assert float(row["forecast"]) == pytest.approx(float(pixel.dbz.mean()), abs=1e-3)
