"""A table's levels reach the analysis with their kind and units, and its names reach WRF's air."""

# ruff: noqa: F811
import numpy as np
import pytest
import wrf_runs
import xarray as xr
from numpy.testing import assert_allclose
from observation_cases import read, saved, three_members, usable  # noqa: F401
from running import direct, read_rows, succeeded

import fastenkf as fe

PASCALS = {"plev": ("plev", [1e5, 85e3, 5e4], {"units": "Pa"})}
HEIGHTS = {"z": ("z", [-5.0, -50.0, -500.0], {"units": "m", "positive": "up"})}
CENTIMETRES = {"z_t": ("z_t", [500.0, 5e3, 5e4], {"units": "centimeters", "positive": "down"})}
NUMBERS = {"level": ("level", np.arange(1.0, 138), {"standard_name": "model_level_number"})}
WRF = wrf_runs.members(2)
LAT, LON = (float(one[0, 0]) for one in wrf_runs.positions([2], [2]))


def row(column, level):
    return f"variable,lat,lon,{column},value\nt,42,7,{level},282\n"


def terrain_following():
    """In 200 m of water the levels lie 180, 100 and 20 m down."""
    terms = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s eta: e depth: h"}
    members = three_members(levels={"s": ("s", [-0.9, -0.5, -0.1], terms)})
    members["t"] += np.array([-5.0, 0, 9])[:, None, None]
    return members.assign(h=(("lat", "lon"), np.full((5, 6), 200.0), {"units": "m"}))


def described(sets):
    """Per set: the variable, the levels with their units, and the usable values."""
    return [
        (one.variable, np.ravel(given.level).tolist(), given.level_units, usable(one))
        for one in sets
        for given in [one.observations]
    ]


def for_wrf(read, header, *rows, **options):
    table = f"lat,lon,{header}\n" + "".join(f"{LAT},{LON},{one}\n" for one in rows)
    return described(read(table, forecast=WRF, **options))


@pytest.mark.parametrize(
    ("levels", "column", "given", "expected"),
    [
        (PASCALS, "pressure (hPa)", 850, 85e3),
        (PASCALS, "pres_mb", 850, 85e3),
        (PASCALS, "level", 850, 85e3),
        (PASCALS, "level", 85000, 85e3),
        (PASCALS, "level,level_units", "85,kPa", 85e3),
        ({"plev": ("plev", [850.0, 500.0], {"units": "hPa"})}, "pressure", 85000, 850),
        (HEIGHTS, "depth", 50, -50),
        (HEIGHTS, "depth", -50, -50),
        (HEIGHTS, "depth (km)", 0.05, -50),
        (HEIGHTS, "z", -50, -50),
        ({"depth": [5.0, 50.0]}, "depth", 50, 50),
        (NUMBERS, "level", 100, 100),
        (CENTIMETRES, "depth (m)", 50, 5e3),
        (CENTIMETRES, "depth", 5e3, 5e3),
    ],
)
def test_levels_become_values_of_the_layer_coordinate(read, levels, column, given, expected):
    (found,) = read(row(column, given), forecast=three_members(levels=levels))
    assert found.observations.level_units is None
    assert_allclose(found.observations.level, [expected])


@pytest.mark.parametrize(
    ("forecast", "table", "message"),
    [
        (three_members(levels=NUMBERS), row("pressure", 100), "'pressure' is none"),
        (three_members(levels=NUMBERS), row("level", "surface"), "--obs-level"),
        (terrain_following(), row("level", 100), "--obs-units level=m"),
        (
            three_members(levels={"lev": ("lev", [25, 26, 27.5], {"units": "sigma"})}),
            row("depth", 26),
            "'depth' is none",
        ),
        (three_members(levels=CENTIMETRES), row("depth", 50), "--obs-units depth=m"),
        (
            three_members(levels={"plev": ("plev", [85e3, 1e3, 100], {"units": "Pa"})}),
            row("level", 850),
            "--obs-units level=hPa",
        ),
    ],
)
def test_a_level_of_another_or_unclear_kind_is_refused(read, forecast, table, message):
    with pytest.raises(fe.InputError, match=message):
        read(table, forecast=forecast)


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        (row("depth", 100), {}, 280),
        (row("depth (ft)", 60 / 0.3048), {}, 284.5),
        (row("pressure (dbar)", 100.83), {}, 280),
        (row("level", "Surface"), {}, 289),
        (row("id", "A"), {"level": "100m down"}, 280),
        (row("depth", ""), {"level": "surface"}, 289),
        ("lat,lon,depth,t\n42,7,140,282\n", {}, 277.5),
    ],
)
def test_depths_on_terrain_following_levels(tmp_path, table, options, expected):
    forecast = terrain_following()
    (found,) = fe.io.read_observations(saved(table, tmp_path / "table"), forecast, std=1, **options)
    assert fe.predict(forecast, found).mean() == pytest.approx(expected, abs=0.005)


