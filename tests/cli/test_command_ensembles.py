"""Forecast files and gridded observations in their many forms, and the command's options."""

import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from running import (
    METHODS,
    STATIONS,
    changed,
    direct,
    read_rows,
    refusal,
    small_ensemble,
    stored,
    succeeded,
)  # fmt: skip

import fastenkf as fe
from fastenkf.io.ensemble import EnsembleFiles

PLACES = [[45.5, 10.25], [41, -3.5]]
POINTS = fe.PointObs(PLACES, [281.5, 279.25], [0.5, 0.25], variable="t", level=[850, 500])
LOCAL = ["--method", "letkf", "--radius", "600km"]


@pytest.fixture(autouse=True)
def ensemble(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stations.csv").write_text(STATIONS)
    small_ensemble().to_netcdf("forecast.nc")
    return small_ensemble()


def run(*options, forecast=("forecast.nc",), obs="stations.csv"):
    return direct(*forecast, "--obs", obs, "-o", "out", "--overwrite", *options)


def analysis(*options, **files):
    succeeded(run(*options, **files))
    return xr.load_dataset("out", engine="netcdf4")


def expected(ensemble, observations=POINTS, method=None, **settings):
    return fe.analyze(ensemble, observations, method or fe.LETKF(600), rng=7, **settings).ensemble


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("", lambda: fe.SpectralEnKF()),
        ("--basis coif2 --smoothing 3", lambda: fe.SpectralEnKF("coif2", smoothing=3)),
        ("--method etkf --rotate", lambda: fe.ETKF(rotate=True)),
        ("--method enkf --radius 6e5m --taper box", lambda: fe.EnKF(600, taper="box")),
        ("--method denkf", lambda: fe.DEnKF()),
        (
            "--method pi --variant perturbed --radius 600",
            lambda: fe.PiEnKF("perturbed", radius=600),
        ),
        (
            "--method letkf --radius 600km --vertical-radius 20kPa",
            lambda: fe.LETKF(600, vertical_radius=200),
        ),
        (
            "--method letkf --radius 600km --resampling norm --climatology forecast.nc",
            lambda: fe.LETKF(600, resampling=fe.Resampling(sample=small_ensemble())),
        ),
    ],
)
def test_the_command_gives_what_the_library_does(ensemble, options, method):
    result = analysis(*options.split(), "--seed", "7")
    xr.testing.assert_identical(result, expected(ensemble, method=method()))


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ("--inflation 1.2", {"inflation": 1.2}),
        ("--inflation rtps=0.5", {"inflation": fe.RTPS(0.5)}),
        ("--inflation RTPP=0.5", {"inflation": fe.RTPP(0.5)}),
        ("--bounds u=4:6 --bounds :280.5", {"bounds": {"u": (4, 6), "t": (None, 280.5)}}),
        ("--qc 1.5", {"qc": 1.5}),
    ],
)
def test_inflation_bounds_and_quality_control_reach_the_analysis(ensemble, options, settings):
    result = analysis(*LOCAL, *options.split())
    xr.testing.assert_identical(result, expected(ensemble, **settings))
    assert not result.equals(expected(ensemble))


def test_the_extended_pi_algorithm_carries_its_errors_in_files(ensemble):
    errors = ensemble.mean("member") - ensemble + 0.1
    errors.to_netcdf("errors.nc")
    result = analysis(
        "--method", "pi", "--error-ensemble", "errors.nc", "--error-ensemble-out", "next.nc"
    )
    library = fe.analyze(ensemble, POINTS, fe.PiEnKF(errors=errors))
    xr.testing.assert_equal(result, library.ensemble)
    xr.testing.assert_equal(xr.load_dataset("next.nc"), library.errors)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("name", ["ens", "run"])
