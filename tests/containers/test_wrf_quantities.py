"""What WRF's members predict for instruments, against MetPy, PROJ and plain formulas."""

import numpy as np
import pyproj
import pytest
import wrf_runs
import xarray as xr
from numpy.testing import assert_allclose
from wrf_runs import NX, NY, PLANE

import fastenkf as fe
from fastenkf.containers import open_container
from fastenkf.containers.known_models import conventions_of

NODES = np.array([[2, 3], [5, 6], [9, 11], [0, 0]]).T


@pytest.fixture(scope="module")
def members():
    return wrf_runs.members(4)


def predict(ensemble, name, level, units=None, nodes=NODES):
    coords = np.column_stack([ensemble[key].values[tuple(nodes)] for key in ("XLAT", "XLONG")])
    zeros = np.zeros(len(coords))
    return fe.predict(
        ensemble, fe.PointObs(coords, zeros, 1.0, variable=name, level=level, level_units=units)
    )


def at_nodes(field, nodes=NODES):
    return np.asarray(field, float)[(..., *nodes)]


def middle(values, axis):
    values = np.moveaxis(np.asarray(values, float), axis, 0)
    return np.moveaxis(values[1:] + values[:-1], 0, axis) / 2


@pytest.fixture(scope="module")
def katrina(data):
    """The run, and a second member whose levels lie elsewhere."""
    with xr.open_dataset(data / "wrf/wrfout_katrina_2005-08-28.nc") as file:
        run = file.isel(Time=1).load()
    other = run.assign(P=run.P - 400, PSFC=run.PSFC - 400, PH=run.PH * 1.05, T=run["T"] + 1)
    return wrf_runs.joined([run, other])


def by_metpy(pressure, temperature, ratio):
    calc = pytest.importorskip("metpy.calc")
    units = pytest.importorskip("metpy.units").units
    p, t, w = pressure * units.Pa, temperature * units.K, ratio * units("kg/kg")
    # MetPy's saturation pressure is another fit than Bolton's, which WRF uses.
    found = {
        "air_temperature": (t, 2e-3),
        "air_potential_temperature": (calc.potential_temperature(p, t), 2e-3),
        "virtual_temperature": (calc.virtual_temperature(t, w), 5e-3),
        "dew_point_temperature": (calc.dewpoint(calc.vapor_pressure(p, w)), 0.02),
        "specific_humidity": (calc.specific_humidity_from_mixing_ratio(w), 1e-8),
        "humidity_mixing_ratio": (w, 1e-8),
        "relative_humidity": (calc.relative_humidity_from_mixing_ratio(p, t, w), 4e-3),
    }
    return {name: (one.to_base_units().m, error) for name, (one, error) in found.items()}


def winds_by_metpy(u, v):
    calc = pytest.importorskip("metpy.calc")
    wind = [pytest.importorskip("metpy.units").units.Quantity(one, "m/s") for one in (u, v)]
    return {
        "eastward_wind": (u, 1e-3),
        "northward_wind": (v, 1e-3),
        "wind_speed": (calc.wind_speed(*wind).m, 1e-3),
        "wind_from_direction": (calc.wind_direction(*wind).m, 0.01),
    }


SOME = np.mgrid[1:48:5, 2:48:5].reshape(2, -1)


