import copy
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fastenkf import InputError
from fastenkf.compat import esmda

ADAPTIVE = ["AdaptiveESMDA", "TaperedAdaptiveESMDA"]


@pytest.fixture(scope="module")
def peers():
    package = pytest.importorskip("iterative_ensemble_smoother", minversion="1.2")
    return vars(package) | vars(package.esmda_adaptive)


class Case:
    """A smooth field, and responses to short stretches of it."""

    def __init__(self, rng, count=30, members=25, size=60, errors="variances", dtype=float):
        self.X = np.cumsum(rng.normal(size=(size, members)), axis=0) / 3 + 5
        self.X += rng.normal(size=self.X.shape)
        self.Y = np.sin(self.X[rng.integers(size, size=count)] / 3) * 3
        self.Y += 0.1 * rng.normal(size=self.Y.shape)
        variances, root = rng.uniform(0.2, 3, count), rng.normal(size=(count, count))
        self.covariance = {
            "variances": variances,
            "sharp": 1e-9 * variances,
            "diagonal": np.diag(variances),
            "correlated": root @ root.T / count + np.eye(count),
        }[errors]
        self.observations, self.draws = rng.normal(size=count), rng.normal(size=self.Y.shape)
        vars(self).update({name: one.astype(dtype) for name, one in vars(self).items()})

    def prepared(self, kind, truncation=0.99):
        smoother = kind(self.covariance, self.observations, alpha=2)
        smoother.prepare_assimilation(
            Y=self.Y, truncation=truncation, observation_perturbations=self.draws
        )
        return smoother

    def assert_as_peer(self, peers, name, truncation=0.99, atol=1e-9, **options):
        serial = {"n_jobs": 1} if name in ADAPTIVE else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the peer's, of clipped correlations
            theirs = self.prepared(peers[name], truncation)
            expected = theirs.assimilate_batch(X=self.X, **options, **serial)
        self.X.flags.writeable = False
        ours = self.prepared(getattr(esmda, name), truncation)
        found = ours.assimilate_batch(X=self.X, **options)
        assert found.dtype == self.X.dtype
        assert np.abs(expected - self.X).max() > 0.01
        assert_allclose(found, expected, rtol=0, atol=atol)


def textbook(case, weights):
    """Each parameter's Kalman update, with the inverse variances times its row of `weights`."""
    A, D = (one - one.mean(axis=1, keepdims=True) for one in (case.X, case.Y))
    misfits = case.observations[:, None] + 2**0.5 * case.draws - case.Y
    analysis = case.X.copy()
    for row, a, own in zip(analysis, A, weights, strict=True):
        kept = own > 0
        errors = 2 * (len(a) - 1) * np.diag(case.covariance[kept] / own[kept])
        row += np.linalg.solve(D[kept] @ D[kept].T + errors, D[kept] @ a) @ misfits[kept]
    return analysis


