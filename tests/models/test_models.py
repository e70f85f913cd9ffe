import numpy as np
import plain_models as plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe
from fastenkf.models import Burgers, InstabilityError, Lorenz96, ShallowWater, base

each_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])
each_model = pytest.mark.parametrize(
    "model", [Lorenz96(41), ShallowWater((9, 14), dt=20.0), Burgers(37)], ids=repr
)


def some_states(model, *leading, seed=0):
    rng = np.random.default_rng(seed)
    if isinstance(model, ShallowWater):
        noise = rng.normal(size=(*leading, 3, *model.shape))
        return noise * np.reshape([300, 5e4, 5e4], (3, 1, 1)) + np.reshape([1e4, 0, 0], (3, 1, 1))
    return 2 + 3 * rng.normal(size=(*leading, model.n))


def assert_near_round_off(found, expected, dtype):
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=0, atol=50 * np.finfo(dtype).eps * np.abs(expected).max())


def observed_order(coarse, middle, fine):
    return np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max())


@pytest.mark.kernel
@each_precision
@given(
    n=st.integers(4, 150) | st.sampled_from([4, 511, 1021, 2048, 4099]),
    members=st.integers(1, 19),
    steps=st.integers(0, 4),
)
def test_lorenz96_matches_numpy(simd, dtype, n, members, steps):
    model = Lorenz96(n, forcing=7.5, dt=0.02)
    x = some_states(model, members)
    expected = plain.lorenz96(x, steps, forcing=7.5, dt=0.02)
    assert_near_round_off(model.step(x.astype(dtype), steps), expected, dtype)


@pytest.mark.kernel
@each_precision
@given(ny=st.integers(1, 9), nx=st.integers(1, 50), steps=st.integers(0, 6))
def test_shallow_water_matches_numpy(simd, dtype, ny, nx, steps):
    model = ShallowWater((ny, nx), dx=1e5, dt=40.0, gravity=9.0)
    states = some_states(model, 3)
    expected = plain.shallow_water(states, steps, dx=1e5, dt=40.0, gravity=9.0)
    found = model.step(states.astype(dtype), steps)
    assert_near_round_off(found[:, 0], expected[:, 0], dtype)
    # Momenta inherit the rounding of the depth, times the speed of the waves.
    assert_allclose(found, expected, rtol=0, atol=10 * np.finfo(dtype).eps * 1e4 * 300)


@pytest.mark.kernel
@each_precision
@given(n=st.integers(3, 150), steps=st.integers(0, 7))
def test_burgers_matches_numpy(simd, dtype, n, steps):
    model = Burgers(n, length=2.0 * n, viscosity=3.0, dt=0.04)
    u = some_states(model, 3)
    expected = plain.burgers(u, steps, dx=2.0, viscosity=3.0, dt=0.04)
    assert_near_round_off(model.step(u.astype(dtype), steps), expected, dtype)


@pytest.mark.kernel
@each_precision
@pytest.mark.parametrize("n", [5, 40, 101, 258])
def test_a_lorenz96_member_has_the_same_bits_alone_as_in_an_ensemble(simd, dtype, n):
    model = Lorenz96(n)
    x = some_states(model, 19).astype(dtype)
    assert_array_equal(model.step(x, 50), [model.step(member, 50) for member in x])


@each_model
@pytest.mark.parametrize("threads", [1, 2, 4])
def test_dividing_the_work_changes_no_bit(model, threads, monkeypatch):
    states = some_states(model, 37)
    whole = model.step(states, 35, threads=1)
    monkeypatch.setattr(base, "_LEAST_WORK", 1)
    monkeypatch.setattr(base, "_MOST_WORK", 1)
    assert_array_equal(model.step(states, 35, threads=threads), whole)


def test_lorenz96_converges_at_fourth_order():
    x = some_states(Lorenz96(40))
    runs = [Lorenz96(40, dt=0.2 / steps).step(x, steps) for steps in (40, 80, 160)]
    assert observed_order(*runs) == pytest.approx(4, abs=0.15)


def test_lorenz96_has_its_known_climate():
    model = Lorenz96(40, dt=0.05)
    climate = model.step(some_states(model, 400), 200)
    assert (climate.mean(), climate.std()) == pytest.approx((2.34, 3.64), abs=0.06)


def test_lorenz96_without_forcing_loses_energy_by_damping_alone():
    model = Lorenz96(40, forcing=0, dt=0.002)
    x = some_states(model)
    assert np.linalg.norm(model.step(x, 500)) == pytest.approx(np.linalg.norm(x) / np.e, rel=1e-8)


def test_shallow_water_converges_at_second_order_in_a_channel():
    def run(n):
        state = np.zeros((3, 1, n))
        state[0] = 1e4 + 300 * np.cos(np.pi * (np.arange(n) + 0.5) / n)
        later = ShallowWater((1, n), dx=1e6 / n, dt=1e3 / n).step(state, 3 * n)
        return later[1].reshape(32, -1).mean(axis=1)

    assert observed_order(run(64), run(128), run(256)) == pytest.approx(2, abs=0.1)


def test_shallow_water_sloshes_with_the_period_of_a_gravity_wave():
    wave = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
    state = np.zeros((3, 5, 64))
    state[0] = 1e4 + wave
    crossing = 64 * 150e3 / np.sqrt(9.8 * 1e4)
    later = ShallowWater((5, 64), dt=crossing / 200).step(state, 200)
    assert_allclose(later[0] - 1e4, np.tile(-wave, (5, 1)), atol=1e-3)


