"""Station tables as people and programs save them."""

import csv
import io
import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from running import direct, read_rows, small_ensemble, succeeded

from fastenkf import InputError
from fastenkf.cli.analyze.observation_table import as_text
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations import read_sets
from fastenkf.io.observations.forecast import Forecast
from fastenkf.io.observations.options import ReadingOptions

CLEAN = "id,lat,lon,level,t,std\nZürich,45.5,10.25,850,281.125,0.5\nB,41,-3.5,500,279.25,0.25\n"
ROWS = [[45.5, 10.25, 850, 281.125, 0.5], [41, -3.5, 500, 279.25, 0.25]]


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    path = tmp_path_factory.mktemp("forecast") / "forecast.nc"
    ensemble = small_ensemble().assign_coords(time=np.datetime64("2020-03-01T12", "ns"))
    ensemble["ps"] = (1e5 + 300 * ensemble.u.isel(plev=0, drop=True)).assign_attrs(units="Pa")
    ensemble.to_netcdf(path)
    return EnsembleFiles([path], None, None)


@pytest.fixture
def read(forecast, tmp_path):
    def read_table(content, **options):
        path = tmp_path / "table"
        if isinstance(content, xr.Dataset):
            content.to_netcdf(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sets([path], Forecast.of_files(forecast), ReadingOptions(**options))[0]

    return read_table


def rows_of(one):
    """The usable rows of a set: position, level, value and error."""
    points = one.observations
    columns = [points.coords, points.level, points.values, points.std]
    return np.column_stack([c for c in columns if c is not None])[~np.isnan(points.values)]


def with_commas(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(
            CLEAN.replace("\n", end)
            for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n", "\n,,,,,\n")
        ),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ", ",\xa0")),
        with_commas(CLEAN),
        re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
        re.sub(r"([^,\n]+)", r'"\1" ', CLEAN),
        "sep=;\nStations; March\n\n" + with_commas(CLEAN),
        'The "March" list of lat and lon, all levels\n# ' + CLEAN + "# the end\n\x1a",
        CLEAN.replace("std\n", "std\n,-,-,-,-,-\n") + "Mean,43.25,3.375,675,280.2,0.4\n",
        CLEAN.replace("\nB", "\n" + CLEAN.splitlines()[0] + "\nB"),
        CLEAN.replace("id,lat,lon,level,t,std", "Station ID,LATITUDE,Long.,Plev,T,T_err"),
        CLEAN.replace("lat,lon,level,t,std", "Lat (°N),lon_deg,level [hPa],air_temperature,Error"),
        CLEAN.replace("std\n", "std\n,degrees_north,degrees_east,hPa,K,K\n"),
        CLEAN.replace("level", "level (Pa)").replace("850", "85000").replace("500,", "5e4,"),
        CLEAN.replace("-3.5", "−3.5").replace("281.125", "2.81125D+02"),
        CLEAN.replace("-3.5", "3.5°W").replace("45.5", "N 45.5"),
        CLEAN.replace(",t,", ",t (°C),").replace("281.125", "7.975").replace("279.25", "6.1"),
        "id,var,lat,lon,pressure,obs,error,unit\nZürich,T,45.5,10.25,850,46.355,0.9,degF\n"
        "B,t,41,-3.5,500,279.25,0.25,kelvin\nC,ozone,40,0,500,low,,",
    ],
)
def test_every_way_of_saving_a_table_gives_the_clean_result(read, content):
    (one,) = read(content)
    assert_allclose(rows_of(one), ROWS, rtol=1e-14)
    assert list(one.ids) == ["Zürich", "B"]


