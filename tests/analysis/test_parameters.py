"""Variables without a place."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe

GRID = fe.Grid(12, periodic=True)
VALUES = np.where(np.arange(12) % 3, np.nan, 1.0)
SEEN = fe.FieldObs(VALUES, 0.7, variable="x")


@pytest.fixture
def state(rng):
    k = rng.normal(size=(8, 2))
    return {"k": k, "x": k[:, :1] + rng.normal(size=(8, 12))}


def kalman_mean(state, weights=1.0):
    seen = state["x"][:, ::3]
    cov = np.cov(state["k"].T, seen.T)
    gain = cov[:2, 2:] @ np.linalg.inv(cov[2:, 2:] + 0.49 * np.eye(4) / weights)
    return state["k"].mean(axis=0) + gain @ (1 - seen.mean(axis=0))


@pytest.mark.parametrize(
    "method",
    [fe.ETKF(), fe.EnKF(), fe.DEnKF(), fe.LETKF(99, taper="box"), fe.SpectralEnKF()],
    ids=lambda one: type(one).__name__,
)
def test_a_few_observations_give_parameters_the_kalman_mean(state, method):
    result = fe.analyze(state, SEEN, method, grid=GRID, parameters=["k"], rng=0)
    assert list(result.ensemble) == ["k", "x"]
    assert_allclose(result.ensemble["k"].mean(axis=0), kalman_mean(state), rtol=1e-10)
    alone = fe.analyze({"x": state["x"]}, SEEN, method, grid=GRID, rng=0)
    assert_array_equal(result.ensemble["x"], alone.ensemble["x"])
    assert result.diagnostics.spread_after["k"] < result.diagnostics.spread_before["k"]


def test_a_dataset_keeps_their_axes_type_and_attributes(state):
    expected = fe.analyze(state, SEEN, fe.LETKF(5), grid=GRID, parameters=["k"]).ensemble["k"]
    given = xr.Dataset({
        "x": (("member", "i"), state["x"]), "k": (("kind", "member"), state["k"].T, {"units": "1"}),
        "one": ("member", state["k"][:, 0].astype("f4")),
    })  # fmt: skip
    options = {"grid": GRID, "parameters": ["k", "one"]}
    for ensemble in (given, given.chunk()):
        result = fe.analyze(ensemble, SEEN, fe.LETKF(5), **options).ensemble
        assert_allclose(result.k.T, expected, rtol=1e-12)
        assert_allclose(result.one, expected[:, 0], atol=1e-6)
        assert (result.k.attrs, result.one.dtype) == ({"units": "1"}, "f4")
    assert isinstance(result.x.data, da.Array)
    assert fe.analyze(given, SEEN, fe.LETKF(5), out=given, **options).ensemble is given
    assert_allclose(given.k.T, expected, rtol=1e-12)


def test_a_dataset_variable_without_a_place_does_not_pass_in_silence(state):
    given = xr.Dataset({"x": (("member", "i"), state["x"]), "k": ("member", state["k"][:, 0])})
    with pytest.warns(UserWarning, match="'k'.*parameters"):
        fe.analyze(given, SEEN, fe.ETKF())


def test_inflation_and_bounds_reach_them_only_by_name(state):
    def run(**options):
        return fe.analyze(state, [], fe.ETKF(), parameters=["k"], **options).ensemble["k"]

    assert_array_equal(run(inflation=2.0, bounds=(0, 1)), state["k"])
    assert_allclose(run(inflation={"k": 2.0}).std(axis=0), 2 * state["k"].std(axis=0))
    assert run(bounds={"k": (0, None)}).min() == 0


def test_a_logarithm_keeps_a_parameter_positive(state):
    def run(k, **options):
        low = fe.FieldObs(-9 * VALUES, 0.1, variable="x")
        result = fe.analyze(state | {"k": k}, low, fe.ETKF(), parameters=["k"], **options)
        return result.ensemble["k"]

    assert_allclose(run(np.exp(state["k"]), log=["k"]), np.exp(run(state["k"])))


def test_an_operator_sees_the_parameters(state):
    seen = fe.OperatorObs(lambda members: members["k"][:, 0], [2.0], 1e-4)
    result = fe.analyze(state, seen, fe.ETKF(), parameters=["k"])
    assert_allclose(result.ensemble["k"][:, 0], 2.0, atol=1e-3)
    assert result.diagnostics.observations[0].rms_after < 1e-6


def test_what_is_no_parameter_is_refused(state):
    labelled = xr.Dataset(dict.fromkeys("xy", (("member", "i"), state["x"])))
    for ensemble, names, message in [
        (state, ["q"], "names 'q'"),
        (state["x"], ["x"], "names 'x'"),
        (state, ["k", "x"], "every variable"),
        (state | {"k": state["k"][:5]}, ["k"], r"shape \(5, 2\), but there are 8"),
        (labelled, ["y"], "no dimension of the grid"),
    ]:
        with pytest.raises(fe.InputError, match=message) as caught:
            fe.analyze(ensemble, SEEN, fe.ETKF(), parameters=names)
        assert caught.value.argument == "parameters"
