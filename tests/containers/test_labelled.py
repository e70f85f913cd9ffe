import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastenkf as fe
from fastenkf.containers.labelled.layout import find_layouts

LAT, LON, LEVELS = np.linspace(60, -60, 7), np.arange(0.0, 360, 30), [850.0, 500.0]
DIMS = ("number", "plev", "lat", "lon")


@pytest.fixture
def ensemble(rng):
    shape = (5, 2, len(LAT), len(LON))
    return xr.Dataset(
        {
            "t": (DIMS, rng.normal(size=shape), {"units": "K"}),
            "ps": (("number", "lat", "lon"), rng.normal(size=(5, *shape[2:])).astype("f4")),
            "land": (("number", "lat", "lon"), np.ones((5, *shape[2:]), "i1")),
            "height": (("lat", "lon"), rng.normal(size=shape[2:])),
            "weight": ("number", rng.normal(size=5)),
        },
        {
            "number": np.arange(5),
            "plev": ("plev", LEVELS, {"units": "hPa"}),
            "lat": LAT,
            "lon": LON,
        },
        {"title": "kept"},
    )


@pytest.fixture
def image(ensemble, rng):
    return ensemble.t.isel(number=0, drop=True).sel(plev=500) + rng.normal(size=(7, 12))


def plain_analysis(ensemble, values, std=0.5):
    arrays = {"t": ensemble.t.values, "ps": ensemble.ps.values}
    observations = fe.FieldObs(values, std, variable="t", level=1)
    return fe.analyze(arrays, observations, fe.LETKF(5000), grid=fe.Grid.latlon(LAT, LON)).ensemble


def analysis(ensemble, values, std=0.5, **where):
    return fe.analyze(ensemble, fe.FieldObs(values, std, **where), fe.LETKF(5000)).ensemble


def test_a_dataset_is_analysed_as_its_arrays_and_keeps_all_else(ensemble, image):
    ensemble.t.encoding["zlib"] = True
    before = ensemble.copy(deep=True)
    result = analysis(ensemble, image)
    expected = plain_analysis(ensemble, image.values)
    xr.testing.assert_identical(result, ensemble.copy(data={**ensemble.data_vars, **expected}))
    assert list(result.variables) == list(ensemble.variables)
    assert result.t.encoding == {"zlib": True}
    assert result.ps.dtype == np.float32
    xr.testing.assert_identical(ensemble, before)


@pytest.mark.parametrize("name", ["member", "number", "realization", "ens", "ensemble"])
def test_dimensions_may_come_in_any_order(ensemble, image, name):
    turned = ensemble.transpose("lon", "plev", "number", "lat").rename(number=name)
    result = analysis(turned, image)
    assert result.t.dims == turned.t.dims
    expected = plain_analysis(ensemble, image.values)["t"]
    assert_array_equal(result.t.transpose(name, *DIMS[1:]), expected)


def test_the_first_dimension_holds_the_members_if_none_is_named_so(ensemble, image):
    result = analysis(ensemble.t.rename(number="run"), image)
    assert isinstance(result, xr.DataArray)
    assert_allclose(result, plain_analysis(ensemble, image.values)["t"], atol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.transpose(),
        lambda a: a.sortby("lat"),
        lambda a: a.assign_coords(lon=(a.lon + 180) % 360 - 180).sortby("lon"),
        lambda a: a.rename(lat="latitude", lon="longitude", plev="level"),
        lambda a: a.assign_coords(plev=((), 50000.0, {"units": "Pa"})),
        lambda a: a.expand_dims(["time", "plev"]),
        lambda a: a.assign_coords(lat=a.lat + 1e-5),
        lambda a: a.reindex(lat=[80.0, *LAT], fill_value=7.0),
        lambda a: a.drop_vars(["lat", "lon"]),
        lambda a: a.stack(pixel=["lon", "lat"]).reset_index("pixel"),
    ],
)
def test_an_image_is_placed_by_its_coordinates(ensemble, image, change):
    std = 0.5 + abs(image)
    expected = plain_analysis(ensemble, image.values, std.values)["t"]
    assert_array_equal(analysis(ensemble, change(image), change(std)).t, expected)


def test_an_image_of_a_region_leaves_the_rest_unobserved(ensemble, image):
    region = image.isel(lat=slice(1, 4), lon=[10, 11, 0, 1])
    expected = plain_analysis(ensemble, region.reindex_like(image).values)["t"]
    assert_array_equal(analysis(ensemble, region).t, expected)


def test_a_plain_image_has_the_axes_of_the_variable(ensemble, image):
    turned = ensemble.transpose(..., "lon", "lat")
    result = analysis(turned, image.values.T, variable="t", level=500)
    assert_array_equal(result.t.transpose(*DIMS), plain_analysis(ensemble, image.values)["t"])