def test_any_format_and_member_dimension_is_kept(ensemble, kind, name):
    order = ("lon", "plev", "ens", "lat") if name == "ens" else ("run", "lon", "lat", "plev")
    ensemble.rename(member=name).transpose(*order).to_netcdf("forecast.nc", format=kind)
    result = analysis(*LOCAL).rename({name: "member"}).transpose(*ensemble.t.dims)
    xr.testing.assert_identical(result, expected(ensemble))
    assert changed("forecast.nc", "out") == {"t", "u"}


def test_the_longitude_convention_and_the_order_of_latitudes_do_not_matter(ensemble):
    ensemble.assign_coords(lon=ensemble.lon % 360).sortby("lat").to_netcdf("forecast.nc")
    assert_allclose(analysis(*LOCAL).t[:, :, ::-1], expected(ensemble).t, atol=1e-10)


def test_groups_text_and_constants_are_copied_through(ensemble):
    terrain = ensemble.t[0, 0].drop_vars("plev").expand_dims(member=4)
    more = {"terrain": terrain, "kind": ("member", list("abcd")), "count": ensemble.u.astype(int)}
    ensemble.assign(more).to_netcdf("forecast.nc", encoding={"t": {"zlib": True}})
    ensemble.to_netcdf("forecast.nc", "a", group="restart")
    result = analysis(*LOCAL, "--bounds", ":100")
    xr.testing.assert_equal(result[list(more)], ensemble.assign(more)[list(more)])
    xr.testing.assert_identical(xr.load_dataset("out", engine="netcdf4", group="restart"), ensemble)
    assert result.t.encoding["zlib"]


def split(ensemble, pattern):
    paths = [pattern.format(number) for number in range(4)]
    for number, path in enumerate(paths):
        ensemble.isel(member=number).assign_coords(number=number).to_netcdf(path)
    return paths


@pytest.mark.parametrize("pattern", ["member{}.nc", "{}/restart.nc"])
def test_one_file_per_member_gives_a_folder(ensemble, tmp_path, pattern):
    for number in range(4):
        (tmp_path / str(number)).mkdir()
    paths = split(ensemble, pattern)
    succeeded(run(*LOCAL, forecast=paths))
    for number, path in enumerate(paths):
        assert_array_equal(xr.load_dataset(f"out/{path}").t, expected(ensemble).t[number])
        assert changed(path, f"out/{path}") == {"t", "u"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign_coords(lon=d.lon + 0.01), "coordinate 'lon'"),
        (lambda d: d.assign_coords(plev=[700, 500]), "coordinate 'plev'"),
        (lambda d: d.isel(lat=slice(1, None)), "'lat': 7"),
        (lambda d: d.drop_vars("u"), "variable 'u'"),
        (lambda d: d.assign(t=d.t.assign_attrs(units="degC")), "in 'degC', not 'K'"),
        (lambda d: d.assign(u=d.u.where(d.lat != 50)), "'u' is nan in member 2"),
    ],
)
def test_a_member_that_differs_is_refused_by_name(ensemble, tmp_path, change, message):
    paths = split(ensemble, "member{}.nc")
    change(ensemble.isel(member=2)).to_netcdf(paths[2])
    error = refusal(run(*LOCAL, forecast=paths))
    assert "member2.nc" in error
    assert message in error
    assert not (tmp_path / "out").exists()


def test_blocks_are_read_like_the_whole(ensemble, tmp_path):
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    ensemble.isel(member=slice(3)).transpose("lon", ...).to_netcdf(paths[0])
    ensemble.isel(member=3).to_netcdf(paths[1])
    files, region = EnsembleFiles(paths, None, None), {"member": slice(2, 4), "lat": slice(3, 5)}
    assert_array_equal(files.read(["t"], region)["t"], ensemble.t[region])


def test_the_files_pickle_without_their_values_and_work_in_another_folder(monkeypatch, tmp_path):
    small_ensemble(400).to_netcdf("large.nc")
    pickled = pickle.dumps(EnsembleFiles([Path("large.nc")], None, None))
    assert len(pickled) < 20_000
    monkeypatch.chdir(tmp_path.parent)
    assert_array_equal(pickle.loads(pickled).read(["u"])["u"], small_ensemble(400).u)


