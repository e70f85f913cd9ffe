"""The global filters against the dense Kalman equations, and all filters against PDAF."""

import numpy as np
import pytest
import transform_formulas as plain
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_local_filters import FILTERS, SEED, SYMMETRIC, drawn_errors

import fastenkf as fe
from fastenkf.methods.transform.modes import Factors
from fastenkf.methods.transform.weights import Weights

sizes = {"members": st.integers(2, 30), "count": st.integers(1, 40), "seed": st.integers(0, 1000)}


def linear_case(seed, members, count, correlated=True):
    rng = np.random.default_rng(seed)
    x, h = rng.normal(5, 2, (members, 11)), rng.normal(size=(count, 11)) / 3
    root = rng.normal(size=(count, count)) * correlated
    cov = root @ root.T / count + np.diag(rng.uniform(0.3, 2, count))
    y = h @ x[0] + rng.normal(size=count)
    error = {"cov": cov} if correlated else {"std": cov.diagonal() ** 0.5}
    p = np.cov(x.T)
    gain = np.linalg.solve(h @ p @ h.T + cov, h @ p).T
    return x, h, y, cov, gain, fe.OperatorObs(h, y, **error)


@given(correlated=st.booleans(), rotate=st.booleans(), **sizes)
def test_etkf_has_the_kalman_mean_and_covariance(members, count, seed, correlated, rotate):
    x, h, y, _, gain, observations = linear_case(seed, members, count, correlated)
    result = fe.analyze(x, observations, fe.ETKF(rotate=rotate), rng=0)
    mean = x.mean(axis=0) + gain @ (y - h @ x.mean(axis=0))
    assert_allclose(result.ensemble.mean(axis=0), mean, rtol=0, atol=1e-11)
    covariance = (np.eye(11) - gain @ h) @ np.cov(x.T)
    assert_allclose(np.cov(result.ensemble.T), covariance, rtol=0, atol=1e-11)


@given(correlated=st.booleans(), **sizes)
def test_enkf_applies_the_kalman_gain_to_perturbed_data(members, count, seed, correlated):
    x, h, y, cov, gain, observations = linear_case(seed, members, count, correlated)
    expected = x + (y + drawn_errors(members, cov) - x @ h.T) @ gain.T
    result = fe.analyze(x, observations, fe.EnKF(), rng=SEED)
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-11)


@given(correlated=st.booleans(), **sizes)
def test_denkf_gives_the_deviations_half_the_gain(members, count, seed, correlated):
    x, h, y, _, gain, observations = linear_case(seed, members, count, correlated)
    mean = x.mean(axis=0)
    expected = x + gain @ (y - h @ mean) - (x - mean) @ h.T @ gain.T / 2
    result = fe.analyze(x, observations, fe.DEnKF())
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("members", [4, 30])
def test_degrees_of_freedom_are_each_sets_part_of_the_trace_of_hk(members):
    x, h, y, cov, gain, together = linear_case(0, members, 9, correlated=False)
    std, diagonal = cov.diagonal() ** 0.5, (h @ gain).diagonal()
    apart = [fe.OperatorObs(h[part], y[part], std[part]) for part in (slice(4), slice(4, 9))]
    for observations, expected in [(together, [diagonal]), (apart, np.split(diagonal, [4]))]:
        sets = fe.analyze(x, observations, fe.ETKF()).diagnostics.observations
        assert_allclose([one.dfs for one in sets], [part.sum() for part in expected])


@pytest.mark.kernel
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-12)])
@given(
    members=st.integers(2, 40),
    rank=st.integers(1, 40),
    values=st.sampled_from([1, 5, 12, 47, 97, 9001]),
    centred=st.booleans(),
    order=st.sampled_from("CF"),
)
def test_weights_apply_as_a_matrix_product(
    simd, dtype, tolerance, members, rank, values, centred, order
):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(members, rank)) / 5, rng.normal(size=(rank, members)) / 5
    x = np.array(rng.normal(2, 1, (members, values)), dtype, order=order)
    expected = x + right.T @ left.T @ (x - centred * x.mean(axis=0, dtype=float))
    weights, apart = Weights.of(Factors(left, right), centred=centred), np.empty_like(x)
    weights.apply(x, apart)
    weights.apply(x, x, threads=2)
    assert_allclose(apart, expected, rtol=0, atol=tolerance)
    assert_array_equal(x, apart)