@pytest.mark.parametrize(
    ("level", "units"), [(925, "hPa"), (70000, "Pa"), (550, "hPa"), (300, "m"), (4.2, "km")]
)
def test_katrina_aloft_agrees_with_metpy(katrina, level, units):
    calc = pytest.importorskip("metpy.calc")
    interpolate = pytest.importorskip("metpy.interpolate")
    quantity = pytest.importorskip("metpy.units").units.Quantity
    pressure = at_nodes(katrina.P, SOME) + at_nodes(katrina.PB, SOME)
    height = at_nodes(middle(katrina.PH.astype(float) + katrina.PHB, 1), SOME) / 9.81
    theta = quantity(at_nodes(katrina["T"], SOME) + 300, "K")
    temperature = calc.temperature_from_potential_temperature(quantity(pressure, "Pa"), theta).m
    wanted = np.array([quantity(float(level), units).to_base_units().m])

    def there(field):
        if units.endswith("Pa"):
            return interpolate.log_interpolate_1d(wanted, pressure, field, axis=1)[:, 0]
        return interpolate.interpolate_1d(wanted, height, field, axis=1)[:, 0]

    fields = by_metpy(pressure, temperature, at_nodes(katrina.QVAPOR, SOME))
    expected = {name: (there(field), error) for name, (field, error) in fields.items()}
    u, v = (at_nodes(middle(katrina[name], axis), SOME) for name, axis in (("U", 3), ("V", 2)))
    expected |= winds_by_metpy(there(u), there(v))
    expected["geopotential_height"] = there(height), 0.01
    expected["air_pressure"] = np.exp(there(np.log(pressure))), 0.1
    for name, (values, error) in expected.items():
        assert np.isfinite(values).all()
        found = predict(katrina, name, level, units, SOME)
        assert_allclose(found, values, rtol=0, atol=error, err_msg=name)


def test_katrina_at_the_surface_agrees_with_metpy(katrina):
    stored = [at_nodes(katrina[name], SOME) for name in ("PSFC", "T2", "Q2", "U10", "V10")]
    for name, (values, error) in (by_metpy(*stored[:3]) | winds_by_metpy(*stored[3:])).items():
        found = predict(katrina, name, "surface", nodes=SOME)
        assert_allclose(found, values, rtol=0, atol=error, err_msg=name)


def test_katrina_has_its_known_temperatures(katrina):
    found = predict(katrina, "air_temperature", [0, 13], nodes=np.full((2, 2), 24))
    assert_allclose(found[0], [302.1, 270.5], atol=0.05)


def test_the_pressure_at_a_station_is_hydrostatic_by_metpy(members):
    calc = pytest.importorskip("metpy.calc")
    quantity = pytest.importorskip("metpy.units").units.Quantity
    rise = np.array([150.0, -300, 40, 600])
    elevation = at_nodes(members.HGT)[0] + rise
    found = predict(members, "surface_air_pressure", elevation, "m")[0]
    ground, t2, q2 = (at_nodes(members[name])[0] for name in ("PSFC", "T2", "Q2"))
    for k, step in enumerate(rise):
        thickness = calc.thickness_hydrostatic(
            quantity([ground[k], found[k]], "Pa"), quantity([t2[k], t2[k] - 0.0065 * step], "K"),
            quantity([q2[k], q2[k]], ""),
        )  # fmt: skip
        assert thickness.m == pytest.approx(step, rel=1e-3)
    setting = quantity(predict(members, "altimeter_setting", elevation, "m")[0], "Pa")
    back = calc.altimeter_to_station_pressure(setting, quantity(elevation, "m"))
    assert_allclose(back.m_as("Pa"), found, atol=3)


def test_surface_pressures_without_an_elevation_and_far_from_the_ground(members):
    ground = at_nodes(members.HGT)[0]
    assert_allclose(predict(members, "surface_air_pressure", "surface"), at_nodes(members.PSFC))
    assert_allclose(predict(members, "surface_air_pressure", None), at_nodes(members.PSFC))
    assert np.isnan(predict(members, "surface_air_pressure", ground + 1100, "m")).all()
    at_sea_level = predict(members, "air_pressure_at_mean_sea_level", ground + 100, "m")
    assert_allclose(at_sea_level, predict(members, "surface_air_pressure", 0, "m"))
    with pytest.raises(fe.InputError, match="elevation"):
        predict(members, "surface_air_pressure", 900, "hPa")