def test_a_date_is_found_in_an_unusual_calendar(ensemble):
    time = xr.Variable(
        "time", [58.0, 59.0], {"units": "days since 0001-01-01", "calendar": "360_day"}
    )
    ensemble.expand_dims(time=2).assign_coords(time=time).to_netcdf("forecast.nc")
    assert "it holds 0001-02-29" in refusal(run(*LOCAL, "--time", "0001-03-01"))
    assert "at 0001-02-30" in succeeded(run(*LOCAL, "--time", "0001-02-30")).out
    assert_array_equal(stored("out")[1]["t"], [ensemble.t, expected(ensemble).t])


def test_without_a_seed_a_run_repeats_but_the_next_date_draws_afresh(ensemble):
    results = []
    for date in ("2020-01-01", "2020-01-01", "2020-01-02"):
        ensemble.assign_coords(time=np.datetime64(date, "ns")).to_netcdf("forecast.nc")
        results.append(analysis("--method", "enkf").t.values)
    assert_array_equal(results[0], results[1])
    assert not np.array_equal(results[1], results[2])


def test_a_projected_grid_takes_a_radius_in_its_own_units(ensemble, tmp_path):
    flat = ensemble.isel(plev=0, drop=True).rename(lat="y", lon="x")
    flat = flat.assign_coords({n: (n, flat[n].values * 1e3, {"units": "m"}) for n in "xy"})
    flat.to_netcdf("forecast.nc")
    assert "needs the columns y and x" in refusal(run(*LOCAL))
    (tmp_path / "xy.csv").write_text("Easting,Northing,t\n1500,45000,282\n")
    result = analysis(
        "--method", "letkf", "--radius", "5km", "--obs-std", "1", "--plot", "p.png", obs="xy.csv"
    )
    station = fe.PointObs([[45e3, 1.5e3]], [282], 1, variable="t")
    xr.testing.assert_identical(result, expected(flat, station, fe.LETKF(5000)))


@pytest.mark.parametrize("method", METHODS)
def test_packed_values_keep_their_fill_and_never_wrap(tmp_path, method):
    with netCDF4.Dataset("forecast.nc", "w") as file:
        file.createDimension("member", 3)
        file.createDimension("x", 2)
        t = file.createVariable("t", "i2", ("member", "x"), fill_value=-32767)
        t[...] = [[0, -32767], [100, -32767], [200, -32767]]
        t.setncatts({"scale_factor": 0.01, "add_offset": 273.15})
    options = ["--method", method, *(["--radius", "3"] if METHODS[method] else [])]
    options += ["--obs-std", "0.001", "--obs-out", "table.csv"]
    for value, stored_as in [(2000, 32767), (-2000, -32768)]:
        (tmp_path / "stations.csv").write_text(f"x,t\n0,{value}\n")
        assert "3 values of t were beyond" in succeeded(run(*options)).err
        assert stored("out")[1]["t"].tolist() == [[stored_as, -32767]] * 3
        assert float(read_rows("table.csv")[0]["forecast"]) == pytest.approx(274.15, abs=1e-4)


@pytest.fixture
def image(ensemble):
    return xr.DataArray(ensemble.t[0, 1] + 0.5, attrs={"units": "K"})


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda a: a.transpose().sortby("lat"), ""),
        (lambda a: a.assign_coords(lon=a.lon % 360).sortby("lon"), ""),
        (lambda a: (a - 273.15).assign_attrs(units="degree_Celsius"), ""),
        (lambda a: (a * 1.8 - 459.67).assign_attrs(units=""), "--obs-units degF --obs-std 0.9"),
        (lambda a: a.drop_vars("plev"), "--obs-level 500"),
        (lambda a: a, "--obs-level 850"),
        (lambda a: a.rename("T"), ""),
        (lambda a: a.rename("temp"), "--obs-map temp=t"),
        (lambda a: a.rename("ta").assign_attrs(standard_name="air_temperature"), ""),
        (lambda a: xr.concat([2 * a, a], "time"), "--obs-time -1"),
        (lambda a: a.to_dataset().assign(t_error=xr.full_like(a, 0.5)), "--obs-std 9"),
        (
            lambda a: a.to_dataset().assign(sigma=xr.full_like(a, 0.5)),
            "--obs-map sigma=std --obs-std 9",
        ),
    ],
)
def test_an_image_may_come_in_many_forms(ensemble, image, change, options):
    change(image).to_netcdf("image.nc")
    result = analysis(*LOCAL, "--obs-std", "0.5", *options.split(), obs="image.nc")
    xr.testing.assert_allclose(result, expected(ensemble, fe.FieldObs(image, 0.5)), rtol=1e-6)


