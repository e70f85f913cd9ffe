"""Stations at a pressure, a height or a depth, and distances between levels."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastenkf as fe

SPREAD = np.array([-1.0, 0.0, 1.0])
GRID = fe.Grid(2)
METHODS = [fe.ETKF(), fe.LETKF(np.inf), fe.DEnKF(), fe.EnKF(), fe.PiEnKF(), fe.SpectralEnKF()]


def columns(profile, points=2):
    """Three members, the profile ∓ 1 in every column."""
    return np.add.outer(SPREAD, np.multiply.outer(np.array(profile, float), np.ones(points)))


def stations(level, units=None, at=0.5, **more):
    count = np.size(level)
    return fe.PointObs(
        np.resize(at, count), np.full(count, 2.0), 1.0, level=level, level_units=units, **more
    )


def seen(members, levels, *given, **more):
    return fe.predict(members, stations(*given, **more), grid=GRID, levels=levels)[1]


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 2, 0]])
@pytest.mark.parametrize(("level", "units"), [(1, "hPa"), (100, "Pa"), (100, None)])
def test_pressure_is_interpolated_in_its_logarithm(order, level, units):
    pressures = np.array([1e5, 5e4, 1e4])[order]
    wanted = np.array([1000, 700, 100, 99, 1001, 0, -5])
    found = seen(columns(np.log(pressures)), fe.Levels(pressures, "Pa"), wanted * level, units)
    assert_allclose(found, [*np.log(wanted[:3] * 100), *[np.nan] * 4])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_top_cell_of_an_ocean_reaches_the_surface(sign):
    members = columns([5, 50, 500])
    levels = fe.Levels(sign * np.array([5, 50, 500]), "m", positive="down" if sign > 0 else "up")
    expected = [5, 5, 5, 20, np.nan, np.nan]
    assert_allclose(seen(members, levels, ["surface", 0, 2, 20, 501, -1], "m down"), expected)
    assert_allclose(seen(members, levels, [-0.02, 0.02], "km up"), [20, np.nan])
    assert_allclose(seen(members, levels, [sign * 20], "m"), [20])


def test_deep_levels_and_air_do_not_reach_the_surface():
    members = columns([1, 2])
    assert np.isnan(seen(members, fe.Levels([500, 600], "m", positive="down"), 0, "m"))
    air = fe.Levels([10, 600], "m", positive="up")
    assert_allclose(seen(members, air, [0, "surface"], "m"), [np.nan, 1])
    assert_allclose(seen(members, fe.Levels([5, 105], "dbar"), [0, 55], "dbar"), [1, 1.5])


def test_nothing_is_seen_below_the_sea_floor():
    members, levels = columns([5, 50, 500]), fe.Levels([5, 50, 500], "m", positive="down")
    members[:, 2, 1] = np.nan
    given = stations([400, 400, 50], "m", at=[0.5, 1, 1])
    fit = fe.analyze(members, given, fe.ETKF(), grid=GRID, levels=levels).diagnostics.observations[
        0
    ]
    assert fit.status.tolist() == ["used", "masked", "used"]
    assert_allclose(fit.forecast, [400, np.nan, 50])


@pytest.fixture
def own_levels(rng):
    """Members whose pressures differ, stations, and each member's plain interpolation."""
    pressures = np.array([1000, 800, 500, 200])[:, None] * rng.uniform(0.95, 1.05, (6, 4, 8))
    members, at, level = rng.normal(size=(6, 4, 8)), rng.integers(0, 8, 9), rng.uniform(220, 940, 9)
    expected = [
        [
            np.interp(-np.log(p), -np.log(own[:, i]), field[:, i])
            for i, p in zip(at, level, strict=True)
        ]
        for own, field in zip(pressures, members, strict=True)
    ]
    return members, pressures, stations(level, "hPa", at=at), np.array(expected)


