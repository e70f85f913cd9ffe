"""Observations that are averaged, only scored, or made at other times than the analysis."""

import numpy as np
import pytest
import wrf_runs
import xarray as xr
from numpy.testing import assert_allclose
from observation_cases import NOON, saved, three_members
from running import direct, read_rows, refusal, succeeded

HOUR = np.timedelta64(1, "h")
ETKF = "--method", "etkf"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`run(forecast, *flags)`: a flag that is a Dataset or has lines is written to a file."""
    monkeypatch.chdir(tmp_path)

    def run_command(*given):
        is_file = [isinstance(one, xr.Dataset) or "\n" in str(one) for one in given]
        flags = [
            saved(one, tmp_path / f"in{k}") if is_file[k] else one for k, one in enumerate(given)
        ]
        return direct(*flags, "-o", "out.nc", "--obs-out", "used.csv", "--overwrite")

    return run_command


def listed(*keys):
    rows = read_rows("used.csv")
    return [
        [float(row[key]) for key in keys] for row in rows if row["status"] in ("used", "verified")
    ]


def mean(name="t"):
    return xr.load_dataset("out.nc")[name].mean("member")


def test_verified_observations_are_scored_and_change_nothing(run):
    flags = "--obs", "lat,lon,t\n42,7,282\n", "--verify", "lat,lon,t\n43,8,290\n", "--obs-std", 1
    done = succeeded(run(three_members(), *flags, *ETKF))
    assert_allclose(mean(), 281)
    assert "1 verified\n  observed - mean: RMS 10 -> 9 K" in done.out
    assert [row["status"] for row in read_rows("used.csv")] == ["used", "verified"]


def test_a_radius_may_be_given_by_the_name_in_the_file(run):
    flags = "--obs", "lat,lon,Temp\n42,7,282\n", "--obs-map", "Temp=t", "--obs-std", 1
    succeeded(run(three_members(), *flags, "--method", "letkf", "--radius", "Temp=50km"))
    assert int((mean() != 280).sum()) == 1


def test_superobs_are_weighted_means_per_cell_and_layer_over_all_files(run):
    forecast = three_members(levels={"level": [850.0, 500.0]})
    header = "lat,lon,level,t,std\n"
    first = header + "42.1,7,850,281,1\n42.1,7,520,284,1\n42.6,7,850,285,1\n44.2,7,850,299,1\n"
    second = header + "41.7,7,800,283,1\n44,7,850,286,1\n44,7.2,850,291,2\n"
    done = succeeded(run(forecast, "--obs", first, "--obs", second, "--superob", *ETKF))
    expected = [
        [41.9, 825, 282, 0.75**0.5],
        [42.1, 520, 284, 1],
        [42.6, 850, 285, 1],
        [44, 850, 287, 1],
    ]
    assert_allclose(listed("lat", "level", "value", "std"), expected)
    assert "3 used, 1 dropped (1 outside)" in done.out
    assert "2 more went into averages" in done.out


def test_superobs_of_directions_across_the_date_line(run):
    forecast = three_members(10.0, "wdir", units="degrees").assign_coords(lon=np.arange(177.0, 183))
    table = "lat,lon,wdir\n42,179.9,350\n42,-179.9,20\n"
    succeeded(run(forecast, "--obs", table, "--obs-std", 5, "--superob", *ETKF))
    assert_allclose(np.abs(listed("lon", "value")), [[180, 5]])


def test_superobs_follow_the_layers_of_wrf(run):
    lat, lon = (float(one[0, 0]) for one in wrf_runs.positions([1], [1]))
    rows = [f"{lat},{lon},{p},{t}\n" for p, t in [(560, 270), (540, 268), (250, 230)]]
    table = "lat,lon,pressure (hPa),T (K)\n" + "".join(rows)
    succeeded(run(wrf_runs.members(3), "--obs", table, "--obs-std", 1, "--superob", *ETKF))
    assert_allclose(listed("level", "value"), [[550, 269], [250, 230]])


def test_an_image_of_a_computed_quantity(run):
    members = wrf_runs.members(3)
    speed = np.hypot(members.U10, members.V10).mean("member").assign_attrs(units="m/s")
    succeeded(run(members, "--obs", speed.to_dataset(name="wind_speed"), "--obs-std", 1, *ETKF))
    assert_allclose(*np.transpose(listed("value", "forecast")), rtol=1e-4)


def warming():
    """At 11, 12 and 13 h. The mean rises by 10 K an hour; at 13 h the deviations are reversed."""
    noon = three_members(levels={"level": ("level", [850.0, 500.0], {"units": "hPa"})})
    times = [noon - 10, noon, 570 - noon]
    forecast = xr.concat([one.drop_vars("time") for one in times], "time")
    forecast.t.attrs["units"] = "K"
    return forecast.assign_coords(time=NOON + HOUR * np.arange(-1, 2))


@pytest.mark.parametrize(
    "flags", [ETKF, ("--method", "letkf", "--radius", "9e5km", "--vertical-radius", "100hPa")]
)
@pytest.mark.parametrize(("time", "seen", "moved"), [("11:30", 277, 281), ("13:00", 292, 279)])
def test_an_observation_meets_the_members_at_its_own_time(run, flags, time, seen, moved):
    table = (
        f"time,lat,lon,level,t\n2024-03-05 {time},42,7,850,{seen}\n2024-03-05 13:01,42,7,850,299\n"
    )
    given = "--obs", table, "--obs-std", 1, "--time", 1, "--asynchronous"
    done = succeeded(run(warming(), *given, *flags))
    assert "1 used, 1 dropped (1 other time)" in done.out
    assert listed("forecast") == [[seen - 2]]
    assert_allclose(mean().isel(time=1, lat=2, lon=2), [moved, moved if flags is ETKF else 280])


@pytest.mark.parametrize("method", ["spectral", "etkf"])
def test_images_of_several_times_give_their_own_innovations(run, method):
    images = warming().mean("member", keep_attrs=True).isel(time=[0, 2], level=[0])
    given = "--obs", images, "--obs-std", 1, "--time", 1, "--asynchronous", "--method", method
    succeeded(run(warming(), *given))
    assert_allclose(listed("value", "forecast"), [[270, 270]] * 30 + [[290, 290]] * 30)
    assert_allclose(mean().isel(time=1), 280)


def test_one_time_is_not_enough_for_asynchronous_observations(run):
    flags = "--obs", "lat,lon,t\n42,7,282\n", "--obs-std", 1, "--asynchronous"
    assert "holds only one" in refusal(run(three_members(), *flags))


@pytest.mark.parametrize("flags", [(), ("--superob",)])
@pytest.mark.parametrize("header", ["variable,lat,lon,value,std\n", "lat,lon,t,std\n"])
def test_a_cycle_without_reports_is_written_uncorrected(run, header, flags):
    done = succeeded(run(three_members(), "--obs", header, *flags, *ETKF))
    assert "NO OBSERVATION WAS USED" in done.err
    assert_allclose(mean(), 280)


@pytest.mark.parametrize(("method", "since"), [("etkf", 0), ("spectral", 0), ("etkf", 2)])
def test_a_failed_member_is_skipped_at_the_other_times_too(run, method, since):
    whole = warming().isel(level=0, drop=True)
    forecast = whole.isel(member=[1, 0, 1, 2]).copy(deep=True)
    forecast["t"][{"member": 0, "time": slice(since, None)}] = np.nan
    table = f"time,lat,lon,t\n{whole.time.values[2]},42,7,292\n"
    given = "--obs", table, "--obs-std", 1, "--time", 1, "--asynchronous", "--method", method
    assert "left out of the comparison" in succeeded(run(forecast, *given, "--failed", "skip")).err
    assert_allclose(listed("forecast"), [[290]])
    if method == "etkf":  # the covariance is -1, or among four members -2/3
        found = xr.load_dataset("out.nc").t.isel(time=1, member=slice(0 if since else 1, None))
        assert_allclose(found.mean("member"), 279.2 if since else 279)


def test_a_radius_in_km_on_a_rotated_pole(run):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    forecast = three_members(grid_mapping="pole").rename(lat="rlat", lon="rlon")
    forecast = forecast.assign_coords(
        rlat=("rlat", np.arange(-2.0, 3), {"units": "degrees"}),
        rlon=("rlon", np.arange(-2.0, 4), {"units": "degrees"}),
    ).assign(pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}))
    flags = "--obs", "lat,lon,t\n50,10,282\n", "--obs-std", 1, "--method", "letkf"
    succeeded(run(forecast, *flags, "--taper", "box", "--radius", "120km"))
    assert int((mean() > 280.5).sum()) == 5


@pytest.mark.parametrize("dims", [(), ("time",)])
def test_mean_and_spread_hold_the_parameters_too(run, dims):
    forecast = three_members().expand_dims(dims)
    forecast["k"] = xr.DataArray([-1.0, 0, 1], dims="member").expand_dims(dims)
    flags = "--obs", "lat,lon,t\n42,7,282\n", "--obs-std", 1, "--parameters", "k", *ETKF
    succeeded(run(forecast, *flags, "--mean", "mean.nc", "--spread", "spread.nc"))
    assert_allclose([xr.load_dataset(f"{one}.nc").k for one in ("mean", "spread")], [1, 0.5**0.5])


def test_verified_observations_leave_the_draws_of_an_undated_forecast(run):
    forecast = three_members().drop_vars("time", errors="ignore")
    flags = "--obs", "lat,lon,t\n42,7,282\n", "--obs-std", 1, "--method", "enkf"
    succeeded(run(forecast, *flags))
    alone = xr.load_dataset("out.nc")
    succeeded(run(forecast, *flags, "--verify", "lat,lon,t\n43,8,281\n"))
    assert xr.load_dataset("out.nc").equals(alone)


def two_times(first, second, **attrs):
    values = np.array([first, second], float)[:, :, None, None] + np.zeros((2, 2))
    coords = {"time": [NOON, NOON + HOUR], "lat": [42.0, 43], "lon": [7.0, 8]}
    return xr.Dataset({"q": (("time", "member", "lat", "lon"), values, attrs)}, coords)


@pytest.mark.parametrize("method", ["etkf", "spectral"])
def test_logarithms_at_another_time(run, method):
    """All grows tenfold in the hour, so 30 ± 3 then tells as much as 3 ± 0.3 now."""
    forecast, found = two_times([0.5, 1, 2], [5, 10, 20]), []
    flags = "--time", 0, "--asynchronous", "--log", "q", "--method", method
    for time, size in [(NOON, 1), (NOON + HOUR, 10)]:
        table = f"time,lat,lon,q,std\n{time},42,7,{3 * size},{0.3 * size}\n"
        succeeded(run(forecast, "--obs", table, *flags))
        assert_allclose(listed("forecast"), [[size]])
        found.append(mean("q"))
    assert_allclose(*found)


def test_an_opposite_direction_at_another_time_does_not_split_the_members(run):
    forecast = two_times(
        [350, 0, 10], [350, 0, 10], standard_name="wind_from_direction", units="degree"
    )
    table = f"time,lat,lon,q,std\n{NOON + HOUR},42,7,178,10\n"
    succeeded(run(forecast, "--obs", table, "--time", 0, "--asynchronous", *ETKF))
    assert_allclose(mean("q")[0], 89)


@pytest.mark.parametrize("rlon", [[359.0, 0.0], [359.5, 0.5], None])
def test_rotated_longitudes_in_another_turn(run, rlon):
    forecast = three_members().rename(lat="rlat", lon="rlon")
    forecast["rlon"] = "rlon", np.arange(forecast.sizes["rlon"]) - 2.0, {"units": "degrees"}
    forecast["rlat"] = "rlat", np.arange(forecast.sizes["rlat"]) - 2.0, {"units": "degrees"}
    seen = "y,x,t\n0,359,282\n0,0,282\n"
    if rlon:
        seen = xr.Dataset({"t": (("rlat", "rlon"), [[282.0, 282]])}, {"rlat": [0.0], "rlon": rlon})
    assert "2 used" in succeeded(run(forecast, "--obs", seen, "--obs-std", 1, *ETKF)).out