def test_an_image_on_another_grid_is_taken_as_stations(ensemble, image):
    image.assign_coords(lon=image.lon + 1).to_netcdf("image.nc")
    done = succeeded(run(*LOCAL, "--obs-std", "0.5", obs="image.nc"))
    assert "120 used, 8 dropped (8 outside)" in done.out
    coords = [(lat, lon + 1) for lat in image.lat.values for lon in image.lon.values]
    stations = fe.PointObs(coords, image.values.ravel(), 0.5, variable="t", level=500)
    assert_allclose(stored("out")[1]["t"], expected(ensemble, stations).t, atol=1e-10)


def test_a_swath_may_lack_the_position_of_some_pixels():
    lat, lon = np.mgrid[42:48:3j, 0:9:4j]
    lat[0, 0] = np.nan
    pixels = ("scan", "pixel")
    coords = {"lat": (pixels, lat + 0.1 * lon), "lon": (pixels, lon)}
    xr.Dataset({"t": (pixels, np.full((3, 4), 280.0))}, coords).to_netcdf("swath.nc")
    done = succeeded(run(*LOCAL, "--obs-std", "1", "--obs-level", "850", obs="swath.nc"))
    assert "11 used, 1 dropped (1 no position)" in done.out


def test_a_state_of_one_value_is_analysed():
    xr.Dataset({"x": ("member", [-1.0, 0, 1])}).to_netcdf("forecast.nc")
    xr.Dataset({"x": 2.0}).to_netcdf("value.nc")
    result = analysis("--method", "etkf", "--obs-std", "1", obs="value.nc")
    assert_allclose(result.x, [0.292893, 1, 1.707107], atol=1e-6)


def test_the_gaps_of_an_image_and_its_part_beyond_the_grid_are_counted(image):
    image = image.assign_coords(lat=image.lat + 4).copy()
    image[3, :3] = [np.nan, -9999, 1e20]
    image.to_netcdf("image.nc")
    extras = ["--obs-out", "table.csv", "--plot", "maps.svg"]
    done = succeeded(run(*LOCAL, "--obs-std", "1", *extras, obs="image.nc"))
    assert "93 used, 35 dropped (3 missing, 32 outside)" in done.out
    rows = read_rows("table.csv")
    assert len(rows) == 93
    assert [rows[0][key] for key in ("lat", "lon", "level")] == ["52", "-10", "500"]
    assert float(rows[0]["value"]) == pytest.approx(float(image[2, 0]))


def test_unusable_observations_are_announced_and_leave_the_forecast(tmp_path):
    (tmp_path / "stations.csv").write_text("lat,lon,level,t,std\n-40,0,850,280,1\n")
    assert "NO OBSERVATION WAS USED" in succeeded(run(*LOCAL)).err
    assert changed("forecast.nc", "out") == set()