@pytest.mark.parametrize("flip", [1, -1])
def test_each_member_is_interpolated_on_its_own_levels(own_levels, flip, monkeypatch):
    monkeypatch.setattr("fastenkf.analysis.stations._LEVELS_AT_ONCE", 50)
    members, pressures, given, expected = own_levels
    levels = fe.Levels(pressures[:, ::flip], "hPa")
    assert_allclose(fe.predict(members[:, ::flip], given, grid=fe.Grid(8), levels=levels), expected)


def test_the_analysis_on_own_levels_solves_the_kalman_equations(own_levels):
    members, pressures, given, predicted = own_levels
    found = fe.analyze(
        members, given, fe.ETKF(), grid=fe.Grid(8), levels=fe.Levels(pressures, "hPa")
    )
    x, y = (one.reshape(6, -1) - one.reshape(6, -1).mean(0) for one in (members, predicted))
    gain = x.T @ y @ np.linalg.inv(y.T @ y + 5 * np.eye(9))
    assert_allclose((found.ensemble - members).mean(0).ravel(), gain @ (2 - predicted.mean(0)))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_dask_take_own_levels(own_levels, method):
    da = pytest.importorskip("dask.array")
    members, pressures, given, predicted = own_levels

    def analysis(wrap):
        levels = fe.Levels(wrap(pressures), "hPa")
        return fe.analyze(wrap(members), given, method, grid=fe.Grid(8), levels=levels, rng=0)

    eager, lazy = analysis(np.array), analysis(lambda one: da.from_array(one, (3, 2, 3)))
    fit = eager.diagnostics.observations[0]
    assert_allclose(fit.forecast, predicted.mean(0))
    assert fit.rms_after < fit.rms_before
    assert_allclose(lazy.ensemble, eager.ensemble, atol=1e-9)


def test_a_level_that_one_member_lacks_is_dropped():
    heights = columns([100, 200])
    found = seen(heights, fe.Levels(heights, "m", positive="up"), [100, 101, 199, 200], "m")
    assert_allclose(found, [np.nan, 101, 199, np.nan])


def test_an_image_lies_on_a_layer_or_between_them():
    members, levels = columns(np.log([1000, 500])), fe.Levels([1000, 500], "hPa")
    for level, units, expected in [(5e4, "Pa", 500), (700, "hPa", 700), ("surface", None, 1000)]:
        image = fe.FieldObs([0.0, 0.0], 1.0, level=level, level_units=units)
        assert_allclose(fe.predict(members, image, grid=GRID, levels=levels)[1], np.log(expected))


def moved(members, levels, given, radius):
    """Per variable, whether each value is reached."""
    method = fe.LETKF(np.inf, taper="box", vertical_radius=radius)
    result = fe.analyze(members, given, method, grid=GRID, levels=levels).ensemble
    return {
        name: (result[name] != members[name]).any(axis=0).astype(int).tolist() for name in members
    }


@pytest.mark.parametrize("radius", [200, "200hPa", "20000 Pa", "0.3lnp"])
def test_whatever_has_no_level_of_the_kind_lies_at_the_surface(radius):
    members = {"t": columns([0, 0, 0]), "soil": columns([0, 0]), "t2": columns([0])[:, 0]}
    levels = {
        "t": fe.Levels([1000, 850, 50], "hPa"),
        "soil": fe.Levels([0.1, 50], "m", positive="down"),
    }
    high = {"t": [[0, 0], [0, 0], [1, 1]], "soil": [[0, 0]] * 2, "t2": [0, 0]}
    low = {"t": [[1, 1], [1, 1], [0, 0]], "soil": [[1, 1]] * 2, "t2": [1, 1]}
    predicted = SPREAD[:, None], [2.0], 1.0
    for given, expected in [
        (stations(50, variable="t"), high),
        (fe.FieldObs([2, 2], 1.0, variable="t", level=50), high),
        (fe.PredictedObs(*predicted, level=5000, level_units="Pa"), high),
        (fe.PredictedObs(*predicted, level=50), high),
        (fe.PredictedObs(*predicted), low),
        (fe.PredictedObs(*predicted, level="surface"), low),
        (stations("surface", variable="t"), low),
        (stations(None, variable="t2"), low),
    ]:
        assert moved(members, levels, given, radius) == expected