ROTATED = {"proj": "ob_tran", "o_proj": "eqc", "o_lat_p": 40, "lon_0": -130}
MAPS = {
    "lambert": (wrf_runs.LAMBERT, {"proj": "lcc", "lat_1": 30, "lat_2": 60, "lon_0": -120}, 40),
    "southern": (
        {"MAP_PROJ": 1, "TRUELAT1": -35, "TRUELAT2": -35, "STAND_LON": -70},
        {"proj": "lcc", "lat_1": -35, "lat_0": -35, "lon_0": -70}, -40,
    ),
    "polar": (
        {"MAP_PROJ": 2, "TRUELAT1": 60, "STAND_LON": 170},
        {"proj": "stere", "lat_0": 90, "lat_ts": 60, "lon_0": 170}, 70,
    ),
    "antarctic": (
        {"MAP_PROJ": 2, "TRUELAT1": -71, "STAND_LON": 0},
        {"proj": "stere", "lat_0": -90, "lat_ts": -71}, -70,
    ),
    "rotated": ({"MAP_PROJ": 6}, ROTATED, 45),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:west_east runs westwards")
@pytest.mark.parametrize("told", ["projection", "sines", "zero sines", "nothing"])
@pytest.mark.parametrize("kind", MAPS)
def test_winds_are_turned_from_the_grid_to_east_and_north(members, kind, told):
    attrs, definition, latitude = MAPS[kind]
    where = {"projection": pyproj.Proj(**definition, R=6370e3), "corner": (-95, latitude)}
    lat, lon = wrf_runs.positions(range(NY), range(NX), **where)
    ahead = wrf_runs.positions(range(NY), np.arange(NX) + 1e-4, **where)
    bearing = np.radians(pyproj.Geod(a=6370e3, b=6370e3).inv(lon, lat, *ahead[::-1])[0])
    run = wrf_runs.placed(members, lat, lon)
    run.attrs = attrs if told in ("projection", "zero sines") else {}
    if "sines" in told:
        run["COSALPHA"] = PLANE, np.sin(bearing) * (told == "sines")
        run["SINALPHA"] = PLANE, np.cos(bearing) * (told == "sines")
    u, v, bearing = (
        at_nodes(middle(run.U, 3))[:, 2],
        at_nodes(middle(run.V, 2))[:, 2],
        at_nodes(bearing),
    )
    assert np.abs(np.cos(bearing)).min() > 0.2
    east, north = (predict(run, f"{way}ward_wind", 2) for way in ("east", "north"))
    assert_allclose(east, u * np.sin(bearing) - v * np.cos(bearing), atol=0.01)
    assert_allclose(north, u * np.cos(bearing) + v * np.sin(bearing), atol=0.01)


@pytest.mark.parametrize("axis", PLANE)
def test_winds_keep_their_sign_on_a_reversed_axis_without_attributes(members, axis):
    run = members.drop_vars(["COSALPHA", "SINALPHA"], errors="ignore")
    run.attrs = {}
    flipped = run.isel({axis: slice(None, None, -1), f"{axis}_stag": slice(None, None, -1)})
    place = np.reshape(wrf_runs.positions([2], [2.3]), (1, 2))
    for name in ("eastward_wind", "northward_wind"):
        given = fe.PointObs(place, [0.0], 1.0, variable=name, level=2)
        assert_allclose(fe.predict(flipped, given), fe.predict(run, given).astype(float), atol=1e-4)
        assert np.abs(fe.predict(run, given)).min() > 0.01


def test_under_the_lowest_level_come_the_surface_values_and_then_nothing(members):
    ground = at_nodes(members.HGT)[0]
    assert_allclose(predict(members, "air_temperature", ground + 2, "m"), at_nodes(members.T2))
    speed = np.hypot(at_nodes(members.U10), at_nodes(members.V10))
    for height in (10, 4):
        assert_allclose(predict(members, "wind_speed", ground + height, "m"), speed, rtol=1e-5)
    one = members.isel(member=[0, 0])
    lowest = predict(one, "geopotential_height", 0)[0]
    halfway = predict(one, "air_temperature", (ground + 2 + lowest) / 2, "m")
    assert_allclose(halfway, (predict(one, "air_temperature", 0) + at_nodes(one.T2)) / 2)
    without = predict(members.drop_vars(["T2", "HGT"]), "air_temperature", ground + 5, "m")
    assert_allclose(without, predict(members, "air_temperature", 0))
    under_one_member = at_nodes(members.PSFC).min(axis=0) + 1
    for level, units in [(ground - 1, "m"), (under_one_member, "Pa"), (30, "km"), (0, "Pa"),
                         (-5, "Pa"), (100, "hPa"), (7.5, None), (-0.5, None)]:  # fmt: skip
        assert np.isnan(predict(members, "air_temperature", level, units)).all()


def test_one_set_may_mix_the_surface_and_levels(members):
    found = predict(members, "dew_point_temperature", ["surface", 700, 500, "surface"], "hPa")
    assert_allclose(found[:, ::3], predict(members, "dew_point_temperature", "surface")[:, ::3])
    assert_allclose(found[:, 1], predict(members, "dew_point_temperature", 700, "hPa")[:, 1])


@pytest.mark.parametrize("name", ["air_temperature", "eastward_wind"])
def test_the_form_of_the_dataset_does_not_matter(members, name):
    shared = {key: members[key].isel(member=0) for key in ("PB", "PHB", "HGT")}
    forms = [
        members.assign(shared),
        members.assign(shared).transpose(),
        members.expand_dims("Time", axis=1),
        members.chunk(member=2, south_north=4, bottom_top=3),
    ]
    stations = fe.PointObs(
        [[40.3, -93.0], [40.9, -93.5]], [0, 0], 1, variable=name, level=[900, 3000], level_units="m"
    )
    expected = fe.predict(members, stations)
    assert np.isfinite(expected).all()
    for form in forms:
        assert_allclose(fe.predict(form, stations), expected, rtol=1e-9)


@pytest.mark.parametrize("form", ["plain", "shared", "lazy", "holed"])
@pytest.mark.parametrize(
    ("units", "ends"), [("hPa", (200, 1020)), ("m", (0, 11e3)), (None, (-1, 8))]
)
def test_many_stations_read_only_their_own_layers(members, rng, monkeypatch, form, units, ends):
    shift = xr.DataArray(np.float32([-1, 0, 0, 2]), dims="member")  # of more than a layer
    given = members.assign(P=members.P - 7e3 * shift, PH=members.PH + 8e3 * shift)
    given = given.assign(PSFC=given.PSFC - 7e3 * shift, HGT=given.HGT + 815 * shift)
    given = {
        "plain": given,
        "shared": given.assign(PB=given.PB[0], PHB=given.PHB[0]),
        "lazy": given.chunk(bottom_top=3),
        "holed": given.assign(P=given.P.where(given.bottom_top + given.west_east != 3)),
    }[form]
    nodes, level = rng.integers(0, [NY, NX], (60, 2)).T, rng.uniform(*ends, 60)
    expected = predict(given, "eastward_wind", level, units, nodes)
    monkeypatch.setattr("fastenkf.analysis.computed._MOST_VALUES", 1500)
    assert_allclose(predict(given, "eastward_wind", level, units, nodes), expected, rtol=1e-12)
    assert 20 < np.isfinite(expected[0]).sum() < 60


def test_what_cannot_be_computed_is_refused_by_name(members):
    with pytest.raises(fe.InputError, match="PB"):
        predict(members.drop_vars("PB"), "air_temperature", 700, "hPa")
    with pytest.raises(fe.InputError, match="select one time"):
        predict(members.expand_dims(Time=2, axis=1), "air_temperature", 700, "hPa")
    with pytest.raises(fe.InputError, match="level"):
        predict(members, "air_temperature", None)
    with pytest.raises(fe.InputError, match="staggered"):
        predict(members.isel(west_east_stag=slice(1, None)), "eastward_wind", 700, "hPa")
    with pytest.raises(fe.InputError, match="staggered"):
        predict(members.isel(bottom_top=slice(2, None)), "air_temperature", 3000, "m")


@pytest.mark.parametrize(("level", "units"), [(850, "hPa"), (300, "hPa"), (1500, "m"), (9000, "m")])
def test_levels_that_were_turned_or_cut_off_give_no_wrong_value(members, level, units):
    def part(*bounds):
        return members.isel(dict.fromkeys(["bottom_top", "bottom_top_stag"], slice(*bounds)))

    with pytest.raises(fe.InputError, match="from the ground up"):
        predict(part(None, None, -1), "air_temperature", level, units)
    expected = predict(members, "air_temperature", level, units)
    is_cut_off = level in (850, 1500)
    found = predict(part(4, None), "air_temperature", level, units)
    assert_allclose(found, expected * (np.nan if is_cut_off else 1))


def test_a_station_beside_missing_values_is_dropped(members):
    holed = members.copy(deep=True)
    holed["T"][:, :, 5, 6] = np.nan
    found = predict(holed, "air_temperature", 700, "hPa")
    assert np.isnan(found).all(axis=0).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    "name", ["air_temperature", "relative_humidity", "wind_speed", "wind_from_direction"]
)
def test_the_tangent_predicts_small_deviations(members, name):
    members = members.astype(float)
    close = members.mean("member") + 1e-3 * (members - members.mean("member"))
    container = open_container(close.transpose("member", ...).assign_attrs(members.attrs), None)
    state = [field.values.reshape(4, -1) for field in container.fields.values()]

    def sample(variable, index):
        return state[variable], index

    coords, levels = np.tile([40.3, -93.0], (4, 1)), np.array([9e4, 8e4, 4e4, 0])
    quantity = container.conventions.quantities[name]
    probe = quantity.place(coords, levels, levels == 0, "pressure", container.fields)
    met = probe.meet(sample, lambda *_: None, np.zeros(4))
    exact, linear = (one.predict(sample) for one in (met, met.tangent))
    assert not met.outside.any()
    assert ((exact - linear).std(axis=0) < 0.1 * exact.std(axis=0)).all()


