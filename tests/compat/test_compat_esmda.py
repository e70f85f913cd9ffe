import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastenkf import InputError
from fastenkf.compat.esmda import ESMDA


@pytest.fixture(scope="module")
def peer():
    return pytest.importorskip("iterative_ensemble_smoother", minversion="1.2").ESMDA


def problem(rng, count=30, members=12, parameters=50, correlated=False):
    X = rng.normal(3, 2, (parameters, members))
    G = rng.normal(size=(count, parameters)) / 5
    root = rng.normal(size=(count, count))
    covariance = root @ root.T + np.eye(count) if correlated else rng.uniform(0.2, 3, count)
    return X, G, covariance, rng.normal(size=count)


def prepared(rng, **sizes):
    X, G, covariance, observations = problem(rng, **sizes)
    smoother = ESMDA(covariance, observations, alpha=2, seed=1)
    smoother.prepare_assimilation(Y=G @ X)
    return smoother, X


@pytest.mark.parametrize("truncation", [1.0, 0.99, 0.6])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(("count", "members"), [(30, 12), (1, 12), (4, 25), (12, 12), (9, 2)])
def test_all_steps_equal_the_peers(peer, rng, count, members, correlated, truncation):
    X, G, covariance, observations = problem(rng, count, members, correlated=correlated)
    draws = rng.normal(size=(3, count, members))

    def run(kind, X):
        smoother = kind(covariance, observations, alpha=np.array([4.0, 2.0, 1.0]))
        for step in range(smoother.num_assimilations()):
            smoother.prepare_assimilation(
                Y=np.tanh(G @ X / 4), truncation=truncation, observation_perturbations=draws[step]
            )
            X = smoother.assimilate_batch(X=X)
        return X

    assert_allclose(run(ESMDA, X), run(peer, X), rtol=0, atol=1e-9)


def test_a_seed_gives_the_peers_draws_for_uncorrelated_errors(peer, rng):
    X, G, covariance, observations = problem(rng)
    results = []
    for kind in (ESMDA, peer):
        smoother = kind(covariance, observations, seed=7)
        smoother.prepare_assimilation(Y=G @ X)
        perturbed = smoother.perturb_observations(ensemble_size=12, alpha=3.0)
        results.append(np.vstack([smoother.assimilate_batch(X=X), perturbed]))
    assert_allclose(*results, rtol=0, atol=1e-9)


@pytest.mark.parametrize("count", [3, 30])
def test_missing_parameters_are_treated_as_by_the_peer(peer, rng, count):
    X, G, covariance, observations = problem(rng, count)
    missing = rng.random(X.shape) < 0.3
    ours, theirs = ESMDA(covariance, observations, seed=0), peer(covariance, observations, seed=0)
    for smoother in (ours, theirs):
        smoother.prepare_assimilation(Y=G @ X)
    expected = theirs.assimilate_batch(X=X, missing=missing)
    assert_allclose(ours.assimilate_batch(X=X, missing=missing), expected, rtol=0, atol=1e-9)
    with_nan = ours.assimilate_batch(X=np.where(missing, np.nan, X), missing=missing)
    assert_allclose(with_nan, np.where(missing, np.nan, expected), rtol=0, atol=1e-9)


def test_correlated_errors_lead_to_the_exact_posterior(rng):
    covariance, observations = np.array([[1.0, 1.8], [1.8, 4.0]]), np.array([1.0, -1.0])
    smoother = ESMDA(covariance, observations, alpha=4, seed=1)
    X = rng.standard_normal((2, 4000))
    for _ in range(4):
        smoother.prepare_assimilation(Y=X, truncation=1.0)
        X = smoother.assimilate_batch(X=X)
    gain = np.linalg.inv(np.eye(2) + covariance)
    assert_allclose(X.mean(axis=1), gain @ observations, atol=0.05)
    assert_allclose(np.cov(X), np.eye(2) - gain, atol=0.04)
    draws = smoother.perturb_observations(ensemble_size=50_000, alpha=2.0)
    assert_allclose(np.cov(draws), 2 * covariance, rtol=0.03)


@pytest.mark.parametrize("count", [2, 30])
def test_batches_layouts_and_threads_change_nothing(rng, count, monkeypatch):
    smoother, _ = prepared(rng, count=count)
    X = rng.normal(size=(100_000, 12))
    monkeypatch.setenv("FASTENKF_NUM_THREADS", "1")
    expected = smoother.assimilate_batch(X=X)
    monkeypatch.setenv("FASTENKF_NUM_THREADS", "2")
    assert_array_equal(smoother.assimilate_batch(X=X), expected)
    part = X[:70]
    for same in (np.asfortranarray(part), part.astype(">f8"), part.tolist(), X[:70:-1][:0]):
        found = smoother.assimilate_batch(X=same)
        assert_allclose(found, expected[: len(same)], rtol=0, atol=1e-13)