@pytest.mark.kernel
@pytest.mark.parametrize(("count", "members"), [(1, 2), (7, 3), (9, 30), (150, 13), (101, 70)])
def test_the_kernels_give_the_kalman_update(rng, simd, count, members):
    case = Case(rng, count, members, size=53)
    masks = rng.random((53, count)) < np.linspace(0, 1.1, 53)[:, None]
    masks[40:47] = masks[20]
    adaptive = case.prepared(esmda.AdaptiveESMDA, 1.0)
    found = adaptive.assimilate_batch(X=case.X, correlation_callback=lambda *_: masks)
    assert_allclose(found, textbook(case, 1.0 * masks), rtol=0, atol=1e-10)

    factors = np.where(masks, rng.uniform(0.5, 3, masks.shape), 4.0)
    factors[::3][~masks[::3]] = np.inf
    tapered = case.prepared(esmda.TaperedAdaptiveESMDA, 1.0)
    found = tapered.assimilate_batch(X=case.X, correlation_callback=lambda *_: factors)
    assert_allclose(found, textbook(case, factors**-2), rtol=0, atol=1e-10)

    taper = masks * rng.random(masks.shape) * (np.arange(count) % 5 < 3)
    A, D = (one - one.mean(axis=1, keepdims=True) for one in (case.X, case.Y))
    gain = A @ D.T @ np.linalg.inv(D @ D.T + 2 * (members - 1) * np.diag(case.covariance))
    localized = case.prepared(esmda.LocalizedESMDA, 1.0)
    expected = case.X + (taper * gain) @ localized.D_obs_minus_D
    for dtype, atol in [(np.float64, 1e-10), (np.float32, 1e-4)]:
        X = case.X.astype(dtype)
        found = localized.assimilate_batch(X=X, localization_callback=lambda K: K * taper)
        assert_allclose(found, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("truncation", [1.0, 0.99, 0.6])
@pytest.mark.parametrize("errors", ["variances", "diagonal", "correlated", "sharp"])
@pytest.mark.parametrize(("count", "members"), [(6, 40), (90, 25)])
def test_the_adaptive_smoothers_equal_the_peers(
    peers, rng, name, count, members, errors, truncation
):
    Case(rng, count, members, errors=errors).assert_as_peer(peers, name, truncation)


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("errors", ["variances", "correlated"])
def test_gaps_and_the_correlations_that_they_clip_are_the_peers(peers, rng, name, errors):
    case = Case(rng, errors=errors)
    missing = rng.random(case.X.shape) < 0.2
    case.X[0] = case.Y[0]
    missing[0] = np.abs(case.Y[0] - case.Y[0].mean()) < 0.5 * case.Y[0].std()
    with pytest.warns(UserWarning, match="clipped"):
        case.prepared(peers[name]).assimilate_batch(X=case.X[:1], missing=missing[:1], n_jobs=1)
    case.assert_as_peer(peers, name, missing=missing)


def soften(correlations, members):
    correlations[::2] *= 0.5
    return np.abs(correlations) > 0.2


@pytest.mark.parametrize("callback", [soften, lambda c, _: np.abs(c) > 0.1, lambda c, _: c == c])
def test_a_users_threshold_is_followed(peers, rng, callback):
    Case(rng, size=200).assert_as_peer(peers, "AdaptiveESMDA", correlation_callback=callback)


def test_repeated_responses_and_many_members_are_the_peers(peers, rng):
    case = Case(rng, 12, 40)
    case.Y[6:] = case.Y[:6]
    for name in ADAPTIVE:
        case.assert_as_peer(peers, name, 1.0)
    Case(rng, 310, 305, size=2).assert_as_peer(peers, "TaperedAdaptiveESMDA")


def in_place(K, taper):
    K *= taper
    return K


def by_row(K, taper):
    for k, row in enumerate(K):
        row *= taper[k]
    K[0] = 0
    return K


def through_a_buffer(K, taper):
    buffer = taper.copy()
    K *= buffer
    buffer[:] = taper[::-1]
    K *= buffer
    return K


def insisting(K, taper):
    assert isinstance(K, np.ndarray)
    return K * taper


def keeping_a_copy(K, taper):
    K[0] = 1
    before = copy.copy(K)
    K *= taper
    return K + before


@pytest.mark.parametrize("errors", ["variances", "correlated"])
@pytest.mark.parametrize(
    "use",
    [
        *(in_place, by_row, through_a_buffer, insisting, keeping_a_copy, np.multiply),
        lambda K, taper: K,
        lambda K, taper: 0.5 * K,
        lambda K, taper: taper[0] * K,
        lambda K, taper: K * (taper > 0.5),
        lambda K, taper: K * taper * taper + K,
        lambda K, taper: K * K,
        lambda K, taper: (K.T * taper.T).T,
        lambda K, taper: np.multiply(taper, taper, out=K),
        lambda K, taper: np.where(np.abs(K) > 0.5 * K.max(), K, 0),
        lambda K, taper: sparse.csr_matrix(taper).multiply(K),
    ],
)
def test_whatever_a_callback_does_with_the_gain_gives_the_peers_result(peers, rng, use, errors):
    case = Case(rng, errors=errors)
    taper, missing = np.maximum(rng.normal(size=(60, 30)), 0), rng.random(case.X.shape) < 0.1
    case.assert_as_peer(
        peers, "LocalizedESMDA", missing=missing, localization_callback=lambda K: use(K, taper)
    )


def options_of(name, taper):
    return {} if name in ADAPTIVE else {"localization_callback": lambda K: K * taper}


@pytest.mark.parametrize("name", [*ADAPTIVE, "LocalizedESMDA"])
def test_single_precision_is_kept(peers, rng, name):
    options = options_of(name, rng.random((60, 30), np.float32))
    Case(rng, dtype=np.float32).assert_as_peer(peers, name, 1.0, atol=2e-4, **options)


@pytest.mark.parametrize("name", [*ADAPTIVE, "LocalizedESMDA"])
def test_odd_rows_layouts_and_threads_change_nothing(rng, name, monkeypatch):
    case, options = Case(rng, 20, 16), options_of(name, rng.random(20))
    case.Y[3] = 1.0
    smoother, X = case.prepared(getattr(esmda, name)), np.tile(case.X, (150, 1))
    X[3], X[4] = 0.1, np.nan
    monkeypatch.setenv("FASTENKF_NUM_THREADS", "1")
    expected = smoother.assimilate_batch(X=X, **options)
    assert_array_equal(expected[3:5], X[3:5])
    assert np.isfinite(expected[5:]).all()
    assert_allclose(expected[-60:], smoother.assimilate_batch(X=case.X, **options), atol=1e-11)
    monkeypatch.setenv("FASTENKF_NUM_THREADS", "2")
    for order in "CF":
        own = X.copy(order)
        assert smoother.assimilate_batch(X=own, overwrite=True, **options) is own
        assert_array_equal(own, expected)
    assert smoother.assimilate_batch(X=X[:0], **options).shape == (0, 16)
    X[-1, 2] = np.inf
    before = X.copy()
    with pytest.raises(InputError, match="row 8999"):
        smoother.assimilate_batch(X=X, overwrite=True, **options)
    assert_array_equal(X, before)


@pytest.mark.parametrize("name", [*ADAPTIVE, "LocalizedESMDA"])
def test_no_array_of_parameters_by_observations_is_made(rng, name, monkeypatch):
    monkeypatch.setenv("FASTENKF_NUM_THREADS", "1")
    smoother = Case(rng, 200, 20).prepared(getattr(esmda, name))
    X, options = rng.normal(size=(70_000, 20)), options_of(name, rng.random(200))
    tracemalloc.start()
    smoother.assimilate_batch(X=X, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * X.nbytes


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("AdaptiveESMDA", {"correlation_callback": "other"}, "must be a function"),
        ("AdaptiveESMDA", {"correlation_callback": lambda c, n: c}, "booleans"),
        ("AdaptiveESMDA", {"correlation_callback": lambda c, n: c.T > 0}, "has shape"),
        ("AdaptiveESMDA", {"n_jobs": 0}, "n_jobs"),
        ("TaperedAdaptiveESMDA", {"correlation_callback": lambda c, n: 0 * c}, "zero"),
        ("TaperedAdaptiveESMDA", {"correlation_callback": lambda c, n: np.nan * c}, "NaN"),
        ("LocalizedESMDA", {"localization_callback": lambda K: K * np.nan}, "not finite"),
        ("LocalizedESMDA", {"localization_callback": lambda K: K[1:]}, "has shape"),
        ("LocalizedESMDA", {"localization_callback": lambda K: None}, "localization_callback"),
    ],
)
def test_a_bad_callback_is_named_and_changes_nothing(rng, name, options, cause):
    case = Case(rng)
    X = case.X.copy()
    with pytest.raises(InputError, match=cause):
        case.prepared(getattr(esmda, name)).assimilate_batch(X=X, overwrite=True, **options)
    assert_array_equal(X, case.X)
