"""The local filters against plain formulas, point by point."""

import numpy as np
import pytest
import transform_formulas as plain
from hypothesis import given
from hypothesis import strategies as st
from local_problems import FILTERS, SEED, drawn_errors
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastenkf as fe
from fastenkf.localization.tapers import TAPERS

pytestmark = pytest.mark.kernel

SYMMETRIC = [name for name in FILTERS if name != "pi-printed"]


def both(name, x, predicted, y, cov, coords, point_weights, grid=None, **settings):
    """The library's result and the formula's members."""
    make, kind, perturbs = FILTERS[name]
    error = {"std": np.sqrt(cov)} if cov.ndim == 1 else {"cov": cov}
    observations = fe.PredictedObs(predicted, y, coords=coords, **error)
    result = fe.analyze(x, observations, make(**settings), grid=grid, rng=SEED)
    errors = drawn_errors(len(x), cov) if perturbs else None
    return result, plain.local_analysis(kind, x, predicted, y, cov, point_weights, errors)


def on_a_line(rng, members, points, count, layers=1):
    x = rng.normal(3, 1, (members, layers, points))
    coords = rng.uniform(0, points, (count, 1))
    predicted = x[:, 0, coords[:, 0].astype(int)] + 0.3 * rng.normal(size=(members, count))
    distance = plain.flat_distance(np.arange(points, dtype=float)[:, None], coords)
    return x, predicted, rng.normal(3, 1, count), coords, distance


@pytest.mark.parametrize("name", FILTERS)
@given(
    members=st.integers(2, 24),
    points=st.integers(1, 19),
    count=st.integers(1, 60),
    layers=st.sampled_from([1, 2, 3, 4, 7, 70]),
    radius=st.floats(0.5, 25),
    taper=st.sampled_from(TAPERS),
    seed=st.integers(0, 1000),
)
def test_each_point_gets_the_plain_formula(
    simd, name, members, points, count, layers, radius, taper, seed
):
    rng = np.random.default_rng(seed)
    x, predicted, y, coords, distance = on_a_line(rng, members, points, count, layers)
    cov, weights = rng.uniform(0.2, 2, count), plain.taper(taper, distance, radius)
    result, expected = both(
        name, x, predicted, y, cov, coords, weights, fe.Grid(points), radius=radius, taper=taper
    )
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["letkf", "enkf", "pi"])
@pytest.mark.parametrize(("members", "count"), [(12, 700), (150, 400), (300, 200)])
def test_long_lists_and_large_ensembles_get_the_plain_formula(simd, rng, name, members, count):
    x, predicted, y, coords, distance = on_a_line(rng, members, 3, count)
    weights = plain.taper("gaspari-cohn", distance, 6)
    result, expected = both(
        name, x, predicted, y, np.ones(count), coords, weights, fe.Grid(3), radius=6
    )
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["letkf", "enkf", "denkf", "pi"])
@pytest.mark.parametrize("members", [2, 3, 4, 5, 18, 41])
@pytest.mark.parametrize("layers", [13, 25, 400])
def test_deep_states_get_the_plain_formula(simd, rng, name, members, layers):
    x, predicted, y, coords, distance = on_a_line(rng, members, 5, 70, layers)
    weights = plain.taper("gaspari-cohn", distance, 9)
    result, expected = both(
        name, x, predicted, y, np.full(70, 0.3), coords, weights, fe.Grid(5), radius=9
    )
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.parametrize("members", [2, 3, 10, 40])
@pytest.mark.parametrize("count", [5, 120])
@pytest.mark.parametrize("rank", [2, None])
@pytest.mark.parametrize("layers", [1, 50])
def test_accuracy_holds_from_useless_to_sharp_observations(rng, name, members, count, rank, layers):
    x, predicted, y, coords, distance = on_a_line(rng, members, 9, count, layers)
    if rank:
        predicted = predicted[:, :rank] @ rng.normal(size=(rank, count)) / np.sqrt(rank)
    weights = plain.taper("gaspari-cohn", distance, 8)
    for std, tolerance in [(1e8, 1e-13), (1e3, 1e-12), (1, 1e-11), (1e-2, 1e-9), (1e-4, 1e-6)]:
        cov = np.full(count, std**2)
        result, expected = both(name, x, predicted, y, cov, coords, weights, fe.Grid(9), radius=8)
        assert_allclose(result.ensemble, expected, rtol=0, atol=tolerance, err_msg=f"std {std}")


