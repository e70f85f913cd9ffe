# ruff: noqa: NPY002  (filterpy programs seed the global generator)
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastenkf import InputError
from fastenkf.compat.filterpy import EnsembleKalmanFilter

ATTRIBUTES = ("x", "P", "sigmas", "K", "S", "SI", "x_prior", "P_prior", "x_post", "P_post")


@pytest.fixture(autouse=True)
def restored_global_generator():
    state = np.random.get_state()
    yield
    np.random.set_state(state)


@pytest.fixture(scope="module")
def peer():
    return pytest.importorskip("filterpy.kalman").EnsembleKalmanFilter


def tracker(kind, N=8, hx=lambda x: x[:1], fx=lambda x, dt: x + 1):
    np.random.seed(3)
    return kind(x=np.array([0.0, 1.0]), P=100 * np.eye(2), dim_z=1, dt=0.1, N=N, hx=hx, fx=fx)


def assert_same_history(program, peer):
    def history(kind):
        return [{name: np.copy(getattr(f, name)) for name in ATTRIBUTES} for f in program(kind)]

    for ours, theirs in zip(history(EnsembleKalmanFilter), history(peer), strict=True):
        for name in ATTRIBUTES:
            assert ours[name].shape == theirs[name].shape
            assert_allclose(ours[name], theirs[name], rtol=1e-9, atol=1e-10, err_msg=name)


def test_a_tracking_program_gives_filterpys_numbers(peer):
    from filterpy.common import Q_discrete_white_noise

    def program(kind):
        f = tracker(kind, fx=lambda x, dt: np.array([[1, dt], [0, 1]]) @ x)
        yield f
        f.R *= 9
        f.Q = Q_discrete_white_noise(2, 0.1, 0.01)
        for step in range(12):
            f.predict()
            yield f
            z = None if step == 4 else [step + np.random.randn()]
            f.update(z, R=2.5 if step == 6 else None)
            yield f
            if step == 7:
                f.Q[1, 1] *= 3
                f.P *= 2
                f.update(np.array([7.0]))
                yield f
        f.initialize(np.array([1.0, 2.0]), np.diag([1.0, 4.0]))
        yield f

    assert_same_history(program, peer)


@pytest.mark.parametrize("members", [4, 30])
@pytest.mark.parametrize("correlated", [False, True])
def test_a_nonlinear_program_gives_filterpys_numbers(peer, rng, members, correlated):
    root = rng.normal(size=(6, 6))

    def advance_in_place(x, dt):
        x += dt * np.sin(np.roll(x, 1))
        return x

    def program(kind):
        np.random.seed(5)
        f = kind(np.arange(9), np.eye(9), 6, 0.2, members, lambda x: x[:6] ** 2, advance_in_place)
        f.R = root @ root.T + np.eye(6) if correlated else np.diag([1.0, 3, 2, 2, 5, 1])
        for _ in range(5):
            f.predict()
            f.update(np.arange(6.0) ** 2)
            yield f

    assert_same_history(program, peer)


def test_a_singular_problem_is_served_by_the_users_inverse(peer):
    def program(kind):
        f = tracker(kind, hx=lambda x: [1.0])
        f.inv, f.R = np.linalg.pinv, np.zeros((1, 1))
        f.update([2.0])
        yield f

    assert_same_history(program, peer)


def test_filterpys_saver_records_it(peer):
    from filterpy.common import Saver

    f = tracker(EnsembleKalmanFilter)
    saver, means = Saver(f), []
    for step in range(3):
        f.predict()
        f.update([step])
        saver.save()
        means.append(f.x)
    assert_array_equal(saver.x, means)
    assert {name for name in vars(tracker(peer)) if name[0] != "_"} <= set(saver.keys)
    assert "sigmas = " in repr(f)


def test_predict_without_noise_gives_the_members_mean():
    f = tracker(EnsembleKalmanFilter)
    f.Q, before = np.zeros((2, 2)), f.sigmas.copy()
    f.predict()
    assert_array_equal(f.sigmas, before + 1)
    assert_array_equal(f.x, f.sigmas.mean(axis=0))
    assert_array_equal(f.x_prior, f.x)


def test_an_indefinite_covariance_is_warned_of():
    f = tracker(EnsembleKalmanFilter)
    f.Q = -np.eye(2)
    with pytest.warns(RuntimeWarning, match="Q is not"):
        f.predict()


@pytest.mark.parametrize(
    ("settings", "call", "cause"),
    [
        ({}, lambda f: f.update([np.nan]), "z is not finite"),
        ({}, lambda f: f.update([1, 2]), "R has shape"),
        ({}, lambda f: f.initialize(np.zeros((2, 1)), np.eye(2)), "x has shape"),
        ({"hx": lambda x: x}, lambda f: f.update([1]), "hx must give 1"),
        ({"fx": lambda x, dt: x * np.nan}, lambda f: f.predict(), "fx is not finite"),
    ],
)
def test_bad_input_is_named_and_leaves_the_members(settings, call, cause):
    f = tracker(EnsembleKalmanFilter, **settings)
    before = f.sigmas.copy()
    with pytest.raises(InputError, match=cause):
        call(f)
    assert_array_equal(f.sigmas, before)


def test_one_member_is_refused():
    with pytest.raises(InputError, match="N must be"):
        tracker(EnsembleKalmanFilter, N=1)