@given(
    rows=st.lists(
        st.tuples(
            st.text(st.characters(blacklist_categories=["Cs", "Cc"]) | st.just("\n"), max_size=6),
            st.floats(-90, 90),
            st.floats(-180, 360),
            st.floats(5e4, 11e4) | st.sampled_from(["", "NA", "-9999", "nan", "#N/A"]),
        ),
        max_size=6,
    ),
    order=st.permutations(range(4)),
    style=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Pressure, March\n\n"]),
)
def test_any_table_is_read_as_it_was_written(
    read, rows, order, style, encoding, end, quoting, title
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=style[0], lineterminator=end, quoting=quoting)
    writer.writerow([["id", "Lat", "Lon", "PS"][k] for k in order])
    for name, *numbers in rows:
        cells = [name, *(str(number).replace(".", style[1]) for number in numbers)]
        writer.writerow([cells[k] for k in order])
    (one,) = read((title + text.getvalue()).encode(encoding), std={"": 1.0})
    assert_array_equal(one.observations.coords, np.reshape([row[1:3] for row in rows], (-1, 2)))
    assert_array_equal(one.values, [np.nan if isinstance(r[3], str) else r[3] for r in rows])


@given(place=st.integers(0, len(CLEAN)), cut=st.integers(0, 9), junk=st.binary(max_size=4))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(read, place, cut, junk):
    clean = CLEAN.encode()
    try:
        found = len(read(clean[:place] + junk + clean[place + cut :])[0].values)
    except InputError as error:
        found = str(error)
    assert found in (0, 1, 2) or "table" in found


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (['"101,325.5"', '"99,800"'], [101325.5, 99800]),
        (["101 325", "99'800.5"], [101325, 99800.5]),
        (['"101.325,5"', "99.800"], [101325.5, 99800]),
        (["1.01325e5", '="99800"'], [101325, 99800]),
    ],
)
def test_grouped_digits_are_read_where_the_column_shows_their_meaning(read, cells, values):
    (one,) = read(f"lat,lon,ps\n45.5,1,{cells[0]}\n46,2,{cells[1]}\n", std={"": 1.0})
    assert_array_equal(one.values, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('lat,lon,ps,std\n45.5,1,"101,325",1', "line 2, column 'ps': '101,325' may be 101325 or"),
        ("lat;lon;ps;std\n\n45,5;1;101.325;1", "line 3, column 'ps': '101.325' may be 101325 or"),
        (CLEAN.replace("281.125", '"281,125"'), "line 2, column 't': '281,125' may be"),
        (CLEAN.replace("279.25", "27x"), "line 3, column 't': '27x' is not a number"),
        (CLEAN.replace("279.25", "2_79"), "line 3, column 't': '2_79' is not a number"),
        (CLEAN.replace("-3.5", "-3.5W"), "line 3, column 'lon': '-3.5W' is not a number"),
        (CLEAN.replace("279.25", "279,25"), "line 3: 7 cells under 6 headers"),
        (CLEAN.replace("Zürich", '"Zürich'), "line 2: a quote is misplaced or not closed"),
        (CLEAN.replace("0.25\n", "0\n"), "line 3, column 'std': the error must be positive"),
        (CLEAN.replace("0.25\n", "\n"), "line 3, column 'std': the error is missing"),
        (CLEAN.replace("std", "rank"), "no error for 't'; set one with --obs-std"),
        (CLEAN.replace("id", "latitude"), "columns 'latitude' and 'lat' both give lat"),
        (CLEAN.replace("id", "T"), "columns 'T' and 't' both give t"),
        (CLEAN.replace("lat", "Breite"), "--obs-map COLUMN=lat"),
        (CLEAN.replace(",t,", ",temp,"), "none is a variable of the forecast (t, u, ps)"),
        (CLEAN.replace("level", "elev"), "the levels 850, 500; choose one with --obs-level"),
        (CLEAN.replace(",t,", ",t (m/s),"), "in 'm/s', which cannot be converted to 'K'"),
        ("lat,lon,level,t,std\n45,1,850,8,1", "Is it in degC or degF?"),
        ("lat,lon,ps,std\n45,1,1013.2,1", "--obs-units ps=hPa"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


def test_columns_are_mapped_and_errors_and_units_are_set_by_name(read):
    wind, pressure = read(
        "Breite,Länge,Wind,Druck,t\n45,1,10,1000,280\n",
        mapping={"breite": "lat", "Länge": "lon", "Wind": "u", "Druck": "ps"},
        std={"Wind": 2.0, "": 0.5}, units={"u": "kt", "Druck": "mb"}, level=850,
    )  # fmt: skip
    assert_allclose(rows_of(wind), [[45, 1, 850, 5.144444, 1.028889]], rtol=1e-6)
    assert_allclose(rows_of(pressure), [[45, 1, 1e5, 50]])


def test_another_code_page_is_named_by_an_option(read):
    assert read(CLEAN.replace("B", "Łódź").encode("cp1250"), encoding="cp1250")[0].ids[1] == "Łódź"


def test_rows_are_selected_by_their_time(read):
    times = [
        "2020-03-01T12:20Z",
        "2020 03 01 11:00 UTC",
        "2020-03-01 13:00+01:00",
        "2020030112",
        "",
    ]
    text = "time,lat,lon,ps,std\n" + "".join(f"{time},45,1,1e5,9\n" for time in times)
    assert read(text, window=1800)[0].dropped["other time"].tolist() == [1, 4]
    assert len(rows_of(read(text, window=60, time="2020-03-01T11")[0])) == 1
    with pytest.raises(InputError, match="line 5, column 'time': '01/03/2020' is ambiguous"):
        read(text.replace("2020030112", "01/03/2020"), window=1800)


def test_netcdf_stations_may_be_long_or_profiles_in_time(read):
    lat, lon, level, value, std = np.transpose(ROWS)
    columns = {"lat": lat, "lon": lon, "level": level, "value": value, "variable": ["t", "t"]}
    long = xr.Dataset({name: ("obs", cells) for name, cells in (columns | {"std": std}).items()})
    assert_array_equal(rows_of(*read(long)), ROWS)

    profiles = np.full((2, 2, 2), np.nan)
    profiles[[0, 1], 1, [0, 1]] = value - 273.15
    series = xr.Dataset(
        {
            "TEMP": (
                ("n", "time", "p"),
                profiles,
                {"standard_name": "air_temperature", "units": "degC"},
            )
        },
        {
            "a": ("n", lat, {"units": "degrees_north"}),
            "b": ("n", lon, {"units": "degrees_east"}),
            "code": ("n", ["A", "B"], {"cf_role": "timeseries_id"}),
            "p": ("p", [85e3, 5e4], {"units": "Pa", "positive": "down"}),
            "time": np.array(["2020-03-01T06", "2020-03-01T12"], "M8[ns]"),
        },
    )
    (one,) = read(series, std={"": 1.0})
    assert_allclose(rows_of(one)[:, :4], np.array(ROWS)[:, :4])
    assert list(one.ids) == ["A", "A", "B", "B"]


def test_a_netcdf_file_may_hold_the_profile_of_one_station(read):
    profile = xr.Dataset({"t": ("plev", [281.0, 279.0])}, {"lat": 45, "lon": 3, "plev": [800, 600]})
    assert rows_of(*read(profile, std={"": 1.0})).tolist() == [
        [45, 3, 800, 281, 1],
        [45, 3, 600, 279, 1],
    ]


def test_each_row_is_used_or_dropped_for_one_reason(forecast, tmp_path):
    rows = {
        "=1+1,46,2,850,280.5": "used",
        "=1+1,46,2,850,280.50": "repeat",
        "007,46,2,850,280.5": "used",
        "a,,2,850,280": "no position",
        "b,46,2,,280": "no position",
        "c,46,-790.2,850,280": "impossible position",
        "d,91,2,850,280": "impossible position",
        "e,46,2,850,-9999.0": "missing",
        "f,46,2,850,gone": "missing",
        "g,46,2,850,777": "missing",
        "h,46,2,850,9999": "impossible value",
        "i,46,2,850,inf": "impossible value",
        "j,10,2,850,280": "outside",
        "k,46,2,200,280": "outside",
        "l,46,2,850,300": "qc",
    }
    (tmp_path / "in.csv").write_text("id,lat,lon,level,t\n" + "\n".join(rows))
    run = direct(
        forecast.files[0].path, "--obs", tmp_path / "in.csv", "--obs-std", "0.5", "--qc", "5",
        "--obs-missing", "gone", "--obs-missing", "777.0", "--method", "etkf",
        "-o", tmp_path / "out.nc", "--obs-out", tmp_path / "out.csv",
    )  # fmt: skip
    assert (
        "2 used, 13 dropped (2 no position, 2 impossible position, 3 missing, 2 impossible value, "
        "1 repeat, 2 outside, 1 qc)"
    ) in succeeded(run).out
    table = read_rows(tmp_path / "out.csv")
    assert [row["status"] for row in table] == list(rows.values())
    assert [row["id"] for row in table[1:4]] == ["'=1+1", "'007", "a"]
    for column, path in [("forecast", forecast.files[0].path), ("analysis", tmp_path / "out.nc")]:
        mean = xr.load_dataset(path).t.sel(lat=46, lon=2, plev=850).mean()
        assert float(table[0][column]) == pytest.approx(float(mean), abs=1e-6)


def test_text_stays_text_in_a_spreadsheet():
    for text in ("=A1", "+1", "-x", "@SUM(1)", "\t=1", " =1", "0123", "1E5", "3-4", "MAR1", "TRUE"):
        assert as_text(text) == "'" + text
    for text in ("KJFK", "72365", "0F2", "MAR", "St. Mary's", ""):
        assert as_text(text) == text


@pytest.mark.parametrize(
    "content",
    [
        "lat (N),lon (°W),level,t,std\n41,3.5,500,279.25,0.25",
        "lat,lon,level,t,std\ndegN,degrees_west,hPa,K,K\n41,3.5,500,279.25,0.25",
        f"lat [rad],lon [rad],level,t,std\n{np.radians(41)},{np.radians(-3.5)},500,279.25,0.25",
    ],
)
def test_the_units_of_positions_are_obeyed(read, content):
    assert_allclose(rows_of(*read(content)), ROWS[1:])


def test_negative_degrees_west_are_ambiguous(read):
    with pytest.raises(InputError, match=r"line 2, column 'lon \(W\)'.*either side"):
        read("lat,lon (W),level,t,std\n41,-3.5,500,279.25,0.25")


@pytest.mark.parametrize("name", ["height", "Depth", "height_m"])
def test_a_height_is_not_taken_for_a_pressure(read, name):
    table = f"variable,lat,lon,{name},value,std\nt,41,-3.5,600,279.25,0.25"
    with pytest.raises(InputError, match=r"gives no level.*--obs-map COLUMN=level"):
        read(table)
    assert_allclose(rows_of(*read(table, level=500)), ROWS[1:])
    both = table.replace("value", "level,value").replace("600", "600,500")
    assert_allclose(rows_of(*read(both)), ROWS[1:])


@pytest.mark.parametrize("name", ["time", "t_obs"])
def test_a_window_takes_the_times_of_a_series_that_lie_within_it(read, name):
    times = np.datetime64("2020-03-01T10:05", "ns") + np.arange(5) * np.timedelta64(1, "h")
    series = xr.Dataset(
        {"t": (("station", name), [278 + np.arange(5.0)])},
        {name: times, "lat": ("station", [45.0]), "lon": ("station", [3.0])},
    )
    options = {"std": {"": 1}, "level": 850}
    assert_array_equal(rows_of(*read(series, window=3600, **options))[:, 3], [279, 280])
    (late,) = read(series, window=60, **options)
    assert len(rows_of(late)) == 0
    assert len(late.dropped["other time"]) == 1


def test_profiles_may_each_have_their_own_levels(read):
    dims = ("N_PROF", "N_LEVELS")
    profiles = xr.Dataset(
        {
            "t": (dims, [[281.125, np.nan], [np.nan, 279.25]]),
            "t_std": ("N_PROF", [0.5, 0.25]),
            "PRES": (dims, [[85e3, np.nan], [7e4, 5e4]], {"units": "Pa", "axis": "Z"}),
            "LATITUDE": ("N_PROF", [45.5, 41]),
            "LONGITUDE": ("N_PROF", [10.25, -3.5]),
        }
    )
    assert_allclose(rows_of(*read(profiles)), ROWS)
