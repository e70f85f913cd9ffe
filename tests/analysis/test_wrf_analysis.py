"""Analyses of WRF members in the library: every filter, in memory and in Dask."""

import numpy as np
import pytest
import wrf_runs
from numpy.testing import assert_allclose, assert_array_equal
from wrf_runs import NX, NY, fires

import fastenkf as fe

LOCAL = fe.LETKF(400.0, vertical_radius="0.8lnp")
METHODS = [fe.SpectralEnKF(), fe.EnKF(), LOCAL, fe.PiEnKF(radius=400.0)]
ERRORS = {
    "air_temperature": 0.3, "dew_point_temperature": 0.5, "wind_speed": 0.5,
    "wind_from_direction": 3.0,
}  # fmt: skip


def named(method):
    return type(method).__name__


@pytest.fixture(scope="module")
def members():
    return wrf_runs.members(24)


@pytest.fixture(scope="module")
def truth():
    return wrf_runs.one_run(np.random.default_rng(99))


def seen_in(truth, name, coords, std, **level):
    blank = fe.PointObs(coords, np.zeros(len(coords)), std, variable=name, **level)
    values = fe.predict(wrf_runs.joined([truth, truth]), blank)[0]
    return fe.PointObs(coords, values, std, variable=name, **level)


@pytest.fixture(scope="module")
def soundings(truth):
    sites = np.stack(wrf_runs.positions([1.3, 4.5, 7.6], [1.2, 5.4, 9.7]), axis=-1).reshape(-1, 2)
    coords, level = np.repeat(sites, 4, axis=0), np.tile([850, 700, 500, 300], len(sites))
    sets = [seen_in(truth, n, coords, s, level=level, level_units="hPa") for n, s in ERRORS.items()]
    return [*sets, seen_in(truth, "surface_air_pressure", sites, 20, level=300, level_units="m")]


def error(ensemble, truth, name):
    return float(np.sqrt(((ensemble[name].mean("member") - truth[name]) ** 2).mean()))


@pytest.mark.parametrize("method", METHODS, ids=named)
def test_soundings_correct_the_stored_variables_alike_in_memory_and_in_dask(
    members, truth, soundings, method
):
    result = fe.analyze(members, soundings, method, rng=1, inflation=1.05)
    for name in ("T", "U", "QVAPOR", "PSFC", "TSLB"):
        assert error(result.ensemble, truth, name) < 0.9 * error(members, truth, name), name
    chunked = members.chunk(south_north=6, bottom_top=5)
    lazy = fe.analyze(chunked, soundings, method, rng=1, inflation=1.05).ensemble.compute()
    for analysis in (result.ensemble, lazy):
        moist = (analysis["T"].astype(float) + 300) * (
            1 + 461.6 / 287 * analysis.QVAPOR.astype(float)
        )
        assert_allclose(analysis.THM, moist - 300, atol=1e-4)
        assert analysis.QRAIN.min() == 0 > analysis.QFX.min()
        assert_array_equal(analysis.RAINNC, members.RAINNC)
    for name, field in result.ensemble.items():
        assert_allclose(lazy[name], field, rtol=1e-5, atol=1e-3 * float(field.std()), err_msg=name)


@pytest.mark.parametrize("method", [fe.SpectralEnKF(), LOCAL], ids=named)
def test_reading_only_the_layers_of_the_stations_changes_nothing(
    members, soundings, method, monkeypatch
):
    expected = fe.analyze(members, soundings, method, rng=0)
    monkeypatch.setattr("fastenkf.analysis.computed._MOST_VALUES", 2000)
    found = fe.analyze(members, soundings, method, rng=0)
    assert found.ensemble.equals(expected.ensemble)
    assert repr(found) == repr(expected)


