"""The π-algorithm: its identities, its solvers and its extension."""

from collections import Counter

import numpy as np
import pytest
import transform_formulas as plain
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from test_local_filters import SEED, drawn_errors

import fastenkf as fe
from fastenkf._kernels import transform as kernels
from fastenkf.methods.denkf import HALF_GAIN
from fastenkf.methods.letkf import KALMAN
from fastenkf.methods.pi import NON_SYMMETRIC, PI
from fastenkf.methods.transform.observation_space import ObservationSpace

VARIANTS = ["deterministic", "perturbed", "perturbed-symmetric"]


def observed_directly(rng, members=8, size=12, std=0.7):
    x, y = rng.normal(size=(members, size)), rng.normal(size=size)
    return x, y, fe.FieldObs(y, std)


@pytest.mark.parametrize(("scheme", "kind"), [(KALMAN, "kalman"), (HALF_GAIN, "half"), (PI, "pi")])
def test_every_quadrature_is_accurate_over_its_whole_range(scheme, kind):
    m, t = plain.FUNCTIONS[kind]
    for bound, fractions in scheme.approximations():
        c = np.append(np.geomspace(1e-6, bound, 3000), np.linspace(0, bound, 500))
        poles = 1 / (c[:, None] + fractions.shifts)
        assert_allclose(poles @ fractions.gain, m(c), rtol=2e-13)
        assert_allclose(fractions.constant + poles @ fractions.transform, t(c), rtol=0, atol=2e-13)
    assert bound > 2**28


@pytest.mark.parametrize("settings", [{}, {"radius": 99, "taper": "box"}])
@pytest.mark.parametrize("members", [5, 20])
def test_the_deterministic_identities_hold(rng, settings, members):
    x, y, observations = observed_directly(rng, members)
    result = fe.analyze(x, observations, fe.PiEnKF(**settings)).ensemble
    a, d = (x - x.mean(axis=0)).T, (result - result.mean(axis=0)).T
    scale, identity = 0.7**2 * (members - 1), np.eye(members)
    pi = d.T @ a / scale
    assert_allclose(pi @ pi + pi, a.T @ a / scale, atol=1e-11)
    assert_allclose(d, a @ np.linalg.inv(identity + pi), atol=1e-11)
    assert_allclose(np.linalg.solve(identity + pi, np.ones(members)), 1)
    assert_allclose(result, x + (y - x) @ (d @ d.T / scale), atol=1e-11)
    shrunk = x.mean(axis=0) + (a @ np.linalg.inv(linalg.sqrtm(identity + pi))).T
    assert_allclose(result, fe.analyze(shrunk, observations, fe.ETKF()).ensemble, atol=1e-11)


def test_a_scalar_gets_the_golden_gain_rather_than_a_half():
    result = fe.analyze([[-1.0], [0.0], [1.0]], fe.FieldObs([1.0], 1.0), fe.PiEnKF()).ensemble
    assert_allclose([result.mean(), result.var(ddof=1)], (3 - np.sqrt(5)) / 2)


@pytest.mark.kernel
@given(size=st.integers(1, 45), scale=st.sampled_from([0.03, 0.3, 30]), seed=st.integers(0, 1000))
def test_the_compiled_root_is_the_principal_one_or_makes_no_false_claim(simd, size, scale, seed):
    rng = np.random.default_rng(seed)
    s = scale * rng.normal(size=(6, size + 3, size))
    c = s.swapaxes(1, 2) @ (s - 0.3 * rng.normal(size=s.shape))
    g, outcome = np.zeros_like(c), np.empty(6, np.uint8)
    kernels.pi_transform(c, g, outcome)
    for one, found, verdict in zip(c, g, outcome, strict=True):
        if verdict == kernels.FOUND:
            assert plain.has_real_root(one)
            root = np.real(linalg.sqrtm(one + np.eye(size) / 4))
            assert_allclose(found, np.linalg.inv(root + np.eye(size) / 2), rtol=0, atol=1e-9)
        elif verdict != kernels.UNDECIDED:
            assert not plain.has_real_root(one)
        if np.linalg.eigvals(one).real.min() > -0.2 and np.linalg.norm(one) < 100:
            assert verdict == kernels.FOUND


@pytest.mark.kernel
def test_the_compiled_root_claims_none_for_a_pair_of_negative_eigenvalues(simd):
    c = np.array([np.diag([-1.0, -2, 3]), np.diag([-1.25, -1.25, 0.75]), np.diag([-0.25, 1, 1])])
    outcome = np.empty(3, np.uint8)
    kernels.pi_transform(c, np.zeros_like(c), outcome)
    assert (outcome == kernels.UNDECIDED).all()