def test_distances_follow_each_columns_mean_levels():
    heights = np.array([[0.0, 1000], [1000, 2000], [2000, 3000]])
    members = {"t": columns([0, 0, 0]), "t2": columns([0])[:, 0]}
    levels = [
        fe.Levels([900, 800, 700], "hPa"),
        fe.Levels(np.add.outer(99 * SPREAD, heights), "m", positive="up"),
    ]
    expected = {"t": [[0, 1], [1, 0], [0, 0]], "t2": [0, 1]}
    for given in (
        stations(1000, "m", at=0, variable="t"),
        stations(800, "hPa", at=0, variable="t"),
        stations("surface", at=1, variable="t2"),
        fe.PredictedObs(SPREAD[:, None], [2.0], 1.0, coords=[1], level=900, level_units="hPa"),
    ):
        assert moved(members, levels, given, "50m") == expected


def test_a_set_has_its_own_vertical_radius_in_its_own_units():
    given = stations(1000, vertical_radius="60 kPa")
    found = moved({"t": columns([0, 0, 0])}, fe.Levels([1000, 500, 100], "hPa"), given, "100hPa")
    assert found == {"t": [[1, 1], [1, 1], [0, 0]]}


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda: fe.Levels([1, 2], "m"), "positive"),
        (lambda: fe.Levels([1, 2], "K"), "units"),
        (lambda: seen(columns([1, 2]), fe.Levels([1, 2, 3], "Pa"), 1), "levels"),
        (lambda: seen(columns([1, 2]), fe.Levels([1, np.nan], "Pa"), 1), "levels"),
        (lambda: seen(columns([1, 2]), [1, 2], 1), "levels"),
        (lambda: seen(columns([1, 2]), {"q": fe.Levels([1, 2])}, 1), "levels"),
        (lambda: seen(columns([1, 2]), None, 1, "hPa"), "level_units"),
        (lambda: seen(columns([1, 2]), fe.Levels([1, 2], "Pa"), 1, "m"), "level_units"),
        (lambda: seen(columns([1, 2]), None, "surface"), "level"),
        (lambda: seen(columns([1, 2]), None, "top"), "level"),
        (lambda: fe.LETKF(1, vertical_radius="3K"), "vertical_radius"),
        (lambda: moved({"t": columns([1, 2])}, None, stations(1), "3m"), "vertical_radius"),
    ],
)
def test_levels_that_cannot_be_understood_are_refused(call, argument):
    with pytest.raises(fe.InputError) as caught:
        call()
    assert caught.value.argument == argument


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "method", [fe.SpectralEnKF("fft"), fe.SpectralEnKF(update="sqrt"), fe.LETKF(5000), fe.ETKF()]
)
def test_a_repeated_meridian_changes_nothing(method, lazy, rng):
    coords = {"lat": np.arange(-60.0, 61, 30), "lon": np.arange(0.0, 360, 45)}
    once = xr.DataArray(rng.normal(size=(7, 5, 8)), coords, ("member", *coords))
    twice = xr.concat([once, once[..., :1].assign_coords(lon=[360.0])], "lon")

    def analysis(runs):
        sets = [fe.FieldObs(runs[0], 0.5), fe.PointObs([[10, 350]], [1.0], 0.3)]
        if getattr(method, "update", "") == "sqrt":
            sets.pop()
        return fe.analyze(runs[1:].chunk(lon=4) if lazy else runs[1:], sets, method, rng=0)

    found, expected = analysis(twice), analysis(once)
    assert found.diagnostics.observations[0].dropped == {"repeat": 5}
    assert_allclose(found.ensemble[..., :-1], expected.ensemble, atol=1e-7)
    assert_allclose(found.ensemble[..., -1], found.ensemble[..., 0], atol=1e-12)