@pytest.mark.parametrize(
    ("name", "units", "level", "meaning"),
    [
        ("T", "°C", "pressure", "air_temperature"),
        ("T", "", "length", "air_temperature"),
        ("T", "degC", "index", "air_temperature"),
        ("T", "K", "index", None),
        ("U", "m/s", "index", None),
        ("U", "m/s", "pressure", "eastward_wind"),
        ("QVAPOR", "", "pressure", None),
        ("T2", "", None, None),
        ("U10", "", None, None),
        ("u10", "", None, "eastward_wind at the surface"),
        ("2m_temperature", "", "length", "air_temperature at the surface"),
        ("Dew point", "", "pressure", "dew_point_temperature"),
        ("pressure", "", None, "surface_air_pressure"),
        ("pressure", "", "pressure", None),
        ("RADIOSONDE_V_WIND_COMPONENT", "", "pressure", "northward_wind"),
        ("METAR_U_10_METER_WIND", "", "surface", "eastward_wind at the surface"),
        ("METAR_DEWPOINT_2_METER", "", "length", "dew_point_temperature at the surface"),
        ("LAND_SFC_PRESSURE", "", "length", "surface_air_pressure at the surface"),
        ("RADIOSONDE_SURFACE_ALTIMETER", "", "surface", "altimeter_setting"),
        ("ARGO_TEMPERATURE", "", "length", None),
        ("SOIL_TEMPERATURE", "", "surface", None),
        ("airTemperature", "", "pressure", "air_temperature"),
        ("airTemperatureAt2M", "", "pressure", "air_temperature at the surface"),
        ("windNorthward", "", "pressure", "northward_wind"),
        ("stationPressure", "", "length", "surface_air_pressure"),
        ("seaSurfaceTemperature", "", None, None),
        ("surface_temperature", "", None, None),
        ("brightnessTemperature", "", None, None),
    ],
)
def test_names_in_observation_files(members, name, units, level, meaning):
    found = conventions_of(members).quantity_for(name, units, level)
    assert (found and found.name + " at the surface" * found.at_surface) == meaning


def test_a_temperature_that_cannot_be_computed_does_not_become_the_stored_one(members):
    meaning = conventions_of(members.drop_vars("PB")).quantity_for("T", "degC", "pressure")
    assert (meaning.name, meaning.lacks) == ("air_temperature", ["PB"])