def test_a_sounding_is_seen_at_its_pressures_else_at_its_heights(read):
    header = "pressure,height (ft),T (degC),elevation"
    assert for_wrf(read, header, "850,5000,10,100", "500,,-20,100", ",10000,0,100") == [
        ("air_temperature", [850, 500], "hPa", [283.15, pytest.approx(253.15)]),
        ("air_temperature", [3048], "m up", [273.15]),
    ]
    assert any("taken to be in hPa" in note for note in read.notes)


def test_surface_reports_have_their_pressure_at_the_elevation(read):
    header = "elev (ft),pressure_hpa,temp_f,rh,wind_speed_kt,wind_dir"
    assert for_wrf(read, header, "1000,975,32,60,36,270", "1000,976,32,70,0,0") == [
        ("surface_air_pressure", [304.8, 304.8], "m", [97500, 97600]),
        ("air_temperature", ["surface"], None, [pytest.approx(273.15)]),
        ("relative_humidity", ["surface"], None, pytest.approx([0.6, 0.7])),
        ("wind_speed", ["surface"], None, pytest.approx([18.52, 0])),
        ("wind_from_direction", ["surface"], None, [270]),
    ]


def test_one_long_table_holds_soundings_and_surface_reports(read):
    rows = "T,K,500,hPa,250", "T,K,surface,,290", "T,K,2,km,280", "ozone,ppm,500,hPa,1"
    assert for_wrf(read, "variable,units,level,level_units,value", *rows) == [
        ("air_temperature", [500], "hPa", [250]),
        ("air_temperature", [2000], "m", [280]),
        ("air_temperature", ["surface"], None, [290]),
    ]
    assert "1 of 'ozone'" in read.notes[-1]


def test_a_stored_variable_is_seen_at_a_level_index(read):
    assert for_wrf(read, "level,T", "2,11") == [("T", [2], None, [11])]
    with pytest.raises(fe.InputError, match="--obs-units level=hPa"):
        for_wrf(read, "level,T", "850,11")


def test_a_measurement_in_two_forms_counts_once(read):
    found = for_wrf(
        read, "p (Pa),u,v,speed,dewpoint (K),rh (%)", "5e4,3,4,5,240,50", "4e4,3,4,5,,40"
    )
    assert [(name, values) for name, *_, values in found] == [
        ("eastward_wind", [3, 3]),
        ("northward_wind", [4, 4]),
        ("dew_point_temperature", [240]),
        ("relative_humidity", [0.4]),
    ]


@pytest.mark.parametrize(("column", "value", "units"), [("temp", 60, "degC"), ("q", 8, "g/kg")])
def test_values_that_show_unstated_units_are_refused(read, column, value, units):
    with pytest.raises(fe.InputError, match=units):
        for_wrf(read, f"pressure,{column}", f"850,{value}")


def test_what_needs_a_variable_that_the_forecast_lacks_is_named(read):
    table = f"lat,lon,pressure,T (K),u\n{LAT},{LON},500,250,3\n"
    (found,) = read(table, forecast=WRF.drop_vars("V"))
    assert found.variable == "air_temperature"
    assert "1 of 'u (it lacks V)'" in read.notes[-1]


def test_the_command_reports_on_computed_quantities(tmp_path):
    table = f"lat,lon,level (hPa),T (K)\n{LAT},{LON},500,262\n{LAT},{LON},sfc,295\n"
    flags = "--obs-std", 1, "--method", "etkf", "--obs-out", tmp_path / "used.csv"
    members, table = wrf_runs.write(WRF, tmp_path), saved(table, tmp_path / "table")
    run = succeeded(direct(*members, "--obs", table, *flags, "-o", tmp_path / "out"))
    assert "T as air_temperature at the surface" in run.out
    rows = read_rows(flags[-1])
    assert [(one["level"], one["level_units"]) for one in rows] == [("500", "hPa"), ("", "surface")]
    for one in rows:
        value, before, after = (float(one[key]) for key in ("value", "forecast", "analysis"))
        assert abs(value - after) < abs(value - before)


def test_an_elevation_is_observed_if_the_forecast_has_one(read):
    forecast = three_members(3.0, "elevation", units="m")
    assert usable(*read("lat,lon,Elevation\n42,7,3.5\n", forecast=forecast)) == [3.5]


def test_a_column_may_be_filled_only_at_the_surface(read):
    found = for_wrf(read, "level (hPa),T (K),psfc (Pa)", "500,250,", "sfc,290,99000")
    assert [values for *_, values in found] == [[250], [290], [99000]]


