"""Projections, models' own names, and the same data in other arrangements."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastenkf as fe
from fastenkf.containers.labelled.alignment import align_pixels
from fastenkf.containers.labelled.layout import find_layouts
from fastenkf.containers.labelled.roles import period_of

R = 6371000.0
SPREAD = np.array([-1.0, 0.0, 1.0])
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "scale_factor_at_projection_origin": 1.0,
    "earth_radius": R,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def polar(lat, lon):
    """y and x by Snyder (1987), equations 21-5 and 21-6."""
    rho, angle = 2 * R * np.tan(np.radians(45 - lat / 2)), np.radians(lon + 45)
    return -rho * np.cos(angle), rho * np.sin(angle)


def rotated(lat, lon):
    lat, lon, tilt = np.radians(lat), np.radians(lon - 18), np.radians(90 - 39.25)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = x * np.cos(tilt) + z * np.sin(tilt), z * np.cos(tilt) - x * np.sin(tilt)
    return np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x))


def mapped(y, x, units, mapping, dims=("y", "x")):
    """Members that hold their own y and x."""
    fields = dict(zip(("north", "east"), np.meshgrid(y, x, indexing="ij"), strict=True))
    return xr.Dataset(
        {
            k: (("member", *dims), np.add.outer(SPREAD, v), {"grid_mapping": "crs"})
            for k, v in fields.items()
        },
        {
            dims[0]: (dims[0], y, {"units": units}),
            dims[1]: (dims[1], x, {"units": units}),
            "crs": ((), 0, mapping),
        },
    )


def seen_at(ensemble, variable, coords):
    count = len(coords["lat"] if isinstance(coords, dict) else coords)
    stations = fe.PointObs(coords, np.zeros(count), 1.0, variable=variable)
    return fe.analyze(ensemble, stations, fe.ETKF()).diagnostics.observations[0].forecast


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
@pytest.mark.parametrize(("units", "metres", "false"), [("m", 1, 0.0), ("km", 1e3, 500.0)])
def test_stations_in_degrees_are_projected(order, units, metres, false):
    axis = np.linspace(-3e6, 3e6, 7) / metres
    ensemble = mapped(axis[::-1], axis, units, POLAR | {"false_easting": false}).transpose(
        ..., *order
    )
    lat, lon = np.array([90, 75, 80, 10, -90, np.nan]), np.array([0, 10, 250, 0, 0, 0])
    y, x = np.where(lat > 70, polar(lat, lon), np.nan) / metres
    assert_allclose(seen_at(ensemble, "north", {"lat": lat, "lon": lon}), y, atol=1e-3)
    assert_allclose(seen_at(ensemble, "east", {"lat": lat, "lon": lon}), x + false, atol=1e-3)
    assert find_layouts(ensemble)["east"].plane.units_per_km == pytest.approx(1e3 / metres)
    assert seen_at(ensemble, "east", [[7.0, 7.0]]) == pytest.approx(7)


@pytest.mark.parametrize(("turn", "units"), [(0, "degrees"), (360, "degrees_north")])
def test_stations_in_degrees_on_a_rotated_pole(turn, units):
    axis = np.arange(-20.0, 21, 5)
    ensemble = mapped(axis, axis + turn, units, ROTATED, ("rlat", "rlon"))
    coords = {"lat": np.array([50.75, 60, 41]), "lon": np.array([18, 5, 30])}
    y, x = rotated(**coords)
    assert_allclose(seen_at(ensemble, "north", coords), y, atol=1e-8)
    assert_allclose(seen_at(ensemble, "east", coords), x + turn, atol=1e-8)
    assert find_layouts(ensemble)["east"].plane.units_per_km == pytest.approx(1 / 111.195, 1e-5)


def test_an_image_is_placed_through_its_own_projection():
    axis = np.linspace(-2e6, 2e6, 5)
    ensemble = mapped(axis, axis, "m", POLAR)
    quarter = POLAR | {"straight_vertical_longitude_from_pole": 45.0}
    turned = mapped(axis, axis, "m", quarter).north[1].rename("east")
    fit = fe.analyze(ensemble, fe.FieldObs(-turned, 1.0), fe.ETKF()).diagnostics.observations[0]
    assert (fit.used, fit.rms_before) == (25, pytest.approx(0, abs=1e-6))

    lat, lon = np.meshgrid([80.0, 85], [0.0, 100], indexing="ij")
    image = xr.DataArray(lat, {"lat": lat[:, 0], "lon": lon[0]})
    pixels = align_pixels(fe.FieldObs(image, 1.0), find_layouts(ensemble)["east"])
    assert_allclose(pixels.coords, np.column_stack(polar(lat.ravel(), lon.ravel())))
    with pytest.raises(fe.InputError, match="between"):
        fe.analyze(ensemble, fe.FieldObs(image, 1.0, variable="east"), fe.ETKF())


def test_a_broken_mapping_matters_only_to_stations_in_degrees():
    ensemble = mapped(np.arange(3.0), np.arange(3.0), "m", {"grid_mapping_name": "unheard_of"})
    assert seen_at(ensemble, "east", [[1, 1.5]]) == pytest.approx(1.5)
    with pytest.raises(fe.InputError, match="grid mapping 'crs'"):
        seen_at(ensemble, "east", {"lat": [1], "lon": [2]})


def test_mpas_names_are_known(data):
    mesh = xr.load_dataset(data / "formats/mpas_mesh.nc")
    members, levels = xr.DataArray(SPREAD, dims="member"), xr.DataArray([0.0], dims="nVertLevels")
    coords = np.array([[90.0, 0], [10, -170], [-45, 20]])
    for where in ("Cell", "Edge", "Vertex"):
        mesh[f"on{where}"] = members + np.sin(mesh[f"lat{where}"]) + levels
    for where in ("Cell", "Edge", "Vertex"):
        assert_allclose(
            seen_at(mesh, f"on{where}", coords), np.sin(np.radians(coords[:, 0])), atol=0.03
        )


def test_the_faces_of_cells_are_placed_from_their_centres():
    rows, columns = np.indices((4, 5))
    centres = ("eta_rho", "xi_rho")
    ensemble = xr.Dataset(
        {"u": (("member", "eta_u", "xi_u"), np.add.outer(SPREAD, columns[:, 1:] - 0.5))},
        {"lat_rho": (centres, 0.1 * rows + 0.01 * columns), "lon_rho": (centres, 0.1 * columns)},
    )
    assert_allclose(seen_at(ensemble, "u", [[0.2, 0.12], [0.2, 0.02]]), [1.2, np.nan], atol=1e-4)


@pytest.fixture
def globe(rng):
    coords = {"lev": [1.0, 2.0], "lat": np.arange(-75.0, 90, 30), "lon": np.arange(0.0, 360, 45)}
    return xr.Dataset({"t": (("member", *coords), rng.normal(size=(5, 2, 6, 8)))}, coords)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_varying_variable_without_a_place_is_named(globe, lazy):
    globe["lost"] = (("member", "k"), np.outer(np.arange(5.0), [1, np.nan]))
    globe["same"] = (("member", "k"), np.outer(np.ones(5), [1, np.nan]))
    globe["kind"] = globe.t.round().assign_attrs(flag_values=[-1, 0, 1], flag_meanings="a b c")
    station = fe.PointObs([[0, 0]], [1.0], 0.1, variable="t", level=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fe.analyze(globe.chunk() if lazy else globe, station, fe.ETKF()).ensemble
    assert [str(one.message).split()[1] for one in caught] == ["'lost'"]
    xr.testing.assert_identical(result.drop_vars("t"), globe.drop_vars("t"))


@pytest.mark.parametrize("seed", range(12))
def test_the_arrangement_of_the_data_does_not_change_the_analysis(globe, seed):
    rng = np.random.default_rng(seed)

    def rearranged(given):
        if rng.random() < 0.5:
            given = given.assign_coords(lon=(given.lon + 180) % 360 - 180)
        given = given.roll(lon=int(rng.integers(8)), roll_coords=True)
        given = given.isel(
            {dim: slice(None, None, rng.choice([1, -1])) for dim in ("lev", "lat", "lon")}
        )
        return given.transpose(*rng.permutation(list(given.dims)).tolist())

    def analysis(ensemble, image):
        return fe.analyze(ensemble, [stations, fe.FieldObs(image, 0.7)], method).ensemble

    method = [fe.ETKF(), fe.LETKF(6000, vertical_radius=2), fe.DEnKF(9000)][seed % 3]
    coords = np.column_stack([rng.uniform(-90, 90, 9), rng.uniform(-180, 360, 9)])
    stations = fe.PointObs(coords, rng.normal(size=9), 0.5, level=rng.uniform(1, 2, 9))
    image = globe.t[0].where(globe.t[1] > 0)
    other = rearranged(globe.t if seed % 2 else globe)
    if seed % 4 == 0:
        other = other.chunk({dim: int(rng.integers(2, 5)) for dim in other.dims})
    found = analysis(other, rearranged(image))
    found = (found if seed % 2 else found.t).assign_coords(lon=found.lon % 360)
    expected = analysis(globe, image).t
    assert_allclose(found.reindex_like(expected).transpose(*expected.dims), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "attrs", "period"),
    [
        ("a", {"standard_name": "wind_from_direction", "units": "degree"}, 360),
        ("a", {"standard_name": "sea_water_velocity_to_direction", "units": "rad"}, 2 * np.pi),
        ("mwd", {"units": "Degree true"}, 360),
        ("a", {"long_name": "10 metre wind direction", "units": "degrees"}, 360),
        ("a", {"long_name": "wave direction spread", "units": "degrees"}, None),
        ("a", {"standard_name": "wind_from_direction standard_error", "units": "degree"}, None),
        ("u", {"long_name": "wind in x direction", "units": "m/s"}, None),
        ("slope", {"units": "degrees"}, None),
    ],
)
def test_directions_are_recognised(name, attrs, period):
    assert period_of(name, xr.Variable((), 0.0, attrs)) == period


@pytest.mark.parametrize("how", ["new", "in place", "lazy"])
def test_placeholders_are_left_out_and_given_back(globe, how):
    globe["t"] = (globe.t + 280).assign_attrs(units="K").transpose("lon", ...)
    gappy = globe.where((globe.lat < 0) | (globe.lon > 50))
    station, method = fe.PointObs([[0, 60]], [283.0], 0.1, level=1), fe.LETKF(9000)
    expected = fe.analyze(gappy, station, method, inflation=1.1).ensemble.fillna(0.0)
    filled = gappy.fillna(0.0).chunk(lon=3, member=2) if how == "lazy" else gappy.fillna(0.0)
    out = filled if how == "in place" else None
    found = fe.analyze(filled, station, method, inflation=1.1, out=out).ensemble.compute()
    assert type(found.t.data) is np.ndarray
    xr.testing.assert_allclose(found, expected)


def test_a_gap_in_one_copy_of_an_images_meridian_hides_nothing(globe):
    image = globe.t[0, 0]
    twice = xr.concat([image, image[:, :1].assign_coords(lon=[360.0]) * np.nan], "lon")
    fit = fe.analyze(globe, fe.FieldObs(twice, 1.0), fe.ETKF()).diagnostics.observations[0]
    assert fit.used == image.size
