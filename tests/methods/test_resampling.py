"""Resampling against its two steps, written out on the plain LETKF's analysis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastenkf as fe


def resampled(forecast, analysis, h, y, cov, background, scale):
    mean, deviations = analysis.mean(axis=0), forecast - forecast.mean(axis=0)
    d = y - h @ mean
    if background is None:
        member, step = np.argmin(abs(deviations @ h.T @ d)), np.linalg.pinv(h) @ d
    else:
        member = np.argmin(np.linalg.norm(deviations, axis=1))
        step = background @ h.T @ np.linalg.solve(h @ background @ h.T + cov, d)
    members = analysis.copy()
    members[member] = mean + scale * step
    return members - members.mean(axis=0) + mean


def settings_for(given, sample, as_state=lambda states: states):
    """The arguments of `Resampling`, and the background that they stand for."""
    background = np.cov(sample.T)
    return {
        "covariance": ({"covariance": background}, background),
        "sample": ({"sample": as_state(sample)}, background),
        "nothing": ({"criterion": "orthogonal"}, None),
    }[given]


@pytest.mark.parametrize("given", ["covariance", "sample", "nothing"])
@pytest.mark.parametrize("kind", ["fields", "matrix"])
@pytest.mark.parametrize("states", [5, 200])
def test_one_member_is_replaced_and_the_mean_is_kept(rng, given, kind, states):
    def as_state(rows):
        return {"a": rows[:, :10], "b": rows[:, 10:].reshape(-1, 2, 10)}

    x, y = rng.normal(size=(6, 30)), rng.normal(size=20)
    if kind == "fields":
        h, cov = np.tile(np.eye(30)[20:], (2, 1)), np.diag(np.repeat([0.25, 4], 10))
        sets = [fe.FieldObs(y[:10], 0.5, variable="b", level=1)]
        sets += [fe.FieldObs(y[10:], 2.0, variable="b", level=1)]
    else:
        h, cov = rng.normal(size=(20, 30)), np.eye(20) + 0.2
        sets = [fe.OperatorObs(h, y, cov=cov, coords=np.arange(20) / 2)]
    settings, background = settings_for(given, rng.normal(9, 2, (states, 30)), as_state)

    def run(resampling):
        method = fe.LETKF(4, resampling=resampling)
        result = fe.analyze(as_state(x), sets, method, grid=fe.Grid(10)).ensemble
        return np.hstack([result["a"], result["b"].reshape(6, -1)])

    expected = resampled(x, run(None), h, y, cov, background, 0.5)
    assert_allclose(run(fe.Resampling(scale=0.5, **settings)), expected, rtol=0, atol=1e-10)


def test_a_large_sparse_operator_gets_its_least_norm_solution(rng):
    x, y = rng.normal(size=(5, 1200)), rng.normal(size=300)
    h = sparse.diags([1.0, 0.5, 0.3], [0, 1, 4], (1200, 1200), "csr")[::4]
    observations = fe.OperatorObs(h, y, 1.0, coords=np.arange(0, 1200, 4))
    plain, result = (
        fe.analyze(x, observations, fe.LETKF(9, resampling=resampling)).ensemble
        for resampling in (None, fe.Resampling("orthogonal"))
    )
    assert_allclose(result, resampled(x, plain, h.toarray(), y, None, None, 1), rtol=0, atol=1e-9)


@pytest.mark.parametrize("given", ["covariance", "sample", "nothing"])
def test_resampling_in_place_leaves_points_out_of_reach_alone(rng, given):
    x = rng.normal(size=(6, 30))
    method = fe.LETKF(3, resampling=fe.Resampling(**settings_for(given, x + 1)[0]))
    observations, in_place = fe.PointObs([[4.5]], [2.0], 1.0), x.copy()
    fe.analyze(in_place, observations, method, out=in_place)
    assert_array_equal(in_place, fe.analyze(x, observations, method).ensemble)
    assert_array_equal(np.flatnonzero((in_place != x).any(axis=0)), range(2, 8))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs one of"),
        ({"covariance": np.eye(4), "sample": np.eye(4)}, "needs one of"),
        ({"criterion": "orthogonal", "covariance": np.eye(4)}, "neither"),
        ({"criterion": "smallest"}, "criterion"),
        ({"criterion": "orthogonal", "scale": 0}, "scale"),
        ({"covariance": np.ones(4)}, "square"),
        ({"covariance": np.tri(4)}, "symmetric"),
        ({"covariance": np.full((4, 4), np.nan)}, "finite"),
        ({"covariance": np.eye(3)}, "4 values"),
        ({"covariance": -9 * np.eye(4)}, "semi-definite"),
        ({"sample": np.ones((1, 4))}, "at least 2"),
    ],
)
def test_a_bad_background_is_refused_before_anything_is_written(rng, settings, message):
    x, observations = rng.normal(size=(5, 4)), fe.FieldObs(np.ones(4), 1.0)
    before = x.copy()
    with pytest.raises(fe.InputError, match=message):
        fe.analyze(x, observations, fe.LETKF(2, resampling=fe.Resampling(**settings)), out=x)
    assert_array_equal(x, before)


def test_resampling_refuses_an_operator_without_a_matrix(rng):
    observations = fe.OperatorObs(np.square, np.ones(4), 1.0, coords=np.arange(4))
    method = fe.LETKF(2, resampling=fe.Resampling("orthogonal"))
    with pytest.raises(fe.InputError, match="linear operator"):
        fe.analyze(rng.normal(size=(5, 4)), observations, method)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: fe.LETKF(3, resampling=fe.Resampling(sample=x)),
        lambda x: fe.PiEnKF(radius=3, errors=x),
    ],
    ids=["sample", "errors"],
)
def test_a_methods_own_states_may_be_the_ensemble_that_is_overwritten(rng, make):
    x, observations = rng.normal(size=(6, 9)), fe.FieldObs(np.ones(9), 1.0)
    apart = fe.analyze(x, observations, make(x))
    together = fe.analyze(x, observations, make(x), out=x)
    assert_array_equal(together.ensemble, apart.ensemble)
    assert_array_equal(together.errors, apart.errors)


def test_resampling_refuses_grids_with_different_coordinates(rng):
    state = {"a": rng.normal(size=(5, 4)), "b": rng.normal(size=(5, 2, 2))}
    grids = {"a": fe.Grid(4), "b": fe.Grid.latlon([0, 1], [0, 1])}
    method = fe.LETKF(2, resampling=fe.Resampling("orthogonal"))
    with pytest.raises(fe.InputError, match="different coordinates"):
        fe.analyze(state, fe.FieldObs(np.ones(4), 1.0, variable="a"), method, grid=grids)