def test_an_image_of_one_time_is_placed_among_several(ensemble, image):
    times = np.array(["2020-01-01", "2020-01-02"], "M8[ns]")
    both = xr.concat([2 * ensemble[["t"]], ensemble[["t"]]], xr.DataArray(times, dims="time"))
    result = analysis(both, image.assign_coords(time=times[1]))
    assert_allclose(result.t[1], plain_analysis(ensemble, image.values)["t"], atol=1e-12)
    with pytest.raises(fe.InputError, match="among the 2 of 'time'"):
        analysis(both, image)


def test_a_selected_level_is_still_known_by_its_value(ensemble, image):
    one = ensemble.t.sel(plev=500)
    station = fe.PointObs([[20.0, 30.0]], [1.0], 0.5, level=500)
    assert fe.analyze(one, [station, fe.FieldObs(image, 1.0)], fe.ETKF()).diagnostics.used == 85
    with pytest.raises(fe.InputError, match=r"level 500.*only 850"):
        analysis(ensemble.t.sel(plev=850), image)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a.assign_coords(lat=a.lat + 5), "latitudes between those of the grid"),
        (lambda a: a.assign_coords(plev=700), r"700.*only \[850.0, 500.0\]"),
        (lambda a: a.drop_vars("plev"), "name the layer with level="),
        (lambda a: a.assign_attrs(units="degC"), "in 'degC', the ensemble in 'K'"),
        (lambda a: a.expand_dims(band=3), "band"),
        (lambda a: a.drop_vars(["lat", "lon"])[1:], "6 points along 'lat'.* 7"),
        (lambda a: a.rename("other"), r"variable must be one of \['t', 'ps'\]"),
    ],
)
def test_an_image_that_does_not_fit_is_refused(ensemble, image, change, message):
    with pytest.raises(fe.InputError, match=message):
        analysis(ensemble, change(image))


@pytest.mark.parametrize("line", [{"lat": 20}, {"lon": 30}])
def test_one_latitude_or_longitude_is_a_line_on_the_sphere(ensemble, image, line):
    members, seen = ensemble.t.sel(line), image.sel(line)
    result = fe.analyze(members, fe.FieldObs(seen, 0.5), fe.SpectralEnKF(), rng=0).ensemble
    plain = fe.FieldObs(seen.values, 0.5, level=1)
    expected = fe.analyze(members.values, plain, fe.SpectralEnKF(), grid=fe.Grid(seen.size), rng=0)
    assert_allclose(result, expected.ensemble, atol=1e-12)


def test_a_state_without_members_is_refused(image):
    with pytest.raises(fe.InputError, match="no member dimension"):
        analysis(image, image)


def test_out_may_be_the_dataset_itself(ensemble, image):
    expected = plain_analysis(ensemble, image.values)["t"]
    turned = ensemble.transpose("lon", ...).copy(deep=True)
    result = fe.analyze(turned, fe.FieldObs(image, 0.5), fe.LETKF(5000), out=turned)
    assert result.ensemble is turned
    assert_array_equal(turned.t.transpose(*DIMS), expected)


def test_an_operator_is_given_a_dataset(ensemble):
    def operator(state):
        return state.t.sel(plev=850, lat=20, lon=[30]).values

    direct = fe.PointObs([[20, 30]], [1.0], 0.5, variable="t", level=850)
    results = [
        fe.analyze(ensemble, one, fe.ETKF()).ensemble
        for one in (direct, fe.OperatorObs(operator, [1.0], 0.5))
    ]
    xr.testing.assert_allclose(*results)


def test_one_integer_value_per_member_is_analysed():
    members = xr.DataArray([-1, 0, 1], dims="member")
    result = fe.analyze(members, fe.FieldObs(2.0, 1.0), fe.ETKF()).ensemble
    assert_allclose(result, [0.292893, 1, 1.707107], atol=1e-6)


@pytest.mark.parametrize(("observed", "stored"), [(275.0, "int16"), (900.0, "float32")])
def test_a_result_beyond_the_packed_range_does_not_wrap_when_written(tmp_path, observed, stored):
    members = xr.DataArray(np.float32([[274, np.nan], [276, np.nan]]), dims=("member", "x"))
    members.encoding = {
        "dtype": "int16",
        "scale_factor": 0.01,
        "add_offset": 273.15,
        "_FillValue": -32767,
    }
    result = fe.analyze(members, fe.FieldObs([observed, 0], 0.01), fe.ETKF()).ensemble
    result.to_netcdf(tmp_path / "out.nc")
    with xr.open_dataarray(tmp_path / "out.nc") as written:
        assert written.encoding["dtype"] == stored
        assert_allclose(written.mean("member"), [observed, np.nan], atol=0.05)