@pytest.mark.kernel
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(
    members=st.integers(2, 110),
    values=st.integers(1, 60),
    in_place=st.booleans(),
    order=st.sampled_from("CF"),
)
def test_weights_touch_only_their_block(simd, dtype, members, values, in_place, order):
    rng = np.random.default_rng(members)
    forecast = np.array(rng.normal(size=(members, values + 2)), dtype, order=order)
    matrix = (rng.normal(size=(members, members)) / members).astype(dtype)
    expected = forecast.astype(float)
    expected[:, 1:-1] += matrix @ (expected - expected[0])[:, 1:-1]
    analysis = forecast if in_place else forecast.copy(order)
    Weights((matrix,)).apply(forecast[:, 1:-1], analysis[:, 1:-1])
    assert_allclose(analysis, expected, rtol=0, atol=30 * np.finfo(dtype).eps)


def test_rotations_are_uniform_over_those_that_keep_the_mean(rng):
    x, observations = rng.normal(size=(4, 3)), fe.FieldObs(np.zeros(3), 1e9)
    draws = [
        fe.analyze(x, observations, fe.ETKF(rotate=True), rng=rng).ensemble for _ in range(400)
    ]
    assert abs(np.mean(draws, axis=0) - x.mean(axis=0)).max() < 4 * x.std(axis=0).max() / 20


@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.parametrize(("members", "count"), [(2, 9), (10, 4), (10, 300), (1000, 30)])
def test_global_accuracy_holds_from_useless_to_sharp_observations(rng, name, members, count):
    make, kind, perturbs = FILTERS[name]
    x, y = rng.normal(size=(members, 6)), rng.normal(size=count)
    predicted = x[:, :3] @ rng.normal(size=(3, count))
    # Data that the members cannot fit amplify rounding by 1/std², so the formula gets the rest.
    span = np.linalg.svd(predicted, full_matrices=False)[2][:3].T
    for std, tolerance in [(1e8, 1e-13), (1, 1e-11), (1e-2, 1e-9), (1e-4, 1e-7)]:
        cov = np.full(count, std**2)
        errors = drawn_errors(members, cov) if perturbs else None
        observations = fe.PredictedObs(predicted, y, std)
        result = fe.analyze(x, observations, make(radius=np.inf), rng=SEED).ensemble
        seen = predicted @ span, y @ span, cov[: span.shape[1]]
        expected = plain.analysis(kind, x, *seen, errors=errors @ span if perturbs else None)
        assert_allclose(result, expected, rtol=0, atol=tolerance, err_msg=f"std {std}")


@pytest.mark.parametrize("name", FILTERS)
def test_a_radius_that_covers_everything_gives_the_global_filter(rng, name):
    x, observations = rng.normal(size=(6, 9)), fe.FieldObs(rng.normal(size=9), 0.7)
    wide, whole = (
        fe.analyze(x, observations, FILTERS[name][0](radius=radius, taper="box"), rng=0).ensemble
        for radius in (8, np.inf)
    )
    assert_allclose(wide, whole, rtol=0, atol=1e-11)


@pytest.mark.parametrize("radius", [3, np.inf])
@pytest.mark.parametrize("name", FILTERS)
def test_a_constant_stays_constant_and_observing_it_changes_nothing(rng, name, radius):
    state = {"x": rng.normal(size=(7, 9)), "c": np.full((7, 9), 0.1)}
    method = FILTERS[name][0](radius=radius, **({"rotate": True} if name == "letkf" else {}))
    moved = fe.analyze(state, fe.FieldObs(np.ones(9), 1.0, variable="x"), method, rng=0).ensemble
    assert_array_equal(moved["c"], state["c"])
    still = fe.analyze(state, fe.FieldObs(np.ones(9), 1.0, variable="c"), method, rng=0).ensemble
    assert_array_equal(still["x"], state["x"])