def test_shallow_water_keeps_its_mass_and_its_symmetry():
    line = np.linspace(-1, 1, 23)
    state = np.zeros((3, 23, 23))
    state[0] = 1e4 + 300 * np.exp(-12 * (line[:, None] ** 2 + line**2))
    h, hu, hv = ShallowWater((23, 23), dt=20.0).step(state, 600)
    assert np.abs(h - state[0]).max() > 100
    assert h.sum() == pytest.approx(state[0].sum(), rel=1e-14)
    for mirrored in (h.T, h[::-1], h[:, ::-1]):
        assert_allclose(mirrored, h, rtol=1e-13)
    for mirrored in (hv.T, hu[::-1], -hu[:, ::-1]):
        assert_allclose(mirrored, hu, atol=1e-6)


def test_burgers_converges_at_second_order_to_the_exact_solution():
    def error(n):
        x = 2 * np.pi * np.arange(n) / n
        exact = np.sin(x)
        for _ in range(60):
            exact = np.sin(x - 0.5 * exact)
        model = Burgers(n, length=2 * np.pi, viscosity=0, dt=0.5 / n)
        return np.abs(model.step(np.sin(x), n) - exact).max()

    assert np.log2(error(128) / error(256)) == pytest.approx(2, abs=0.1)


def test_burgers_damps_a_small_wave_as_the_heat_equation_does():
    wave = 1e-6 * np.sin(2 * np.pi * np.arange(64) / 64)
    later = Burgers(64, length=2 * np.pi, viscosity=0.1, dt=0.005).step(wave, 1000)
    assert_allclose(later, wave * np.exp(-0.5), atol=1e-9)


def test_burgers_keeps_its_momentum():
    u = some_states(Burgers())
    assert Burgers().step(u, 48).sum() == pytest.approx(u.sum(), rel=1e-13)


@each_model
def test_any_kind_of_array_is_stepped_and_left_unchanged(model):
    states = some_states(model, 2, 3).round()
    expected, frozen = model.step(states, 3), states.copy()
    frozen.flags.writeable = False
    for kind in (
        frozen,
        states.astype(int),
        states.astype(">f8"),
        states.tolist(),
        states.T.copy().T,
    ):
        assert_array_equal(model.step(kind, 3), expected)
    assert_array_equal(states, frozen)
    assert_array_equal(model.step(states[1, 2], 3), expected[1, 2])
    assert model.step(states[:0]).shape == states[:0].shape
    assert not np.shares_memory(model.step(states, 0), states)


@pytest.mark.kernel
@each_model
@each_precision
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("steps", [0, 2])
def test_a_value_that_is_not_finite_is_named(simd, model, dtype, value, steps):
    states = some_states(model, 5).astype(dtype)
    for flat in (0, states.size // 2, states.size - 1):
        spoilt = states.copy()
        spoilt.flat[flat] = value
        member = flat * 5 // states.size
        with pytest.raises(fe.InputError, match=rf"finite, but hold {value} at index \({member},"):
            model.step(spoilt, steps)


@pytest.mark.kernel
@each_precision
@pytest.mark.parametrize(("n", "dt", "steps"), [(40, 0.2, 200), (40, 1.0, 1), (5000, 0.2, 200)])
def test_lorenz96_reports_a_blow_up_even_before_it_overflows(simd, dtype, n, dt, steps):
    model = Lorenz96(n, dt=dt)
    with pytest.raises(InstabilityError, match=f"blew up within {steps} step"):
        model.step(some_states(model, 3).astype(dtype), steps)


def test_shallow_water_runs_up_to_its_stability_limit_and_names_it():
    still = np.zeros((3, 8, 8))
    still[0] = 1e4
    assert_array_equal(ShallowWater((8, 8), dt=338.0).step(still, 10), still)
    with pytest.raises(InstabilityError, match=r"dt=339 is past the stability limit.* 338\.8"):
        ShallowWater((8, 8), dt=339.0).step(still)


def test_shallow_water_reports_a_run_that_grows_without_bound():
    model = ShallowWater((16, 16), dt=250.0)
    with pytest.raises(InstabilityError, match="blew up"):
        model.step(some_states(model), 5000)


def test_shallow_water_refuses_a_dry_cell():
    model = ShallowWater((4, 5))
    state = some_states(model)
    state[0, 2, 3] = 0
    with pytest.raises(InstabilityError, match=r"depth must be positive.*\(2, 3\)"):
        model.step(state)


def test_burgers_names_its_stability_limits():
    with pytest.raises(InstabilityError, match=r"stability limit.* 0\.25 for these states"):
        Burgers(10, length=10.0, dt=0.3).step(np.full(10, -4.0))
    with pytest.raises(InstabilityError, match=r"0\.1 for this viscosity"):
        Burgers(10, length=10.0, viscosity=5.0, dt=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lorenz96(3), "n must be"),
        (lambda: Lorenz96(40, dt=0), "dt must be"),
        (lambda: Lorenz96(40, forcing=np.inf), "forcing must be"),
        (lambda: ShallowWater(64), r"\(ny, nx\)"),
        (lambda: ShallowWater((4, 0)), "each length"),
        (lambda: ShallowWater((4, 4), dx=-1), "dx must be"),
        (lambda: Burgers(viscosity=-1), "viscosity must"),
        (lambda: Lorenz96(40).step(np.ones((40, 3))), r"end in \(40,\), but is \(40, 3\)"),
        (lambda: ShallowWater((4, 4)).step(np.ones((4, 4))), r"end in \(3, 4, 4\)"),
        (lambda: Lorenz96(4).step(np.ones(4), -1), "steps must be"),
        (lambda: Lorenz96(4).step(np.ones(4), 1.5), "steps must be"),
        (lambda: Lorenz96(4).step(np.ones(4), threads=0), "threads must be"),
    ],
)
def test_a_bad_setting_is_named(call, message):
    with pytest.raises(fe.InputError, match=message):
        call()