def test_fvcom_has_a_sigma_for_each_node(tmp_path):
    pytest.importorskip("xarray", minversion="2023.8")  # earlier ones cannot hold such a variable
    members = terrain_following().stack(node=["lat", "lon"]).reset_index("node").drop_vars("s")
    terms = {
        "standard_name": "ocean_sigma/general_coordinate",
        "formula_terms": "sigma: siglay eta: zeta depth: h",
        "positive": "up",
    }
    sigma = np.outer([-0.9, -0.5, -0.1], np.ones(30))
    members = members.rename(s="siglay").assign_coords(siglay=(("siglay", "node"), sigma, terms))
    paths = [saved(members.isel(member=k), tmp_path / f"{k}.nc") for k in range(3)]
    table = saved(row("depth", 60), tmp_path / "table.csv")
    for forecast in (members, paths):
        (given,) = fe.io.read_observations(table, forecast, std=1.0)
        assert_allclose(fe.predict(members, given).ravel(), [283.5, 284.5, 285.5])


def test_casts_that_count_each_variable_apart(read):
    """As the World Ocean Database does. The first cast has no temperatures."""
    variables = {
        "lat": ("casts", [41.0, 42, 43]),
        "lon": ("casts", [6.0, 7, 8]),
        "t": ("t_obs", [281.0, 282, 283]),
        "t_row_size": ("casts", [0, 2, 1], {"sample_dimension": "t_obs"}),
        "z": ("z_obs", [7.0, 10, 20, 30], {"units": "m", "positive": "down"}),
        "z_row_size": ("casts", [1, 2, 1], {"sample_dimension": "z_obs"}),
    }
    forecast = three_members(levels=HEIGHTS)
    (found,) = read(xr.Dataset(variables), forecast=forecast)
    given = found.observations
    assert_allclose(given.values, [np.nan, 281, 282, 283])
    assert_allclose(given.level, [-7, -10, -20, -30])
    assert_allclose(given.coords[:, 0], [41, 42, 42, 43])
    variables["t_row_size"] = ("casts", [1, 1, 1], {"sample_dimension": "t_obs"})
    with pytest.raises(fe.InputError, match="counts other samples"):
        read(xr.Dataset(variables), forecast=forecast)


@pytest.mark.parametrize(
    ("turn", "name", "attrs", "is_noted"),
    [
        (30, "u", {}, True),
        (0, "u", {}, False),
        (30, "t", {}, False),
        (30, "u", {"standard_name": "eastward_wind"}, False),
        (30, "u", {"standard_name": "eastward_wind", "GRIB_uvRelativeToGrid": 1}, True),
        (30, "flow", {"standard_name": "sea_water_x_velocity"}, True),
    ],
)
def test_components_along_a_turned_grid_are_noted(read, turn, name, attrs, is_noted):
    j, i = np.mgrid[-2:3, -2:4]
    places = (i + 1j * j) * np.exp(1j * np.radians(turn))
    members = three_members(0.0, name, units="m s-1", **attrs).drop_vars(["lat", "lon"])
    members = members.rename(lat="eta", lon="xi").assign_coords(
        lat=(("eta", "xi"), places.imag), lon=(("eta", "xi"), places.real)
    )
    read(f"lat,lon,{name}\n0,0,1\n", forecast=members)
    assert any("turned by up to 30 degrees" in note for note in read.notes) == is_noted
    assert len(read.notes) == is_noted


@pytest.mark.parametrize(
    ("header", "given", "variable", "expected"),
    [
        ("SKNT", 36, "wind_speed", 18.52),
        ("tmpf", 68, "air_temperature", 293.15),
        ("DWPC", 15, "dew_point_temperature", 288.15),
        ("wind speed_m/s", 10, "wind_speed", 10),
        ("wind speed in km/h", 36, "wind_speed", 10),
        ("wind speed m s-1", 10, "wind_speed", 10),
        ("wind_speed_km_h", 36, "wind_speed", 10),
        ("mixing ratio_g/kg", 12, "humidity_mixing_ratio", 0.012),
        ('wind_speed[unit="knot"]', 36, "wind_speed", 18.52),
    ],
)
def test_headers_as_archives_of_soundings_write_them(read, header, given, variable, expected):
    ((name, _, _, values),) = for_wrf(read, f"pressure_hPa,{header}", f"850,{given}")
    assert name == variable
    assert_allclose(values, [expected])


def test_each_name_in_a_long_table_keeps_its_own_units(read):
    rows = [("w (kt)", 36), ("w_kmh", 36), ("w_mph", 25), ("w", 7)]
    table = "variable,lat,lon,value\n" + "".join(f"{name},42,7,{value}\n" for name, value in rows)
    sets = read(table, forecast=three_members(10.0, "w", units="m s-1"))
    assert_allclose(sorted(v for one in sets for v in usable(one)), [7, 10, 11.176, 18.52])