@pytest.mark.parametrize(("std", "tolerance"), [(1e6, 1e-12), (1, 1e-11), (1e-4, 1e-6)])
@pytest.mark.parametrize(("name", "count"), [("letkf", 60), ("pi", 60), ("letkf", 1010)])
def test_accuracy_holds_for_a_thousand_members(rng, name, count, std, tolerance):
    x, predicted, y, coords, distance = on_a_line(rng, 1000, 1, count)
    weights, cov = plain.taper("gaussian", distance, 2), np.full(count, std**2)
    result, expected = both(
        name, x, predicted, y, cov, coords, weights, fe.Grid(1), radius=2, taper="gaussian"
    )
    assert_allclose(result.ensemble, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", SYMMETRIC)
def test_sites_beyond_the_kernels_bound_are_counted_and_still_right(simd, rng, name):
    x, predicted, y, coords, distance = on_a_line(rng, 8, 30, 40, layers=2)
    cov = np.where(coords[:, 0] < 8, 1e-16, 1.0)
    weights = plain.taper("box", distance, 3)
    result, expected = both(
        name, x, predicted, y, cov, coords, weights, fe.Grid(30), radius=3, taper="box"
    )
    assert result.diagnostics.solver == {"ill_conditioned": (weights @ (cov < 1) > 0).sum()}
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(("members", "layers"), [(2, 1), (5, 40), (30, 4), (301, 1)])
def test_a_full_covariance_is_cut_to_each_points_observations(simd, rng, name, members, layers):
    x, predicted, y, coords, distance = on_a_line(rng, members, 9, 30, layers)
    std = rng.uniform(0.5, 2, 30)
    cov = np.exp(-plain.flat_distance(coords, coords) / 2) * np.outer(std, std) + 0.1 * np.eye(30)
    weights = plain.taper("gaspari-cohn", distance, 4)
    result, expected = both(name, x, predicted, y, cov, coords, weights, fe.Grid(9), radius=4)
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.parametrize("members", [5, 40])
def test_sharp_correlated_observations_stay_accurate(rng, name, members):
    x, predicted, y, coords, distance = on_a_line(rng, members, 9, 30)
    cov = 1e-8 * (np.exp(-plain.flat_distance(coords, coords)) + np.eye(30)) / 2
    weights = plain.taper("gaspari-cohn", distance, 6)
    result, expected = both(name, x, predicted, y, cov, coords, weights, fe.Grid(9), radius=6)
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-6)


