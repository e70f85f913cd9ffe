"""`failed="skip"` is the analysis of the survivors, and draws from it for the others."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe

KEPT, FAILED = [1, 2, 4, 5, 6, 7], [0, 3]
METHODS = [fe.ETKF(), fe.LETKF(4), fe.EnKF(4), fe.PiEnKF(), fe.SpectralEnKF(), fe.MorphingEnKF()]


@pytest.fixture
def members():
    members = 5 + fe.random_field((16, 16), 8, rng=0)
    members[:, 0, :3] = np.nan  # land
    members[0], members[3, 5, 5] = np.nan, np.inf
    return members


SEEN = fe.FieldObs(5 + fe.random_field((16, 16), 1, rng=1)[0], 0.5)


@pytest.mark.parametrize("method", METHODS, ids=lambda one: type(one).__name__)
def test_the_survivors_get_the_analysis_that_they_would_get_alone(members, method):
    options = {"inflation": [1.1, fe.RTPP(0.3)], "rng": 3, "log": ["state"], "bounds": (4, 6)}
    before = members.copy()
    result = fe.analyze(members, SEEN, method, failed="skip", **options)
    alone = fe.analyze(members[KEPT], SEEN, method, **options)
    assert_array_equal(result.ensemble[KEPT], alone.ensemble)
    assert_array_equal(members, before)
    assert result.diagnostics.failed == (0, 3)
    assert result.diagnostics.spread_after == alone.diagnostics.spread_after
    drawn = result.ensemble[FAILED]
    assert_array_equal(np.isnan(drawn), np.isnan(alone.ensemble[:2]))
    assert 4 <= np.nanmin(drawn) < np.nanmax(drawn) <= 6


def test_the_draws_have_the_mean_and_covariance_of_the_analysis(rng):
    members = np.full((2005, 2), np.nan)
    members[:5] = rng.normal(size=(5, 2)) @ [[1, 0.8], [0, 0.5]] + 10
    seen = fe.FieldObs([10.5, np.nan], 1.0)
    analysis = fe.analyze(members, seen, fe.ETKF(), failed="skip", rng=0).ensemble
    assert_allclose(analysis[5:].mean(axis=0), analysis[:5].mean(axis=0), atol=0.06)
    assert_allclose(np.cov(analysis[5:].T), np.cov(analysis[:5].T), rtol=0.15)


def test_dask_masks_and_out_give_the_same(members):
    def run(ensemble, **options):
        return fe.analyze(ensemble, SEEN, fe.LETKF(4), failed="skip", rng=0, **options)

    expected = run(members).ensemble
    lazy = run(da.from_array(members, (3, 8, 16)))
    assert lazy.diagnostics.failed == (0, 3)
    assert_allclose(lazy.ensemble.compute(), expected, rtol=1e-12)
    masked = run(np.ma.masked_invalid(members)).ensemble
    assert_array_equal(masked.mask, np.isnan(expected))
    assert_array_equal(masked.filled(np.nan), expected)
    run(members, out=members, inflation=fe.RTPP(0.0))
    assert_array_equal(members, expected)


def test_a_member_that_failed_in_one_variable_is_replaced_in_all(rng):
    state = xr.Dataset({
        "a": (("member", "x"), rng.normal(size=(6, 9))), "k": ("member", rng.normal(size=6)),
    }, {"member": np.arange(6), "x": np.arange(9.0)})  # fmt: skip
    state["b"] = 2 * state.a
    state.k[4] = state.b[2, 3] = np.nan
    predicted = state.b.values[:, [3]]
    seen = fe.PredictedObs(predicted, [1.0], 1.0)
    result = fe.analyze(state, seen, fe.ETKF(), parameters=["k"], failed="skip", rng=0)
    assert result.diagnostics.failed == (2, 4)
    assert_allclose(result.ensemble.b, 2 * result.ensemble.a)
    assert np.isfinite(result.ensemble.k).all()


def test_levels_and_errors_of_each_member_follow_the_survivors(rng):
    members, errors = rng.normal(size=(2, 8, 3, 5))
    heights = np.arange(3.0)[:, None] + rng.uniform(0, 0.3, members.shape)
    members[FAILED] = errors[FAILED] = heights[FAILED] = np.nan
    seen = fe.PointObs([2.5], [1.0], 0.5, level=1.0, level_units="m")

    def run(rows):
        levels, method = (
            fe.Levels(heights[rows], "m", positive="up"),
            fe.PiEnKF(errors=errors[rows]),
        )
        return fe.analyze(
            members[rows], seen, method, grid=fe.Grid(5), levels=levels, failed="skip"
        )

    result, alone = run(slice(None)), run(KEPT)
    assert_array_equal(result.ensemble[KEPT], alone.ensemble)
    assert_array_equal(result.errors[KEPT], alone.errors)
    assert np.isfinite(result.errors).all()


def test_fewer_than_two_survivors_and_other_choices_are_refused(members):
    with pytest.raises(fe.InputError, match="2 of the 3 members"):
        fe.analyze(members[[0, 1, 3]], SEEN, fe.ETKF(), failed="skip")
    with pytest.raises(fe.InputError, match="failed must be one of"):
        fe.analyze(members, SEEN, fe.ETKF(), failed="ignore")
    with pytest.raises(fe.InputError, match="member 0"):
        fe.analyze(members, SEEN, fe.ETKF())