@pytest.mark.parametrize("method", [fe.SpectralEnKF(), fe.LETKF(3000)])
def test_a_variable_on_a_coarser_grid_follows_the_observed_one(rng, method):
    axes = {"lat": np.linspace(30, 60, 17), "lon": np.linspace(0, 40, 21)}
    waves = np.cos(np.outer([1, 2, 3], np.linspace(0, np.pi, 21)))
    values = rng.normal(size=(7, 1, 3)) @ waves * np.linspace(1, 2, 17)[:, None]
    fine = xr.DataArray(values, axes, ("member", "lat", "lon"), "t")
    coarse = 2 * fine[1:, ::2, ::2].rename(lat="lat_c", lon="lon_c")
    both = xr.Dataset({"t": fine[1:], "coarse": coarse})
    analysed = fe.analyze(both, fe.FieldObs(fine[0], 0.1), method, rng=0).ensemble
    increment = (analysed - both).mean("member")
    wanted = 2 * increment.t.values[::2, ::2]
    assert np.linalg.norm(increment.coarse - wanted) < 0.1 * np.linalg.norm(wanted)


def test_state_variables_may_be_called_x_and_y(rng):
    state = xr.Dataset({name: (("member", "n"), rng.normal(size=(3, 4))) for name in "xyz"})
    assert list(find_layouts(state)) == ["x", "y", "z"]


def layout_of(dims, shape, coords=None, grid=None):
    return find_layouts(xr.Dataset({"v": (dims, np.zeros(shape))}, coords), grid)["v"]


def test_projected_axes_keep_their_order_and_units():
    x, y = np.arange(4) * 500.0, np.arange(3) * -250.0
    layout = layout_of(("x", "z", "member", "y"), (4, 2, 5, 3), {"x": x, "y": y, "z": [10, 30]})
    assert layout.dims == ("member", "z", "x", "y")
    assert layout.grid == fe.Grid.rectilinear(x, y)
    assert_array_equal(layout.levels, [10, 30])


def test_a_grid_without_coordinates_has_unit_spacing():
    assert layout_of(("a", "b", "c"), (5, 4, 3)).grid == fe.Grid((4, 3))
    assert layout_of(("member", "time", "n"), (5, 2, 9)).grid == fe.Grid(9)


def test_a_given_grid_replaces_the_coordinates():
    grid = fe.Grid((4, 3), periodic=True)
    assert layout_of(("ens", "y", "x", "lev"), (5, 4, 3, 2), grid=grid).dims[1:] == (
        "lev",
        "y",
        "x",
    )
    with pytest.raises(fe.InputError, match=r"'y': 3.*\(4, 3\)"):
        layout_of(("ens", "y", "x"), (5, 3, 3), grid=grid)


def test_latitudes_and_longitudes_along_one_dimension_are_an_unstructured_grid(rng):
    nodes = rng.uniform(-50, 50, (9, 2))
    coords = {
        "a": ("node", nodes[:, 0], {"units": "degrees_north"}),
        "b": ("node", nodes[:, 1], {"standard_name": "longitude"}),
    }
    assert layout_of(("ens", "node"), (5, 9), coords).grid == fe.Grid.points(nodes, latlon=True)


def test_wrf_variables_lie_on_their_own_staggered_grids(data):
    with xr.open_dataset(data / "wrf/wrfout_katrina_2005-08-28.nc") as run:
        run = run.expand_dims(member=2)
        with pytest.raises(fe.InputError, match="'XLAT_U' changes along 'Time'"):
            find_layouts(run)
        run = run.isel(Time=[1])
        layouts = find_layouts(run)
        assert layouts["U"].grid == fe.Grid.latlon(run.XLAT_U[0], run.XLONG_U[0])
    assert layouts["V"].grid.shape == (49, 48)
    assert layouts["W"].grid is layouts["T"].grid
    assert_array_equal(layouts["W"].levels[0, :2], [-0.5, 0.5])
    assert not layouts.keys() & {"XLAT", "Times", "XTIME"}


def test_finding_the_layout_reads_no_values(ensemble):
    array = pytest.importorskip("dask.array")

    def unreadable(block):
        raise AssertionError

    lazy = array.zeros(ensemble.t.shape).map_blocks(unreadable, meta=np.zeros((0,) * 4))
    assert list(find_layouts(ensemble.assign(t=(DIMS, lazy)))) == ["t", "ps"]


@pytest.mark.parametrize("members_last", [False, True])
def test_labelled_predictions_may_have_the_members_on_either_axis(ensemble, members_last):
    def operator(state):
        predicted = state.t.isel(plev=0, lat=0, lon=slice(5))
        return predicted.T if members_last else predicted

    values = np.arange(5.0)
    plain = fe.PredictedObs(ensemble.t.values[:, 0, 0, :5], values, 1)
    expected = fe.analyze(ensemble, plain, fe.ETKF()).ensemble
    for given in (
        fe.PredictedObs(operator(ensemble), values, 1),
        fe.OperatorObs(operator, values, 1),
    ):
        xr.testing.assert_allclose(fe.analyze(ensemble, given, fe.ETKF()).ensemble, expected)