@pytest.mark.parametrize("method", [fe.ETKF(), fe.LETKF(4)])
def test_single_precision_under_a_large_mean_is_as_accurate_as_the_input(rng, method):
    x = rng.normal(1e5, 1, (20, 50)).astype(np.float32)
    observations = fe.FieldObs(rng.normal(1e5, 1, 50), 0.5)
    single, double = (fe.analyze(a, observations, method).ensemble for a in (x, x.astype(float)))
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=0, atol=0.51 * np.spacing(np.float32(1e5)))


@pytest.mark.parametrize("method", [fe.ETKF(), fe.LETKF(1)])
def test_three_members_and_one_value_give_the_known_answer(method):
    result = fe.analyze([[-1.0], [0.0], [1.0]], fe.FieldObs([2.0], 1.0), method)
    assert_allclose(result.ensemble[:, 0], 1 + np.array([-1, 0, 1]) / np.sqrt(2), atol=1e-13)


@pytest.mark.parametrize(
    ("folder", "method"), [("global", fe.ETKF()), ("local_gaspari_cohn_7", fe.LETKF(7))]
)
def test_members_equal_pdafs(data, simd, folder, method):
    pdaf = data / "pdaf"
    x = np.array([np.loadtxt(pdaf / f"inputs_offline/ens_{j}.txt") for j in range(1, 10)])
    y = np.ma.masked_equal(np.loadtxt(pdaf / "inputs_offline/obs.txt"), -999)
    expected = [np.loadtxt(pdaf / folder / f"ens_0{j}_ana.txt") for j in range(1, 10)]
    result = fe.analyze(x, fe.FieldObs(y, 0.5), method)
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "rmse", "within"),
    [(fe.LETKF(500), 0.3993, 5e-5), (fe.ETKF(), 0.4549, 5e-5), (fe.LETKF("auto"), 0.3993, 4e-3)],
)
def test_era5_stations_give_the_reference_error(data, method, rmse, within):
    import xarray as xr

    forecast, truth = (
        xr.load_dataset(data / f"era5_case/{name}.nc").t.sel(isobaricInhPa=850)
        for name in ("forecast", "truth")
    )
    table = np.genfromtxt(data / "era5_case/stations.csv", delimiter=",", names=True)
    stations = fe.PointObs(np.c_[table["lat"], table["lon"]], table["value"], table["std"])
    grid = fe.Grid.latlon(forecast.latitude.values, forecast.longitude.values)
    mean = fe.analyze(forecast.values, stations, method, grid=grid).ensemble.mean(0, np.float64)
    assert np.sqrt(np.mean((mean - truth.values) ** 2)) == pytest.approx(rmse, abs=within)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *[(lambda r=r: fe.LETKF(r), "radius") for r in (0, -1, np.nan, "5km", None)],
        (lambda: fe.EnKF(0), "radius"),
        (lambda: fe.DEnKF(3, taper="cosine"), "taper"),
        (lambda: fe.PiEnKF(radius=3, vertical_radius=0), "vertical_radius"),
        (lambda: fe.PiEnKF("stochastic"), "variant"),
        (lambda: fe.PiEnKF(solver="newton"), "solver"),
        (lambda: fe.ETKF(rotate="no"), "rotate"),
        (lambda: fe.LETKF(3, resampling="norm"), "resampling"),
        (lambda: fe.LETKF(3, weights=np.eye(2)), "not both"),
        (lambda: fe.LETKF(weights=-np.eye(2)), "not negative"),
        (lambda: fe.LETKF(weights=np.ones(2)), "shape"),
    ],
)
def test_bad_settings_are_refused_by_name(make, message):
    with pytest.raises(fe.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("method", "std", "message"),
    [
        (fe.LETKF(3), 1, "no coordinates"),
        (fe.EnKF(vertical_radius=1), 1, "no observation has a level"),
        (fe.LETKF(weights=np.ones((4, 3))), 1, r"\(4, 3\).*\(4, 2\)"),
        (fe.ETKF(), 1e-150, "too small"),
    ],
)
def test_an_impossible_analysis_is_refused_before_anything_is_written(rng, method, std, message):
    x = rng.normal(0, 1e10, (5, 4))
    before = x.copy()
    with pytest.raises(fe.InputError, match=message):
        fe.analyze(x, fe.PredictedObs(x[:, :2], [0.0, 0.0], std), method, out=x)
    assert_array_equal(x, before)