def test_the_mean_obeys_the_dense_kalman_equations(members, soundings):
    predicted = np.hstack(fe.predict(members, soundings[:3]))
    values = np.concatenate([one.values for one in soundings[:3]])
    variance = np.repeat([one.std**2 for one in soundings[:3]], len(values) // 3)
    state = members["T"].values.reshape(24, -1).astype(float)
    gain = (state - state.mean(0)).T @ (predicted - predicted.mean(0)) / 23
    gain = gain @ np.linalg.inv(np.cov(predicted.T) + np.diag(variance))
    found = fe.analyze(members, soundings[:3], fe.ETKF()).ensemble["T"].mean("member")
    expected = state.mean(0) + gain @ (values - predicted.mean(0))
    assert_allclose(found.values.ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("log", [None, ["QVAPOR"]])
@pytest.mark.parametrize("name", ERRORS)
def test_the_spectral_filter_meets_an_exact_observation(members, truth, name, log):
    seen = seen_in(truth, name, [[41.0, -92.5]], 1e-3, level=600, level_units="hPa")
    analysis = fe.analyze(members, seen, fe.SpectralEnKF(), rng=0, log=log).ensemble
    before, after = (fe.predict(one, seen) - seen.values for one in (members, analysis))
    assert np.sqrt(np.mean(after**2)) < 0.15 * np.sqrt(np.mean(before**2))


@pytest.mark.parametrize("direction", [2.0, 358.0, 360.0])
@pytest.mark.parametrize("method", [fe.ETKF(), fe.SpectralEnKF()], ids=named)
def test_a_direction_is_analysed_across_north(members, method, direction):
    northerly = members.assign(U10=members.U10 - members.U10.mean("member"), V10=members.V10 - 8)
    seen = fe.PointObs(
        [[41.0, -92.5]], [direction], 0.1, variable="wind_from_direction", level="surface"
    )
    northerly = northerly.assign_attrs(MAP_PROJ=3)
    before = fe.predict(northerly, seen)
    assert 0 <= before.min() < 20
    assert 340 < before.max() <= 360
    after = fe.predict(fe.analyze(northerly, seen, method, rng=0).ensemble, seen)
    assert np.abs((after - direction + 180) % 360 - 180).max() < 2


@pytest.mark.parametrize("radius", ["150hPa", "1500m", "0.3lnp", 2])
@pytest.mark.parametrize("level", [(300, "hPa"), (9500, "m"), (6.5, None)])
def test_an_observation_aloft_leaves_the_ground_alone(members, truth, radius, level):
    where = {"level": level[0], "level_units": level[1]}
    seen = seen_in(truth, "air_temperature", [[41.0, -92.5]], 0.3, **where)
    analysis = fe.analyze(members, seen, fe.LETKF(400.0, vertical_radius=radius)).ensemble
    for name in ("T", "U", "V", "PH"):
        change = abs(analysis[name] - members[name]).values.max(axis=(0, 2, 3))
        assert change[7] > 0 == change[:3].max(), name
    for name in ("T2", "TSLB") if isinstance(radius, str) else ():
        assert_array_equal(analysis[name], members[name])
    assert_array_equal(analysis.THM[:, :3], members.THM[:, :3])


@pytest.mark.parametrize("radius", ["300hPa", "3km"])
@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("air_temperature", {"level": "surface"}),
        ("surface_air_pressure", {"level": 500, "level_units": "m"}),
    ],
)
def test_a_surface_report_reaches_the_soil_but_not_the_top(members, truth, name, where, radius):
    seen = seen_in(truth, name, [[41.0, -92.5]], 0.3, **where)
    analysis = fe.analyze(members, seen, fe.LETKF(400.0, vertical_radius=radius)).ensemble
    change = abs(analysis - members).max(["member", *wrf_runs.PLANE])
    assert min(change.T2, change.TSLB.min(), change["T"][0]) > 0 == change["T"][-2:].max()


def test_a_stored_variable_is_observed_at_an_index_or_a_pressure(members):
    node = [[members.XLAT[4, 5], members.XLONG[4, 5]]]
    stored = fe.predict(members, fe.PointObs(node, [0], 1, variable="T", level=3))
    assert_allclose(stored[:, 0], members["T"][:, 3, 4, 5], rtol=1e-6)
    for where in ({"level": 640, "level_units": "hPa"}, {"level": 3, "level_units": "km"}):
        stored, computed = (
            fe.predict(members, fe.PointObs(node, [0], 1, variable=name, **where))
            for name in ("QVAPOR", "humidity_mixing_ratio")
        )
        assert_allclose(stored, computed, rtol=1e-6)
    soil = fe.PointObs(node, [0], 1, variable="TSLB", level=15, level_units="cm down")
    assert_allclose(fe.predict(members, soil)[:, 0], members.TSLB[:, :, 4, 5].mean(axis=1), 1e-6)


def test_a_thermometer_is_not_silently_taken_for_the_stored_t(members):
    seen = fe.PointObs([[41, -92.5]], [5.0], 1, variable="T", level=700, level_units="hPa")
    with pytest.warns(UserWarning, match="air_temperature"):
        fe.predict(members, seen)


def test_predictions_are_inflated_although_totals_are_not(members, soundings):
    given = soundings[0]
    predicted = fe.PredictedObs(fe.predict(members, given), given.values, given.std)
    found, expected = (
        fe.analyze(members, one, fe.ETKF(), inflation=1.1) for one in (predicted, given)
    )
    assert_allclose(found.ensemble["T"], expected.ensemble["T"], atol=0.02)