def test_inputs_change_only_with_overwrite(rng):
    X, G, covariance, observations = problem(rng)
    Y, draws = G @ X, rng.normal(size=(30, 12))
    for array in (X, Y, draws, covariance, observations):
        array.flags.writeable = False
    smoother = ESMDA(covariance, observations)
    smoother.prepare_assimilation(Y=Y, observation_perturbations=draws)
    expected = smoother.assimilate_batch(X=X, overwrite=True)
    own = X.copy()
    smoother.assimilate_batch(X=own)
    assert_array_equal(own, X)
    assert smoother.assimilate_batch(X=own, overwrite=True) is own
    assert_array_equal(own, expected)


def test_overwriting_needs_little_memory(rng):
    smoother, _ = prepared(rng, members=40)
    X = rng.normal(size=(50_000, 40))
    tracemalloc.start()
    smoother.assimilate_batch(X=X, overwrite=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * X.nbytes


@pytest.mark.parametrize("count", [2, 30])
def test_float32_keeps_its_precision_under_a_large_mean(rng, count):
    smoother, X = prepared(rng, count=count)
    single = (X + 1e5).astype(np.float32)
    found = smoother.assimilate_batch(X=single)
    assert found.dtype == np.float32
    exact = smoother.assimilate_batch(X=single.astype(float))
    assert_allclose(found, exact, rtol=0, atol=0.51 * np.spacing(np.float32(1e5)))


@pytest.mark.parametrize("count", [2, 30])
def test_constant_and_absent_rows_stay_and_a_stray_nan_is_refused(rng, count):
    smoother, X = prepared(rng, count=count)
    X[3], X[4] = 5.0, np.nan
    found = smoother.assimilate_batch(X=X)
    assert_array_equal(found[3:5], X[3:5])
    assert np.isfinite(np.delete(found, 4, axis=0)).all()
    for member, bad in [(0, np.nan), (11, np.nan), (5, np.inf)]:
        spoilt = X.copy()
        spoilt[9, member] = bad
        with pytest.raises(InputError, match="row 9"):
            smoother.assimilate_batch(X=spoilt)


def test_responses_without_spread_change_nothing(rng):
    smoother, X = ESMDA([1.0, 1.0], [0.0, 1.0]), rng.normal(size=(3, 6))
    smoother.prepare_assimilation(Y=np.ones((2, 6)))
    assert_array_equal(smoother.assimilate_batch(X=X), X)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1.0, 0.0], [0, 0]), "covariance must be positive"),
        (([1.0], [0, 0]), r"covariance has shape \(1,\)"),
        ((1.0, [0, 0]), r"covariance has shape \(\)"),
        ((np.ones((2, 2)), [0, 0]), "singular"),
        (([[1, 0.5], [0, 1]], [0, 0]), "not symmetric"),
        (([1, 1], [0, np.nan]), "observations is not finite"),
        (([], []), "observations is empty"),
        (([1, 1], [0, 0], 0), "alpha"),
        (([1, 1], [0, 0], 2.5), "alpha"),
        (([1, 1], [0, 0], [1, -1]), "alpha"),
    ],
)
def test_bad_settings_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        ESMDA(*arguments)


def test_bad_calls_are_named_and_use_up_no_step():
    smoother, Y = ESMDA([1.0], [0.0], alpha=1), np.array([[0.0, 1.0, 2.0]])
    with pytest.raises(InputError, match="call prepare_assimilation"):
        smoother.assimilate_batch(X=Y)
    for settings, cause in [
        ({"Y": Y.T}, "Y has shape"),
        ({"Y": Y[:, :1]}, "at least 2 members"),
        ({"Y": Y * np.nan}, "Y is not finite"),
        ({"Y": Y * 1e200}, "overflows"),
        ({"Y": Y, "truncation": 0}, "truncation"),
        ({"Y": Y, "observation_perturbations": Y.T}, "observation_perturbations has shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            smoother.prepare_assimilation(**settings)
    smoother.prepare_assimilation(Y=Y)
    for settings, cause in [
        ({"X": Y.T}, "X has shape"),
        ({"X": Y, "missing": Y}, "booleans"),
        ({"X": Y, "missing": Y > 0}, "fewer than 2 members"),
    ]:
        with pytest.raises(InputError, match=cause):
            smoother.assimilate_batch(**settings)
    with pytest.raises(InputError, match="all 1 assimilation steps"):
        smoother.prepare_assimilation(Y=Y)