def test_an_option_of_another_method_is_announced():
    assert "--radius has no effect" in succeeded(run("--method", "etkf", "--radius", "9")).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--method letkf", "needs --radius"),
        ("--method letkf --radius 0", "radius must be positive"),
        ("--method letkf --radius nan", "radius must be a number"),
        ("--method letkf --radius 5kg", "'kg', which cannot be converted"),
        ("--method letkf --radius 9 --resampling norm", "needs --climatology"),
        ("--method morphing", "LETKF"),
        ("--basis bior2.2", "bior2.2"),
        ("--obs-std 0", "must be positive"),
        ("--obs-std q=1", "names 'q'"),
        ("--variables t,q", "names 'q'"),
        ("--bounds t=3:1", "no value possible"),
        ("--bounds 0", "LOW:HIGH"),
        ("--inflation rtps=7", "between 0 and 2"),
        ("--obs-map t=q", "'q' is neither"),
        ("--obs-map temp=t", "no observation file has"),
        ("--time 3", "holds times 0 to 0"),
        ("--obs-time noon", "an index or a date"),
        ("--member-dim plev", "members along 'plev' and 'member'"),
        ("--time noon", "an index or a date"),
        ("--member-dim run", "no dimension 'run'"),
        ("--threads 0", "threads must be"),
        ("--seed -1", "--seed must be"),
        ("--plot maps.nc", "must end in .png"),
        ("--obs-out stations.csv", "it is an input"),
        ("--obs absent.csv", "cannot read absent.csv"),
        ("--obs .", "cannot read ."),
        ("-o forecast.nc", "it is an input"),
        ("-o absent/out.nc", "no folder"),
    ],
)
def test_a_bad_option_gets_one_message_and_leaves_no_file(tmp_path, options, message):
    assert message in refusal(run(*options.split()))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["forecast.nc", "stations.csv"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(member=0), "has no member dimension"),
        (lambda d: d.rename(member="time"), "--member-dim"),
        (lambda d: d.isel(member=[0]), "2 to 10,000 members, not 1"),
        (lambda d: d.isel(member=[0, 0]), "members are all the same"),
        (lambda d: d.astype(int), "no variable holds floats"),
    ],
)
def test_a_file_that_is_no_ensemble_is_refused(ensemble, change, message):
    change(ensemble).to_netcdf("forecast.nc")
    assert message in refusal(run(*LOCAL))


def test_a_run_repeats_and_each_date_draws_afresh(ensemble):
    library = fe.analyze(ensemble, POINTS, fe.SpectralEnKF(), rng=0).ensemble
    xr.testing.assert_identical(analysis(), analysis())
    results = []
    for day in ("01", "01", "02"):
        ensemble.assign_coords(time=np.datetime64(f"2020-03-{day}", "ns")).to_netcdf("forecast.nc")
        results.append(analysis().t.values)
    assert_array_equal(results[0], results[1])
    assert not np.array_equal(results[0], results[2])
    assert_array_equal(analysis("--seed", "0").t, library.t)


def test_a_bound_may_start_with_a_minus_sign(ensemble):
    result = analysis(*LOCAL, "--bounds", "-2:280")
    xr.testing.assert_identical(result, expected(ensemble, bounds=(-2, 280)))


@pytest.mark.parametrize(
    "name", ["ens0", "nens", "n_members", "perturbationNumber", "member_index"]
)
def test_further_names_of_the_member_dimension_are_known(ensemble, name):
    ensemble.rename(member=name).transpose(..., name).to_netcdf("forecast.nc")
    assert_array_equal(analysis(*LOCAL).t.transpose(name, ...), expected(ensemble).t)


def test_levels_may_be_a_variable_beside_their_dimension(ensemble):
    ensemble.rename_dims(plev="k").to_netcdf("forecast.nc")
    assert_array_equal(analysis(*LOCAL).t, expected(ensemble).t)


def test_a_height_is_not_taken_for_the_index_of_a_layer(ensemble):
    ensemble.drop_vars("plev").rename(plev="bottom_top").to_netcdf("forecast.nc")
    Path("stations.csv").write_text("variable,lat,lon,height,value,std\nt,45,10,1,280,1\n")
    assert "gives no level" in refusal(run())


def test_an_observation_file_is_not_counted_twice():
    assert "given 2 times as --obs" in refusal(run("--obs", "./stations.csv"))