@pytest.mark.parametrize(("members", "count"), [(5, 40), (12, 9)])
def test_solves_without_a_real_root_are_counted_and_use_the_symmetric_matrix(rng, members, count):
    x, y = rng.normal(size=(members, 400)), rng.normal(size=count)
    predicted, cov = 0.4 * rng.normal(size=(members, count)), np.ones(count)
    weights = 8 * rng.random((400, count)) ** 6
    method = fe.PiEnKF("perturbed", weights=weights)
    result = fe.analyze(x, fe.PredictedObs(predicted, y, 1.0), method, rng=SEED)
    errors, s = drawn_errors(members, cov), predicted - predicted.mean(axis=0)
    missing = sum(not plain.has_real_root(s * w @ (s - errors).T / (members - 1)) for w in weights)
    assert 0 < missing < 400
    assert result.diagnostics.solver == {"solves": 400, "no_real_root": missing}
    expected = plain.local_analysis("pi-printed", x, predicted, y, cov, weights, errors)
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("members", [6, 30])
@pytest.mark.parametrize(("std", "tolerance"), [(1e6, 1e-12), (1, 1e-10), (1e-4, 1e-6)])
def test_the_printed_form_is_accurate_in_full_and_in_low_rank(rng, members, std, tolerance):
    x, y, observations = observed_directly(rng, members, std=std)
    cov = np.full(12, std**2)
    result = fe.analyze(x, observations, fe.PiEnKF("perturbed"), rng=SEED).ensemble
    expected = plain.analysis("pi-printed", x, x, y, cov, errors=drawn_errors(members, cov))
    assert_allclose(result, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("count", [8, 40])
def test_the_printed_form_is_accurate_for_sharp_observations_that_repeat_each_other(rng, count):
    """Mixing in rows that no member predicts, orthogonally, must change nothing."""
    deviations, noise = 1e4 * rng.normal(size=(count, 12)), rng.normal(size=(count, 12))
    deviations[3:] = 0
    perturbed = deviations - noise
    rows = [deviations, 1e4 * rng.normal(size=(count, 1)) - perturbed, perturbed]
    mixing = np.linalg.qr(rng.normal(size=(count, count)))[0]
    few = NON_SYMMETRIC.factors(ObservationSpace(*(a[:3] for a in rows)), Counter())
    many = NON_SYMMETRIC.factors(ObservationSpace(*(mixing @ a for a in rows)), Counter())
    assert_allclose(many.left @ many.right, few.left @ few.right, rtol=0, atol=1e-7)


@pytest.mark.parametrize("variant", ["deterministic", "perturbed-symmetric"])
@pytest.mark.parametrize(("radius", "std"), [(None, 1), (None, 0.03), (None, 0.02), (4, 0.5)])
def test_the_fixed_point_is_the_direct_solution(rng, variant, radius, std):
    x, _, observations = observed_directly(rng, std=std)
    direct, iterated = (
        fe.analyze(x, observations, fe.PiEnKF(variant, radius=radius, solver=solver), rng=0)
        for solver in ("direct", "fixed-point")
    )
    assert iterated.diagnostics.solver["not_converged"] == 0
    assert iterated.diagnostics.solver["iterations"] > 10
    assert_allclose(iterated.ensemble, direct.ensemble, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("variant", "std"), [("deterministic", 1e-4), ("perturbed", 0.03)])
def test_a_fixed_point_that_is_not_reached_is_reported(rng, variant, std):
    x, _, observations = observed_directly(rng, std=std)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = fe.analyze(x, observations, fe.PiEnKF(variant, solver="fixed-point"), rng=0)
    assert result.diagnostics.solver["not_converged"] == 1
    direct = fe.analyze(x, observations, fe.PiEnKF(variant), rng=0)
    assert_allclose(result.ensemble, direct.ensemble, rtol=0, atol=1e-9)


def test_a_nonlinear_operator_enters_through_its_centred_values(rng):
    x, y, _ = observed_directly(rng)
    result = fe.analyze(x, fe.OperatorObs(np.exp, y, 0.5), fe.PiEnKF()).ensemble
    assert_allclose(result, plain.analysis("pi", x, np.exp(x), y, np.full(12, 0.25)), atol=1e-11)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("radius", [None, 5])
def test_errors_that_are_the_deviations_give_the_ordinary_filter(rng, variant, radius):
    x, _, observations = observed_directly(rng)
    ordinary, extended = (
        fe.analyze(x, observations, fe.PiEnKF(variant, radius=radius, errors=errors), rng=0)
        for errors in (None, x.mean(axis=0) - x)
    )
    assert_allclose(extended.ensemble, ordinary.ensemble, rtol=0, atol=1e-10)


@pytest.mark.parametrize("variant", ["deterministic", "perturbed"])
@pytest.mark.parametrize("radius", [np.inf, 5])
@pytest.mark.parametrize("members", [4, 15])
@pytest.mark.parametrize("operator", [np.eye(12), np.sin], ids=["linear", "nonlinear"])
def test_the_extended_algorithm_follows_its_equations(rng, variant, radius, members, operator):
    x, y, _ = observed_directly(rng, members)
    errors = rng.normal(0.5, 1, x.shape)
    given, points = errors.copy(), np.arange(12.0)
    observations = fe.OperatorObs(operator, y, 0.5, coords=points)
    result = fe.analyze(x, observations, fe.PiEnKF(variant, radius=radius, errors=given), rng=SEED)
    assert_array_equal(given, errors)
    h = operator if callable(operator) else np.asarray
    seen, identity = h(x.mean(axis=0) + errors) - h(x.mean(axis=0)), np.eye(members)
    noise = drawn_errors(members, np.full(12, 0.25)) * (variant == "perturbed")
    for i, weight in enumerate(plain.taper("gaspari-cohn", abs(points[:, None] - points), radius)):
        weighted = seen * weight / (0.25 * (members - 1))
        c = weighted @ (seen + noise).T
        c = c if plain.has_real_root(c) else weighted @ seen.T
        g = np.linalg.inv(identity / 2 + np.real(linalg.sqrtm(c + identity / 4)))
        d = g @ errors[:, i]
        assert_allclose(result.errors[:, i], d, rtol=0, atol=1e-10)
        expected = x[:, i] + (y + noise - h(x)) @ (g @ weighted).T @ d
        assert_allclose(result.ensemble[:, i], expected, rtol=0, atol=1e-10)


def test_the_extended_algorithm_refuses_what_it_cannot_use(rng):
    x, y, observations = observed_directly(rng)
    with pytest.raises(fe.InputError, match="3 members, not 8"):
        fe.analyze(x, observations, fe.PiEnKF(errors=x[:3]))
    with pytest.raises(fe.InputError, match="OperatorObs"):
        fe.analyze(x, fe.PredictedObs(x, y, 1.0), fe.PiEnKF(errors=x))
