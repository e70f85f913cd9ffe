"""Flags, errors, ragged arrays and repeats in observation files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from observation_cases import LAT, LON, NOON, read, saved, three_members, usable  # noqa: F401
from running import direct, read_rows, succeeded

from fastenkf import InputError

# ruff: noqa: F811


def four_values(arrangement, **more):
    """The values 281 to 284 as an image or as stations, with more variables of their shape."""
    if arrangement == "image":
        dims, shape, coords = ("lat", "lon"), (2, 2), {"lat": LAT[:2], "lon": LON[:2]}
    else:
        dims, shape, coords = ("n",), (4,), {"lat": ("n", LAT[:4]), "lon": ("n", LON[:4])}
    attrs = {"units": "K", "ancillary_variables": "extra", "standard_name": "air_temperature"}
    fields = {"t": ([281.0, 282, 283, 284], attrs), **more}
    return xr.Dataset({n: (dims, np.reshape(v, shape), a) for n, (v, a) in fields.items()}, coords)


def flags(meanings, **attrs):
    return {"flag_meanings": meanings, **{f"flag_{k}": np.int8(v) for k, v in attrs.items()}}


@pytest.mark.parametrize("arrangement", ["image", "stations"])
@pytest.mark.parametrize(
    ("name", "codes", "attrs"),
    [
        ("extra", [0, 1, 0, 1], flags("good bad", values=[0, 1])),
        ("extra", [1, 0, 1, 0], flags("bad good", values=[0, 1])),
        ("extra", [0, 1, 0, 2], flags("quality_good low_battery tilted", values=[0, 1, 2])),
        ("extra", [1, 3, 2, 4], flags("pass not_evaluated suspect fail", values=[1, 2, 3, 4])),
        ("extra", [2, 3, 0, 4], flags("no_qc probably_good probably_bad bad", values=[0, 2, 3, 4])),
        ("extra", [0, 2, 1, 5], flags("daytime cloud sensor_fault", masks=[1, 2, 4])),
        ("extra", [1, 2, 5, 6], flags("cloud_free cloudy dusk", masks=[3, 3, 4], values=[1, 2, 4])),
        ("t_qc", [0, 1, 0, 2], flags("gross_range flat_line", masks=[1, 2])),
        ("quality_level", [5, 3, 4, 0], {}),
        ("t_flag", ["good", "bad", "ok", "suspect"], {}),
    ],
)  # fmt: skip
def test_values_that_the_file_calls_bad_are_dropped(read, arrangement, name, codes, attrs):
    (one,) = read(four_values(arrangement, **{name: (codes, attrs)}))
    assert usable(one) == [281, 283]
    assert one.unlisted.get("flagged", len(one.dropped.get("flagged", ()))) == 2


@pytest.mark.parametrize("arrangement", ["image", "stations"])
def test_codes_without_a_meaning_are_noted_and_can_be_chosen(read, arrangement):
    content = four_values(arrangement, t_qc=([1, 4, 2, 4], {}))
    (one,) = read(content)
    assert len(usable(one)) == 4
    assert "--obs-keep t_qc=" in " ".join(one.notes + read.notes)
    assert usable(*read(content, keep={"t_qc": ["1", "2"]})) == [281, 283]
    with pytest.raises(InputError, match="--obs-keep names 'tqc'"):
        read(content, keep={"tqc": ["1"]})


def test_a_text_table_has_flags_too(read):
    text = "lat,lon,t,qc,u_qc,source\n42,7,281,good,bad,A\n42,8,282,BAD,good,A\n42,9,283,,bad,B\n"
    assert usable(*read(text)) == [281, 283]
    assert usable(*read(text, keep={"source": ["b"]})) == [283]


@pytest.mark.parametrize("arrangement", ["image", "stations"])
@pytest.mark.parametrize("name", ["extra", "unlinked"])
def test_a_standard_error_is_the_error(read, arrangement, name):
    attrs = {"standard_name": "air_temperature standard_error", "units": "degF"}
    (one,) = read(four_values(arrangement, **{name: ([0.9, 1.8, 2.7, 3.6], attrs)}), std={})
    seen = ~np.isnan(one.observations.values)
    assert_allclose(np.asarray(one.observations.std)[seen], [0.5, 1, 1.5, 2])


def test_a_difference_of_temperatures_takes_no_offset(read):
    text = "lat,lon,t (°C)\n42,7,2\n"
    for attrs in ({"units_metadata": "temperature: difference"}, {"long_name": "SST anomaly"}):
        assert usable(*read(text, forecast=three_members(0, **attrs))) == [2]
    with pytest.raises(InputError, match="no absolute temperature"):
        read(text, forecast=three_members(0))


def test_a_salinity_keeps_its_value_under_any_label(read):
    forecast = three_members(35, "salt", units="1")
    assert usable(*read("lat,lon,salt (1e-3)\n42,7,35.5\n", forecast=forecast)) == [35.5]


SAMPLES = {"t": ("obs", [281.0, 282, 283]), "time": ("obs", NOON + np.array([0, 6, 0], "m8[h]"))}
PLACES = {"lat": ("station", [41.0, 42, 43]), "lon": ("station", [6.0, 7, 9])}


@pytest.mark.parametrize(
    "links",
    [
        {"count": ("station", [2, 0, 1], {"sample_dimension": "obs"})},
        {"index": ("obs", [0, 0, 2], {"instance_dimension": "station"})},
        {
            "count": ("profile", [1, 1, 1], {"sample_dimension": "obs"}),
            "index": ("profile", [0, 0, 2], {"instance_dimension": "station"}),
            "time": ("profile", SAMPLES["time"][1]),
        },
        {
            "t": (("station", "obs"), [[281, 282], [np.nan, np.nan], [np.nan, 283]]),
            "time": (("station", "obs"), SAMPLES["time"][1][[[0, 1], [0, 0], [1, 0]]]),
        },
    ],
)
def test_every_arrangement_of_stations_gives_the_same_reports(read, links):
    (one,) = read(xr.Dataset(SAMPLES | PLACES | links), window=3600)
    kept = ~np.isnan(one.observations.values)
    assert usable(one) == [281, 283]
    assert one.observations.coords[kept].tolist() == [[41, 6], [43, 9]]


@pytest.mark.parametrize(
    "link",
    [
        ("station", [2, 2, 1], {"sample_dimension": "obs"}),
        ("station", [2, 0, 1], {"sample_dimension": "rows"}),
        ("obs", [1, 1, 3], {"instance_dimension": "station"}),
    ],
)
def test_a_ragged_array_that_does_not_add_up_is_refused(read, link):
    with pytest.raises(InputError, match="'link'"):
        read(xr.Dataset(SAMPLES | PLACES | {"link": link}))


REPORT = "id,time,lat,lon,t\nA,2024-03-05 12:00,42.123,-7.456,281.35\n"


@pytest.mark.parametrize(
    ("other", "count"),
    [
        (REPORT, 0),
        ("lon;lat;t (°C)\n352,544;42,123;8,2\n", 0),
        ("lat,lon,t,std,time\n42.123,-7.456,281.35,3,5 Mar 2024 13:00 CET\n", 0),
        (pd.DataFrame({"lat": [42.123], "lon": -7.456, "t": 281.35}, dtype="f4").to_xarray(), 0),
        (REPORT.replace("A,", "B,"), 1),
        (REPORT.replace("12:00", "12:10"), 1),
        (REPORT.replace("281.35", "281.36"), 1),
        (REPORT.replace("42.123", "42.124"), 1),
    ],
)  # fmt: skip
def test_a_report_in_two_files_counts_once(read, other, count):
    first, second = read(REPORT, other)
    assert (len(usable(first)), len(usable(second))) == (1, count)
    assert len(second.dropped["repeat"]) == 1 - count


def test_an_image_in_two_files_counts_once(read):
    image = three_members().isel(member=0)
    sets = read(image.isel(lat=[0, 1]), image, image + 1)
    assert [len(usable(one)) for one in sets] == [12, 18, 30]


UNITS = {"K": (1, 0), "degC": (1, -273.15), "°F": (1.8, -459.67), "mK": (1000, 0)}


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    units=st.sampled_from(list(UNITS)),
    order=st.permutations(range(5)),
    container=st.sampled_from(["long", "wide", "netcdf", "overlapping"]),
    turns=st.sampled_from([0, -1]),
)
def test_units_order_and_container_do_not_change_the_analysis(
    tmp_path_factory, units, order, container, turns
):
    folder, rng = tmp_path_factory.mktemp("same"), np.random.default_rng(0)
    forecast = three_members()
    forecast["t"] += rng.normal(size=forecast.t.shape)
    rows, columns = rng.integers(0, 5, 6), rng.integers(0, 6, 6)
    values, std = rng.normal(281, 1, 6), rng.uniform(0.5, 1, 6)
    scale, offset = UNITS[units]
    frame = pd.DataFrame({"lat": LAT[rows], "lon": LON[columns] + 360 * turns, "units": units})
    frame = frame.assign(t=values * scale + offset, std=std * scale).iloc[::-1, order]
    files = {
        "long": [frame.rename(columns={"t": "value"}).assign(variable="t").to_csv(index=False)],
        "wide": [frame.to_csv(index=False, sep=";", decimal=",")],
        "netcdf": [xr.Dataset({name: ("n", frame[name].tolist()) for name in frame})],
        "overlapping": [part.to_csv(index=False) for part in (frame[:4], frame[2:])],
    }[container]
    given = [word for k, one in enumerate(files) for word in ("--obs", saved(one, folder / f"{k}"))]
    path = saved(forecast, folder / "forecast.nc")
    succeeded(direct(path, *given, "--method", "etkf", "-o", folder / "out.nc"))

    members = forecast.t.values
    covariance = np.cov(members.reshape(3, -1).T)
    mean, seen = members.mean(0).ravel(), rows * 6 + columns
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)] + np.diag(std**2), values - mean[seen])
    found = xr.load_dataset(folder / "out.nc").t.mean("member").values.ravel()
    assert_allclose(found, mean + covariance[:, seen] @ weights, atol=1e-9)


def test_stations_in_degrees_are_placed_on_a_projected_grid(tmp_path):
    forecast = three_members().assign_coords(lat=(LAT - 42) * 1e4, lon=(LON - 7) * 1e4)
    forecast = forecast.rename(lat="y", lon="x")
    for axis in "xy":
        forecast[axis].attrs.update(units="m", standard_name=f"projection_{axis}_coordinate")
    mercator = {"grid_mapping_name": "mercator", "longitude_of_projection_origin": 15.0}
    forecast["crs"] = ((), 0, mercator | {"standard_parallel": 0.0, "earth_radius": 6e6})
    forecast.t.attrs["grid_mapping"] = "crs"
    table = saved("lat,lon,t,std\n0,15.1,282,1\n5,15,282,1\n95,15,282,1\n", tmp_path / "in.csv")
    outputs = ["-o", tmp_path / "out.nc", "--obs-out", tmp_path / "out.csv"]
    succeeded(
        direct(saved(forecast, tmp_path / "f.nc"), "--obs", table, "--method", "etkf", *outputs)
    )
    rows = read_rows(tmp_path / "out.csv")
    assert_array_equal([row["status"] for row in rows], ["used", "outside", "impossible position"])
    assert float(rows[0]["x"]) == pytest.approx(6e6 * np.radians(0.1))