def test_impossible_pixels_are_dropped_and_pixels_without_an_error_refused(ensemble):
    image = ensemble.t.isel(member=0, plev=0).copy()
    image[0, :3] = [9999, np.inf, np.nan]
    image.to_netcdf("image.nc")
    out = succeeded(run("--obs-std", "1", obs="image.nc")).out
    assert "125 used, 3 dropped (1 missing, 2 impossible value)" in out
    xr.Dataset({"t": image, "t_error": xr.ones_like(image).where(image.lat < 52)}).to_netcdf("e.nc")
    assert "no error at 13 pixels; set one with --obs-std" in refusal(run(obs="e.nc"))


def test_what_has_no_effect_is_pointed_out(ensemble):
    assert "own errors are used, not --obs-std" in succeeded(run("--obs-std", "3")).out
    ensemble.assign_coords(plev=[85000, 50000]).to_netcdf("forecast.nc")
    assert "spans lat 38 to 52, lon -10 to 20, plev 50000 to 85000" in succeeded(run()).err
    ensemble.isel(plev=0, drop=True).to_netcdf("forecast.nc")
    assert "'t' has no levels, so rows of every 'level' are used" in succeeded(run()).out
    ensemble.assign(t=ensemble.t * 0 + 280).to_netcdf("forecast.nc")
    assert "the members all agree where it is observed" in succeeded(run()).err


def test_a_grid_without_positions_over_land_is_analysed_and_drawn(ensemble):
    sea = (ensemble.lat > 42) | (ensemble.lon > 0)
    positions = {
        name: (("j", "i"), ensemble[name].where(sea).transpose("lat", "lon").values)
        for name in ("lat", "lon")
    }
    masked = ensemble.where(sea)
    masked.drop_vars(["lat", "lon"]).rename(lat="j", lon="i").assign_coords(positions).to_netcdf(
        "forecast.nc"
    )
    assert_allclose(analysis(*LOCAL, "--plot", "maps.png").t, expected(masked).t, atol=0.02)


def test_a_window_takes_the_nearest_image_within_it(ensemble):
    noon = np.datetime64("2020-03-01T12", "ns")
    ensemble.assign_coords(time=noon).to_netcdf("forecast.nc")
    times = noon + np.array([-40, -5, 20, 50]) * np.timedelta64(1, "m")
    images = ensemble.t.isel(plev=0).rename(member="time").assign_coords(time=times)
    images.to_netcdf("images.nc")
    options = [*LOCAL, "--obs-std", "1", "--obs-window"]
    result = analysis(*options, "30min", obs="images.nc")
    assert_array_equal(result.t, expected(ensemble, fe.FieldObs(images[1], 1)).t)
    assert "no time within --obs-window" in refusal(run(*options, "4min", obs="images.nc"))


def test_a_member_dimension_that_is_guessed_is_named(ensemble):
    ensemble.rename(member="k").to_netcdf("forecast.nc")
    assert "'k' is taken to count the members" in succeeded(run()).err
    assert not succeeded(run("--member-dim", "k")).err


@pytest.mark.parametrize("fill", [-9999.0, 1e20])
def test_land_with_an_undeclared_fill_value_is_left_alone(ensemble, fill):
    masked = ensemble.where((ensemble.lat > 45) | (ensemble.lon < 11))
    masked.fillna(fill).to_netcdf("forecast.nc", encoding={n: {"_FillValue": None} for n in "tu"})
    assert f"{fill:g} in u is taken to be missing" in succeeded(run()).out
    library = expected(masked, method=fe.SpectralEnKF())
    xr.testing.assert_equal(analysis("--seed", "7"), library.fillna(fill))


def test_a_true_value_that_looks_like_a_fill_value_is_analysed(ensemble):
    ensemble.u[0, 0, 0, :2] = [-999, -1200]
    ensemble.to_netcdf("forecast.nc")
    xr.testing.assert_equal(analysis(*LOCAL), expected(ensemble))