@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_matrix])
def test_an_operator_acts_on_the_variables_flattened_in_their_own_order(ensemble, rng, kind):
    turned = ensemble.transpose("number", "lon", "lat", "plev")
    state = np.hstack([turned[name].values.reshape(5, -1) for name in ("t", "ps")])
    matrix = rng.normal(size=(3, state.shape[1]))
    result = fe.analyze(turned, fe.OperatorObs(kind(matrix), np.zeros(3), 1), fe.ETKF())
    assert_allclose(result.diagnostics.observations[0].forecast, matrix @ state.mean(0), atol=1e-5)


def test_a_coordinate_beside_the_vertical_dimension_gives_the_levels(ensemble, image):
    beside = ensemble.rename_dims(plev="k").drop_indexes("plev", errors="ignore")
    observations = [
        fe.PointObs([[10, 20]], [1.0], 0.5, variable="t", level=700),
        fe.FieldObs(image, 0.5),
    ]
    result = fe.analyze(beside, observations, fe.ETKF()).ensemble
    assert_array_equal(result.t, fe.analyze(ensemble, observations, fe.ETKF()).ensemble.t)
    assert list(result.coords) == list(beside.coords)


def test_coordinates_in_radians_give_the_same_grid(ensemble, image):
    radians = {name: np.radians(ensemble[name]).assign_attrs(units="radian") for name in DIMS[2:]}
    assert_allclose(analysis(ensemble.assign_coords(radians), image).t, analysis(ensemble, image).t)


@pytest.fixture
def sea(rng):
    """A bent grid across the date line, with a bay and an island."""
    j, i = np.mgrid[:24, :30]
    land = ((i > 17) & (j > 9)) | (np.hypot(j - 8, i - 8) < 4) | (j < 2)
    lat, lon = 50 + 0.2 * j + 0.002 * (i - 15) ** 2, (177 + 0.3 * i + 0.05 * j + 180) % 360 - 180
    values = np.where(land, np.nan, rng.normal(size=(5, *land.shape)))
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    return xr.DataArray(values, coords, ("member", "j", "i"), "sst")


def without_land_positions(field, like):
    wet = like[0].notnull().values
    return field.assign_coords(
        {n: (("j", "i"), np.where(wet, like[n], np.nan)) for n in ("lat", "lon")}
    )


@pytest.mark.parametrize("method", [fe.LETKF(100), fe.SpectralEnKF(), fe.ETKF()])
def test_coordinates_may_be_missing_over_land(sea, rng, method):
    places = np.column_stack([rng.uniform(51, 54.5, 300), rng.uniform(178.5, 185, 300)])
    stations = fe.PointObs(places, rng.normal(size=300), 1)
    whole = fe.analyze(sea, [stations, fe.FieldObs(sea[0], 1)], method, rng=0)
    gappy = without_land_positions(sea, sea)
    result = fe.analyze(gappy, [stations, fe.FieldObs(gappy[0], 1)], method, rng=0)
    used = [one.diagnostics.observations[0].status == "used" for one in (whole, result)]
    assert_array_equal(*used)
    assert 100 < used[0].sum() < 250
    assert_allclose(result.ensemble, whole.ensemble, atol=0.05)


def test_values_without_a_position_are_refused(sea):
    with pytest.raises(fe.InputError, match="'sst' has values at points where 'lat' or 'lon'"):
        fe.analyze(without_land_positions(sea.fillna(0), sea), [], fe.ETKF())


@pytest.mark.parametrize("method", [fe.SpectralEnKF(), fe.LETKF(3)])
def test_updating_the_faces_of_wrf_cells_is_updating_their_centres(rng, method):
    plane = ("south_north", "west_east")
    faces = rng.normal(size=(6, 4, 8, 9))
    state = xr.Dataset(
        {
            "T": (("member", "bottom_top", *plane), rng.normal(size=(6, 3, 8, 9))),
            "W": (("member", "bottom_top_stag", *plane), faces),
            "centred": (("member", "bottom_top", *plane), (faces[:, 1:] + faces[:, :-1]) / 2),
        }
    )
    observations = [
        fe.FieldObs(rng.normal(size=(8, 9)), 0.3, variable="T", level=0),
        fe.PointObs([[2.5, 3.5]], [1.0], 0.2, variable="W", level=1),
    ]
    result = fe.analyze(state, observations, method, rng=0).ensemble
    updated = result.W.values
    assert np.abs(updated - faces).max() > 0.1
    assert_allclose((updated[:, 1:] + updated[:, :-1]) / 2, result.centred, atol=1e-12)