@pytest.mark.parametrize("name", ["air_temperature", "wind_speed"])
def test_an_image_of_a_quantity_is_taken_as_stations(members, name):
    expected = members.T2 if name == "air_temperature" else np.hypot(members.U10, members.V10)
    image = expected[0].where(expected[0] > expected[0].median())
    image.attrs = {}
    for values in (image, image.values):
        given = fe.FieldObs(values, 1.0, variable=name, level="surface")
        assert_allclose(fe.predict(members, given), expected.values.reshape(24, -1), rtol=1e-4)
        assert fe.analyze(members, given, fe.ETKF()).diagnostics.used == image.count()
    aloft = image.assign_coords(plev=((), 7e4, {"units": "Pa"}))
    assert_allclose(
        fe.predict(members, fe.FieldObs(aloft, 1.0, variable=name)),
        fe.predict(members, fe.FieldObs(image, 1.0, variable=name, level=700, level_units="hPa")),
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [("air_temperature", 12), ("relative_humidity", 60), ("surface_air_pressure", 980)],
)
def test_values_in_other_units_are_refused(members, name, value):
    seen = fe.PointObs([[41, -92.5]], [value], 1, variable=name, level="surface")
    with pytest.raises(fe.InputError, match="must be in the units"):
        fe.analyze(members, seen, fe.ETKF())


def test_thm_follows_in_place_and_for_dry_runs(members, soundings):
    dry = members.assign(THM=members["T"] + 1).assign_attrs(USE_THETA_M=0).copy(deep=True)
    fe.analyze(dry, soundings, fe.ETKF(), out=dry)
    assert_allclose(dry.THM, dry["T"], atol=1e-4)
    assert float(abs(dry["T"] - members["T"]).max()) > 1


def test_the_caller_overrides_bounds_and_totals(members, truth, soundings):
    free = fe.analyze(members, soundings, fe.ETKF(), bounds={"QRAIN": (None, None)}).ensemble
    assert free.QRAIN.min() < 0
    rain = fe.FieldObs(truth.RAINNC.values, 0.1, variable="RAINNC")
    analysis = fe.analyze(members, rain, fe.ETKF()).ensemble
    assert error(analysis, truth, "RAINNC") < 0.3 * error(members, truth, "RAINNC")
    named = fe.analyze(members, soundings, fe.ETKF(), bounds={"RAINNC": (0, None)}).ensemble
    assert error(named, truth, "RAINNC") < error(members, truth, "RAINNC")


def test_another_model_with_the_same_names_is_not_treated_as_wrf(members, truth):
    other = members[["QRAIN", "RAINNC", "T2"]].rename(south_north="y", west_east="x")
    analysis = fe.analyze(other, fe.FieldObs(truth.T2.values, 0.1, variable="T2"), fe.ETKF())
    assert analysis.ensemble.QRAIN.min() < 0
    assert not analysis.ensemble.RAINNC.equals(other.RAINNC)


@pytest.mark.parametrize("form", ["real", "ideal", "no positions", "dask"])
def test_morphing_moves_a_fire_on_its_finer_mesh(form):
    members, truth = fires(form == "ideal")
    if form == "no positions":
        members = members.drop_vars(["FXLAT", "FXLONG"])
    seen = fe.FieldObs(truth.FGRNHFX, 300.0)
    method = fe.MorphingEnKF(position_std=0.3)
    given = members.chunk(south_north_subgrid=20) if form == "dask" else members
    analysis = fe.analyze(given, seen, method, rng=0).ensemble.compute()
    for name, sign in (("FGRNHFX", 1), ("LFN", -1)):
        used = sign * analysis[name].values[:, : 4 * NY, : 4 * NX].reshape(8, -1)
        centres = np.column_stack(np.divmod(used.argmax(axis=1), 4 * NX))
        assert np.abs(centres - [19.5, 23.5]).max() <= 2.5, name
        assert not analysis[name][:, 4 * NY :].any()
        assert not analysis[name][..., 4 * NX :].any()
    assert analysis.FGRNHFX.max(wrf_runs.FIRE).min() > 8e3
    assert analysis.FGRNHFX.min() >= 0
    for name in {"NFUEL_CAT", "HGT", "FXLAT", "XLAT"} & set(members.variables):
        assert_array_equal(analysis[name], members[name])


@pytest.mark.parametrize("form", ["real", "ideal", "no positions", "fire alone"])
def test_the_fire_mesh_lies_where_the_atmosphere_does(form):
    members, _ = fires(form == "ideal", 3)
    rows, columns = np.array([0.125, 6.375, 9.875, 10.4]), np.array([0.125, 3.625, 11.875, 5])
    coords = wrf_runs.DX * np.column_stack([rows, columns])
    if form != "ideal":
        coords = np.column_stack(
            [np.diag(x) for x in wrf_runs.positions(rows - 0.5, columns - 0.5)]
        )
    given = {
        "no positions": members.drop_vars(["FXLAT", "FXLONG"]),
        "fire alone": members[["LFN", "FXLAT", "FXLONG"]],
    }.get(form, members)
    found = fe.predict(given, fe.PointObs(coords, np.zeros(4), 1, variable="LFN"))
    assert_allclose(found[:, :3], members.LFN.values[:, [0, 25, 39], [0, 14, 47]], atol=100)
    assert np.isnan(found[:, 3]).all()