def test_correlated_and_independent_sets_mix(rng):
    x, predicted, y, coords, distance = on_a_line(rng, 6, 20, 18)
    cov = np.diag(rng.uniform(1, 2, 18))
    cov[:5, :5] += 0.7
    cov[12:, 12:] += 0.4
    parts = [slice(0, 5), slice(5, 12), slice(12, 18)]
    errors = [{"cov": cov[:5, :5]}, {"std": cov.diagonal()[5:12] ** 0.5}, {"cov": cov[12:, 12:]}]
    sets = [
        fe.PredictedObs(predicted[:, part], y[part], coords=coords[part], **error)
        for part, error in zip(parts, errors, strict=True)
    ]
    for radius in (5, np.inf):
        weights = plain.taper("gaspari-cohn", distance, radius)
        result = fe.analyze(x, sets, fe.LETKF(radius), grid=fe.Grid(20))
        expected = plain.local_analysis("kalman", x, predicted, y, cov, weights)
        assert_allclose(result.ensemble, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_points_out_of_reach_keep_their_bits(simd, rng, name, dtype):
    x = rng.normal(1e3, 1, (7, 41)).astype(dtype)
    settings = {"rotate": True} if name in ("letkf", "denkf") else {}
    method = FILTERS[name][0](radius=3, **settings)
    result = fe.analyze(x, fe.PointObs([[5.0], [30.5]], [1e3, 1e3], 1.0), method, rng=0).ensemble
    changed = np.flatnonzero((result != x).any(axis=0))
    assert_array_equal(changed, [3, 4, 5, 6, 7, 28, 29, 30, 31, 32, 33])


def test_variables_of_mixed_precision_and_depth_share_the_solve(simd, rng):
    x, predicted, y, coords, distance = on_a_line(rng, 9, 22, 30, layers=4)
    state = {"deep": x[:, :3], "flat": (1e5 + x[:, 3]).astype(np.float32)}
    observations = fe.PredictedObs(predicted, y, 0.5, coords=coords)
    result = fe.analyze(state, observations, fe.LETKF(5), grid=fe.Grid(22)).ensemble
    weights, cov = plain.taper("gaspari-cohn", distance, 5), np.full(30, 0.25)
    for key, tolerance in [("deep", 1e-11), ("flat", np.spacing(np.float32(1e5)) * 0.51)]:
        expected = plain.local_analysis("kalman", state[key], predicted, y, cov, weights)
        assert result[key].dtype == state[key].dtype
        assert_allclose(result[key], expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("radius", [4, np.inf])
@pytest.mark.parametrize("name", ["letkf", "pi"])
def test_vertical_and_horizontal_weights_multiply(rng, name, radius):
    make, kind, _ = FILTERS[name]
    state = {"t": rng.normal(size=(8, 6, 15)), "surface": rng.normal(size=(8, 15))}
    at, levels, y = rng.integers(0, 15, 12), rng.integers(0, 3, 12), rng.normal(size=12)
    sets = [
        fe.PointObs(at[:9, None], y[:9], 0.5, variable="t", level=levels[:9]),
        fe.PointObs(at[9:, None], y[9:], 0.5, variable="surface"),
    ]
    method = make(radius=radius, vertical_radius=2.5)
    result = fe.analyze(state, sets, method, grid=fe.Grid(15)).ensemble
    predicted = np.hstack([state["t"][:, levels[:9], at[:9]], state["surface"][:, at[9:]]])
    across = plain.taper("gaspari-cohn", abs(np.arange(15)[:, None] - at), radius)
    arguments = predicted, y, np.full(12, 0.25)
    for level in range(6):
        up = np.append(plain.taper("gaspari-cohn", abs(levels[:9] - level), 2.5), np.ones(3))
        expected = plain.local_analysis(kind, state["t"][:, level], *arguments, across * up)
        assert_allclose(result["t"][:, level], expected, rtol=0, atol=1e-11)
    expected = plain.local_analysis(kind, state["surface"], *arguments, across)
    assert_allclose(result["surface"], expected, rtol=0, atol=1e-11)


def test_masked_points_are_skipped_and_the_rest_is_unaffected(simd, rng):
    x, predicted, y, coords, _ = on_a_line(rng, 6, 37, 25, layers=2)
    land = rng.random((2, 37)) < 0.6
    arguments = fe.PredictedObs(predicted, y, 1.0, coords=coords), fe.LETKF(6)
    whole = fe.analyze(x, *arguments, grid=fe.Grid(37)).ensemble
    masked = fe.analyze(np.where(land, np.nan, x), *arguments, grid=fe.Grid(37)).ensemble
    assert_allclose(masked, np.where(land, np.nan, whole), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", FILTERS)
def test_ready_weights_need_no_coordinates(simd, rng, name):
    x, predicted, y, _, _ = on_a_line(rng, 6, 21, 17)
    weights = rng.random((21, 17)) * (rng.random((21, 17)) < rng.random((21, 1)))
    lists = sparse.csr_matrix(weights)
    result, expected = both(
        name, x, predicted, y, np.ones(17), None, weights, fe.Grid(21), weights=lists
    )
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-10)


def test_ready_weights_keep_their_columns_when_observations_are_dropped(rng):
    x, y, weights = rng.normal(size=(6, 10)), rng.normal(size=23), rng.random((10, 23))
    y[:3] = y[5] = np.nan
    y[15] = 1e3
    sets = [fe.PredictedObs(x[:, :3], y[:3], 1.0), fe.FieldObs(y[3:13], 1), fe.FieldObs(y[13:], 1)]
    result = fe.analyze(x, sets, fe.LETKF(weights=weights), qc=10)
    kept, predicted = abs(y) < 100, np.hstack([x[:, :3], x, x])
    expected = plain.local_analysis(
        "kalman", x, predicted[:, kept], y[kept], np.ones(18), weights[:, kept]
    )
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("layers", [1, 3, 60])
@pytest.mark.parametrize("error", [{"std": 1.0}, {"cov": np.eye(20) + 0.1}])
def test_one_rotation_turns_all_points_alike(simd, rng, layers, error):
    x, predicted, y, coords, _ = on_a_line(rng, 7, 13, 20, layers)
    observations = fe.PredictedObs(predicted, y, coords=coords, **error)
    fixed, turned = (
        fe.analyze(x, observations, fe.LETKF(7, rotate=rotate), grid=fe.Grid(13), rng=1).ensemble
        for rotate in (False, True)
    )
    fixed, turned = fixed.reshape(7, -1), turned.reshape(7, -1)
    assert abs(turned - fixed).max() > 0.1
    assert_allclose(turned.mean(axis=0), fixed.mean(axis=0), rtol=0, atol=1e-12)
    assert_allclose(np.cov(turned.T), np.cov(fixed.T), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", FILTERS)
def test_the_thread_count_changes_no_bit(rng, name):
    x = rng.normal(size=(12, 70, 150))
    y = np.where(rng.random((70, 150)) < 0.1, 0.5, np.nan)
    method = FILTERS[name][0](radius=3)
    one, two, four = (
        fe.analyze(x, fe.FieldObs(y, 1.0), method, rng=0, threads=threads).ensemble
        for threads in (1, 2, 4)
    )
    assert_array_equal(one, two)
    assert_array_equal(one, four)
