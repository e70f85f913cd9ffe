"""Directions round the circle, and positive variables as logarithms."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastenkf as fe

METHODS = [fe.ETKF(), fe.LETKF(4), fe.EnKF(), fe.PiEnKF(), fe.SpectralEnKF()]
ENGINES = pytest.mark.parametrize(
    "engine", [xr.Dataset.copy, lambda one: one.chunk(y=2)], ids=["memory", "dask"]
)


def directions(values, units="degree"):
    attrs = {"units": units, "standard_name": "wind_from_direction"}
    return xr.Dataset({"wdir": (("member", "y", "x"), values, attrs)})


def turned(angles):
    return (angles + 180) % 360 - 180


@pytest.mark.parametrize(
    ("members", "seen", "expected"),
    [
        ([355, 0, 5], 10, [1.4645, 5, 8.5355]),
        ([355, 0, 5], 350, [351.4645, 355, 358.5355]),
        ([-5, 0, 5], 350, [-8.5355, -5, -1.4645]),
        ([175, 180, -175], -170, [-178.5355, -175, -171.4645]),
    ],
)
def test_a_direction_takes_the_short_way_and_keeps_its_convention(members, seen, expected):
    forecast = directions(np.multiply.outer(members, np.ones((2, 2))))
    result = fe.analyze(forecast, fe.PointObs([[0.5, 0.5]], [seen], 5.0), fe.ETKF())
    assert_allclose(result.ensemble.wdir[:, 0, 0], expected, atol=1e-4)
    assert result.diagnostics.observations[0].rms_before == pytest.approx(10)
    assert result.diagnostics.observations[0].rms_after == pytest.approx(5)


@ENGINES
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_turning_all_directions_turns_the_analysis(method, engine, rng):
    values, image = 180 + 8 * rng.normal(size=(6, 4, 5)), 180 + 8 * rng.normal(size=(4, 5))
    coords, reports = rng.uniform(0, 3, (7, 2)), 180 + 8 * rng.normal(size=7)

    def analysis(turn):
        seen = [
            fe.FieldObs((image + turn) % 360, 5.0),
            fe.PointObs(coords, (reports + turn) % 360, 5.0),
        ]
        forecast = engine(directions((values + turn) % 360))
        return fe.analyze(forecast, seen, method, inflation=1.1, qc=4, rng=0).ensemble.wdir.values

    across_north = analysis(180)
    assert 0 <= across_north.min() < 5
    assert 355 < across_north.max() < 360
    assert_allclose(turned(across_north - analysis(0) - 180), 0, atol=1e-8)


def test_directions_that_no_observation_reaches_keep_their_bits(rng):
    forecast = directions(rng.uniform(0, 360, (5, 2, 9)).astype("f4"))
    result = fe.analyze(forecast, fe.PointObs([[0, 0]], [3.0], 5.0), fe.LETKF(2)).ensemble
    assert result.isel(x=slice(2, None)).identical(forecast.isel(x=slice(2, None)))
    assert not result.identical(forecast)


def test_a_station_between_directions_either_side_of_north_is_predicted_north():
    forecast = directions(np.array([[[350.0, 20.0]], [[340.0, 10.0]]]))
    predicted = fe.predict(forecast, fe.PointObs([[0, 0.5]], [0.0], 1.0))
    assert_allclose(predicted.ravel(), [5, 355])


def test_morphing_names_a_direction_that_it_cannot_move(rng):
    forecast = directions(rng.uniform(0, 360, (4, 8, 8)))
    with pytest.raises(fe.InputError, match="direction 'wdir'"):
        fe.analyze(forecast, fe.FieldObs(np.zeros((8, 8)), 1.0), fe.MorphingEnKF())


@ENGINES
@pytest.mark.parametrize("method", [*METHODS, fe.MorphingEnKF()], ids=repr)
def test_log_is_the_analysis_of_the_logarithms(method, engine, rng):
    dims = ("member", "y", "x")
    logs = xr.Dataset({name: (dims, rng.normal(size=(6, 6, 7))) for name in "qt"})
    image = np.exp(rng.normal(size=(6, 7)))
    expected = fe.analyze(
        logs, fe.FieldObs(np.log(image), 0.25, variable="q"), method, rng=0
    ).ensemble
    seen = fe.FieldObs(image, np.where(image, 0.25 * image, 0), variable="q")
    result = fe.analyze(engine(logs.assign(q=np.exp(logs.q))), seen, method, log=["q"], rng=0)
    assert_allclose(np.log(result.ensemble.q), expected.q, atol=1e-5)
    assert_allclose(result.ensemble.t, expected.t, atol=1e-5)
    assert_allclose(result.diagnostics.observations[0].forecast, np.exp(logs.q.mean("member")))


def test_operators_read_the_quantity_itself_not_its_logarithm(rng):
    members, matrix = np.exp(rng.normal(size=(8, 5))), rng.random((2, 5))
    given = fe.PredictedObs(members @ matrix.T, [2.0, 3.0], 0.5)
    expected = np.exp(fe.analyze(np.log(members), given, fe.ETKF()).ensemble)
    for operator in (matrix, lambda state: state @ matrix.T):
        seen = fe.OperatorObs(operator, [2.0, 3.0], 0.5)
        result = fe.analyze(members, seen, fe.ETKF(), log=["state"])
        assert_allclose(result.ensemble, expected)
        assert_allclose(result.diagnostics.observations[0].analysis, (expected @ matrix.T).mean(0))


def test_an_observed_zero_lowers_a_log_variable_and_a_dry_point_stays_dry():
    members = np.array([[0.5, 0.0], [1.0, 0.0], [2.0, 0.0]])
    analysis = fe.analyze(members, fe.PointObs([0.0], [0.0], 0.1), fe.ETKF(), log="state").ensemble
    assert (analysis[:, 0] > 0).all()
    assert analysis[:, 0].mean() < 0.9
    assert not analysis[:, 1].any()


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_value_without_a_logarithm_is_named(value):
    members = np.ones((3, 4))
    members[1, 2] = value
    with pytest.raises(fe.InputError, match=r"member 1 at index \(2,\).*no logarithm") as error:
        fe.analyze({"q": members}, fe.FieldObs(np.ones(4), 1.0), fe.ETKF(), log=["q"])
    assert (error.value.variable, error.value.member, error.value.argument) == ("q", 1, "log")
