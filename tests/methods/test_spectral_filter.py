"""The spectral filter against the dense Kalman update for its covariance."""

import pickle

import numpy as np
import pytest
import spectral_formulas as plain
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

import fastenkf as fe
from fastenkf.methods.spectral import layers, solvers, whole_fields
from fastenkf.methods.state import Block

BASES = ["dct", "dst", "fft", "coif2", fe.Wavelet("db2", tensor=True)]
SHIFTED = fe.Wavelet("db2", shifts=3)
SHAPES = [(37,), (8, 11), (3, 4, 6)]
every_basis = pytest.mark.parametrize("basis", BASES, ids=str)
every_basis_and_shifts = pytest.mark.parametrize("basis", [*BASES, SHIFTED], ids=str)
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


def assert_kalman(x, observations, method, operator, error, values, atol=1e-10, prior=None):
    """Check the mean, and then the members: reordering them keeps P and the perturbations."""
    grid = fe.Grid(x.shape[2:])
    if prior is None:
        prior = plain.covariance(x, method.basis, method.smoothing, method.cross_covariance)
    gain = plain.gain(prior, operator, error)
    result = fe.analyze(x, observations, method, grid=grid, rng=5)
    flat, analysis = x.reshape(len(x), -1), result.ensemble.reshape(len(x), -1)
    mean = flat.mean(axis=0)
    assert_allclose(analysis.mean(axis=0), mean + gain @ (values - operator @ mean), 0, atol)
    other = fe.analyze(x[::-1], observations, method, grid=grid, rng=5).ensemble
    change = flat[::-1] - flat
    expected = change - change @ operator.T @ gain.T
    assert_allclose(other.reshape(flat.shape) - analysis, expected, 0, atol)
    return result


def layer_rows(x, *numbers):
    size = x[0, 0].size
    return np.vstack([np.eye(size, x[0].size, layer * size) for layer in numbers])


@pytest.mark.kernel
@every_basis_and_shifts
@every_shape
@pytest.mark.parametrize("smoothing", [1, 4, 5])
def test_a_whole_field_corrects_itself_and_the_other_layers(basis, shape, smoothing, simd, rng):
    x, y = plain.correlated_members(rng, 5, 3, shape), rng.standard_normal(shape)
    method = fe.SpectralEnKF(basis, smoothing=smoothing)
    error = 0.49 * np.eye(y.size)
    assert_kalman(x, fe.FieldObs(y, 0.7, level=1), method, layer_rows(x, 1), error, y.ravel())


@every_basis
@every_shape
@pytest.mark.parametrize("cross", [True, False])
def test_several_layers_are_observed_at_once(basis, shape, cross, rng):
    x, y = plain.correlated_members(rng, 6, 4, shape), rng.standard_normal((3, *shape))
    levels, std = [2, 0, 2], [0.5, 1.5, 0.9]
    sets = [fe.FieldObs(y[k], std[k], level=levels[k]) for k in range(3)]
    method = fe.SpectralEnKF(basis, cross_covariance=cross)
    operator, error = layer_rows(x, *levels), np.diag(np.repeat(np.square(std), y[0].size))
    result = assert_kalman(x, sets, method, operator, error, y.ravel())
    influence = np.diag(
        operator @ plain.gain(plain.covariance(x, basis, 5, cross), operator, error)
    )
    dfs = [one.dfs for one in result.diagnostics.observations]
    assert_allclose(dfs, influence.reshape(3, -1).sum(axis=1), rtol=1e-10)
    assert cross or np.array_equal(result.ensemble[:, [1, 3]], x[:, [1, 3]])


@pytest.mark.kernel
@pytest.mark.parametrize("basis", ["dct", "fft", "db2"])
@pytest.mark.parametrize("kind", ["perturbed", "sqrt", "gap"])
@pytest.mark.parametrize("observed", [1, 2])
def test_a_layer_is_analysed_alike_among_few_layers_and_many(
    basis, kind, observed, rng, monkeypatch
):
    for module in (layers, whole_fields):
        monkeypatch.setattr(module, "TINY_LAYER", 0)
    x, y = plain.correlated_members(rng, 5, 12, (9, 14)), rng.standard_normal((9, 14))
    x[:, 7], y[0, 0] = 3.0, np.nan if kind == "gap" else 0
    sets = [fe.FieldObs(y, 0.5, level=k) for k in range(observed)]
    method = fe.SpectralEnKF(basis, update="sqrt" if kind == "sqrt" else "perturbed")
    few, many, threaded = (
        fe.analyze(own, sets, method, grid=fe.Grid(y.shape), rng=3, threads=threads)
        for own, threads in ((x[:, :3], 1), (x, 1), (x, 3))
    )
    assert_allclose(many.ensemble[:, :3], few.ensemble, 0, 1e-13)
    assert_array_equal(many.ensemble, threaded.ensemble)
    (spread,) = many.diagnostics.spread_after.values()
    assert_allclose(spread**2, many.ensemble.var(axis=0, ddof=1).mean(), 1e-12)


@pytest.mark.kernel
@every_basis
@every_shape
@pytest.mark.parametrize("levels", [[1], [0, 2]])
def test_the_square_root_update_is_the_dense_one(basis, shape, levels, rng):
    x, y = plain.correlated_members(rng, 7, 3, shape), rng.standard_normal((len(levels), *shape))
    std = np.array([0.6, 1.7])[: len(levels)]
    sets = [fe.FieldObs(*one, level=k) for *one, k in zip(y, std, levels, strict=True)]
    method = fe.SpectralEnKF(basis, update="sqrt")
    analysis = fe.analyze(x, sets, method, grid=fe.Grid(shape)).ensemble.reshape(7, -1)

    scale = np.repeat(std, y[0].size)
    prior, operator = plain.covariance(x, basis, 5), layer_rows(x, *levels) / scale[:, None]
    total = operator @ prior @ operator.T + np.eye(len(scale))
    mean = x.mean(axis=0).ravel()
    deviations = x.reshape(7, -1) - mean
    mean += prior @ operator.T @ np.linalg.solve(total, y.ravel() / scale - operator @ mean)
    reduced = prior @ operator.T @ np.linalg.inv(total + linalg.sqrtm(total))
    assert_allclose(analysis, mean + deviations - deviations @ (reduced @ operator).T, 0, 1e-10)


def error_spectrum(basis, shape, rng):
    spectrum = rng.uniform(0.1, 2.0, shape)
    forward = plain.matrix(basis, shape)
    return spectrum, (forward.conj().T @ (spectrum.reshape(-1, 1) * forward)).real


@every_basis
@every_shape
@pytest.mark.parametrize("gaps", [0.0, 0.3])
def test_an_error_spectrum_is_a_correlated_error(basis, shape, gaps, rng):
    x, y = plain.correlated_members(rng, 5, 2, shape), rng.standard_normal(shape)
    spectrum, error = error_spectrum(basis, shape, rng)
    y[rng.random(shape) < gaps] = np.nan
    seen = ~np.isnan(y.ravel())
    observations = fe.FieldObs(y, spectrum=spectrum, level=0)
    operator, error = layer_rows(x, 0)[seen], error[np.ix_(seen, seen)]
    assert_kalman(x, observations, fe.SpectralEnKF(basis), operator, error, y.ravel()[seen])


def mixed_observations(x, rng):
    """A field with gaps and varying error, stations with a full R, and two matrices."""
    shape, size = x.shape[2:], x[0, 0].size
    image, std = rng.standard_normal(shape), rng.uniform(0.3, 1.0, shape)
    image[..., : shape[-1] // 3] = np.nan
    seen = ~np.isnan(image.ravel())
    points = rng.choice(size, 4, replace=False)
    cov = 0.2 * np.eye(4) + 0.1
    dense = rng.standard_normal((2, x[0].size)) / size
    thin = sparse.random(3, x[0].size, density=0.05, random_state=1)
    values = rng.standard_normal(9)
    sets = [
        fe.FieldObs(image, std, level=0),
        fe.PointObs(np.column_stack(np.unravel_index(points, shape)), values[:4], cov=cov, level=2),
        fe.OperatorObs(dense, values[4:6], 0.1),
        fe.OperatorObs(thin, values[6:], [0.2, 0.3, 0.4]),
    ]
    operator = np.vstack([layer_rows(x, 0)[seen], layer_rows(x, 2)[points], dense, thin.toarray()])
    error = linalg.block_diag(
        np.diag(std.ravel()[seen] ** 2), cov, np.diag([0.01, 0.01, 0.04, 0.09, 0.16])
    )
    return sets, operator, error, np.concatenate([image.ravel()[seen], values])


@every_basis_and_shifts
@every_shape
@pytest.mark.parametrize("cross", [True, False])
def test_any_linear_observations_are_solved_jointly(basis, shape, cross, rng):
    x = plain.correlated_members(rng, 5, 3, shape)
    sets, *dense = mixed_observations(x, rng)
    result = assert_kalman(x, sets, fe.SpectralEnKF(basis, cross_covariance=cross), *dense)
    assert result.diagnostics.solver == {"cholesky_size": len(dense[2])}


@pytest.mark.kernel
@every_basis_and_shifts
@pytest.mark.parametrize("tolerance", [1e-7, 1e-12])
def test_conjugate_gradients_reach_their_tolerance(basis, tolerance, rng, monkeypatch):
    monkeypatch.setattr(solvers, "_MOST_DIRECT", 0)
    x = plain.correlated_members(rng, 5, 3, (12, 15))
    sets, *dense = mixed_observations(x, rng)
    method = fe.SpectralEnKF(basis, tolerance=tolerance)
    result = assert_kalman(x, sets, method, *dense, atol=10 * tolerance)
    assert list(result.diagnostics.solver) == ["cg_iterations"]


@pytest.mark.kernel
@pytest.mark.parametrize("gaps", [np.s_[1:3, 20:31], np.s_[0, 0], np.s_[-1, -1], np.s_[:, ::2]])
def test_conjugate_gradients_take_gaps_of_any_form(gaps, simd, rng, monkeypatch):
    monkeypatch.setattr(solvers, "_MOST_DIRECT", 0)
    x, y = plain.correlated_members(rng, 4, 1, (5, 43)), rng.standard_normal((5, 43))
    y[gaps] = np.nan
    seen = ~np.isnan(y.ravel())
    dense = np.eye(y.size)[seen], 0.25 * np.eye(seen.sum()), y.ravel()[seen]
    assert_kalman(x, fe.FieldObs(y, 0.5), fe.SpectralEnKF(tolerance=1e-12), *dense)


@pytest.mark.parametrize(
    ("settings", "gap"),
    [({}, False), ({"basis": "fft", "update": "sqrt"}, False), ({}, True),
     ({"basis": SHIFTED}, False), ({"basis": "haar", "partial": "augmented"}, True),
     ({"partial": "subdomain"}, True)],
)  # fmt: skip
def test_an_update_corrects_other_states_as_if_they_were_further_layers(settings, gap, rng):
    """As the smoother and the engines use it: restricted, pickled, and a few layers at a time."""
    x, y = plain.correlated_members(rng, 6, 6, (9, 14)), rng.standard_normal((9, 14))
    y[:2] = np.nan if gap else 0
    found = {}

    class AlsoOnOthers(fe.SpectralEnKF):
        def _solve(self, problem):
            update = super()._solve(problem)
            for own in [1], [0, 2]:
                region = problem.variables[0].region(own)
                found[tuple(own)] = block = Block.of(region, x[:, 3:][:, own].copy())
                pickle.loads(pickle.dumps(update.restrict([region]))).apply([block])
            return update

        def __reduce__(self):
            return object.__new__, (fe.SpectralEnKF,), vars(self)

    call = {"observations": fe.FieldObs(y, 0.5, level=1), "grid": fe.Grid(y.shape), "rng": 2}
    expected = fe.analyze(x, method=fe.SpectralEnKF(**settings), **call).ensemble
    present = fe.analyze(x[:, :3], method=AlsoOnOthers(**settings), **call).ensemble
    assert_allclose(present, expected[:, :3], 0, 1e-12)
    assert len(found) == 2
    for own, block in found.items():
        assert_allclose(block.analysis, expected[:, 3:][:, own].reshape(6, -1, y.size), 0, 1e-12)


def test_errors_that_differ_by_orders_of_magnitude_converge(rng, monkeypatch):
    monkeypatch.setattr(solvers, "_MOST_DIRECT", 0)
    x, y = plain.correlated_members(rng, 5, 1, (12, 15)), rng.standard_normal((12, 15))
    std = np.resize(np.geomspace(0.01, 1e4, 15), y.shape)
    dense = np.eye(y.size), np.diag(std.ravel() ** 2), y.ravel()
    assert_kalman(x, fe.FieldObs(y, std), fe.SpectralEnKF(), *dense, atol=1e-6)


def test_a_large_field_with_a_gap_takes_few_iterations(rng):
    x, y = fe.random_field((96, 96), 8, alpha=2, rng=rng), fe.random_field((96, 96), rng=rng)
    y[20:50, 30:70] = np.nan
    result = fe.analyze(x, fe.FieldObs(y, rng.uniform(0.2, 0.4, y.shape)), fe.SpectralEnKF())
    assert result.diagnostics.solver["cg_iterations"] < 50


def test_failure_to_converge_is_an_error_that_changes_nothing(rng, monkeypatch):
    monkeypatch.setattr(solvers, "_MOST_DIRECT", 0)
    monkeypatch.setattr(solvers, "_MOST_ITERATIONS", 2)
    x = plain.correlated_members(rng, 5, 3, (12, 15))
    before, sets = x.copy(), mixed_observations(x, rng)[0]
    with pytest.raises(fe.InputError, match="conjugate gradients reached"):
        fe.analyze(x, sets, fe.SpectralEnKF(), grid=fe.Grid((12, 15)), out=x)
    assert_array_equal(x, before)


def test_slow_convergence_falls_back_to_cholesky(rng):
    x = fe.random_field((48, 48), 4, alpha=1.5, rng=rng)
    coords, values = rng.uniform(0, 47, (500, 2)), rng.standard_normal(500)
    result = fe.analyze(x, fe.PointObs(coords, values, 1e-6), fe.SpectralEnKF(), rng=0)
    assert result.diagnostics.solver == {"cg_iterations": 125, "cholesky_size": 500}
    assert result.diagnostics.observations[0].rms_after < 1e-4


@every_basis
def test_masked_points_have_no_deviation_and_stay(basis, rng):
    x, y = plain.correlated_members(rng, 5, 1, (8, 11))[:, 0], rng.standard_normal((8, 11))
    land = rng.random((8, 11)) < 0.3
    analysis = fe.analyze(np.where(land, np.nan, x), fe.FieldObs(y, 0.5), fe.SpectralEnKF(basis))
    sea, mean = ~land.ravel(), x.mean(axis=0).ravel()
    prior = plain.covariance(np.where(land, 0, x)[:, None], basis, 5)[np.ix_(sea, sea)]
    gain = plain.gain(prior, np.eye(sea.sum()), 0.25 * np.eye(sea.sum()))
    expected = mean[sea] + gain @ (y.ravel() - mean)[sea]
    assert_allclose(analysis.ensemble.mean(axis=0)[~land], expected, 0, 1e-10)
    assert np.isnan(analysis.ensemble[:, land]).all()


@every_basis
def test_the_augmented_state_observes_the_masked_copy(basis, rng):
    x, y = plain.correlated_members(rng, 5, 2, (8, 11)), rng.standard_normal((8, 11))
    mask = rng.random((8, 11)) < 0.6
    observations = fe.FieldObs(np.where(mask, y, np.nan), 0.5, level=1)
    method = fe.SpectralEnKF(basis, partial="augmented")
    analysis = fe.analyze(x, observations, method, grid=fe.Grid((8, 11))).ensemble
    augmented = np.concatenate([x, x[:, 1:] * mask], axis=1)
    operator, mean = layer_rows(augmented, 2), augmented.mean(axis=0).ravel()
    gain = plain.gain(plain.covariance(augmented, basis, 5), operator, 0.25 * np.eye(88))
    expected = mean + gain @ ((y * mask).ravel() - operator @ mean)
    assert_allclose(analysis.mean(axis=0).ravel(), expected[: 2 * 88], 0, 1e-10)


@every_basis
def test_the_subdomain_is_analysed_alone(basis, rng):
    x, y = plain.correlated_members(rng, 5, 2, (10, 13)), np.full((10, 13), np.nan)
    box = np.s_[..., 2:8, 3:12]
    y[box] = rng.standard_normal((6, 9))
    method = fe.SpectralEnKF(basis, partial="subdomain")
    analysis = fe.analyze(x, fe.FieldObs(y, 0.5, level=1), method, grid=fe.Grid(y.shape)).ensemble
    operator, mean = layer_rows(x[box], 1), x[box].mean(axis=0).ravel()
    gain = plain.gain(plain.covariance(x[box], basis, 5), operator, 0.25 * np.eye(54))
    expected = mean + gain @ (y[box].ravel() - operator @ mean)
    assert_allclose(analysis[box].mean(axis=0).ravel(), expected, 0, 1e-10)
    assert_array_equal(analysis[..., np.isnan(y)], x[..., np.isnan(y)])


@pytest.mark.kernel
@given(
    basis=st.sampled_from(BASES),
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=3).map(tuple),
    members=st.integers(2, 11),
    smoothing=st.integers(1, 9),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_any_shape_and_precision_gives_the_kalman_update(basis, shape, members, smoothing, dtype):
    rng = np.random.default_rng(members)
    x, y = plain.correlated_members(rng, members, 2, shape).astype(dtype), rng.random(shape)
    method = fe.SpectralEnKF(basis, smoothing=smoothing)
    prior = plain.covariance(x.astype(float), basis, smoothing)
    dense = layer_rows(x, 0), np.eye(y.size), y.ravel()
    tolerance = 2e-5 if dtype == "f4" else 1e-10
    assert_kalman(x, fe.FieldObs(y, 1.0, level=0), method, *dense, tolerance, prior)


@pytest.mark.kernel
@pytest.mark.parametrize("basis", ["dct", "fft", "db4"])
def test_a_field_of_many_tiles_matches_the_plain_script(basis, simd, rng):
    x, y = plain.correlated_members(rng, 3, 2, (130, 258)), rng.standard_normal((130, 258))
    method = fe.SpectralEnKF(basis, smoothing=3)
    result = fe.analyze(x, fe.FieldObs(y, 0.5, level=0), method, grid=fe.Grid(y.shape))
    z = [plain.transform(basis, x[:, k] - x[:, k].mean(axis=0)) for k in range(2)]
    d = [plain.smooth(basis, (one * z[0].conj()).sum(axis=0) / 2, 3) for one in z]
    expected = d / (d[0] + 0.25) * plain.transform(basis, y[None] - x[:, 0].mean(axis=0))
    assert_allclose(plain.transform(basis, (result.ensemble - x).mean(axis=0)), expected, 0, 1e-10)


@pytest.mark.parametrize("gaps", [False, True])
def test_variables_keep_their_own_precision(gaps, rng):
    x, y = plain.correlated_members(rng, 5, 2, (9, 8)).astype("f4"), rng.standard_normal((9, 8))
    y[0, 0] = np.nan if gaps else 0
    observations, method = fe.FieldObs(y, 0.5, variable="a"), fe.SpectralEnKF()
    double = {"a": x[:, 0].astype(float), "b": x[:, 1].astype(float)}
    mixed = fe.analyze({**double, "a": x[:, 0]}, observations, method, rng=1).ensemble
    expected = fe.analyze(double, observations, method, rng=1).ensemble
    assert_array_equal(mixed["a"], expected["a"].astype("f4"))
    assert_array_equal(mixed["b"], expected["b"])


@pytest.mark.parametrize("basis", ["dct", "dst", "fft", "coif2"])
@pytest.mark.parametrize("kind", ["std", "spectrum", "spectrum with a gap", "stations"])
@pytest.mark.parametrize("center", [True, False])
def test_the_perturbations_have_the_error_covariance(basis, kind, center, rng):
    """So the analysis spread is the Kalman one, in the FFT's real modes too."""
    count, shape = 10_000, (4, 6)
    x, y = 30 * rng.standard_normal((count, 1, *shape)), rng.standard_normal(shape)
    spectrum, error = error_spectrum(basis, shape, rng)
    seen = np.arange(24) >= (kind == "spectrum with a gap")
    if kind == "std":
        observations, error = fe.FieldObs(y, 1.2), 1.44 * np.eye(24)
    elif kind == "stations":
        observations = fe.PointObs(fe.Grid(shape).coordinates(), y.ravel(), cov=error)
    else:
        observations = fe.FieldObs(np.where(seen.reshape(shape), y, np.nan), spectrum=spectrum)
    method = fe.SpectralEnKF(basis, center=center)
    analysis = fe.analyze(x[:, 0], observations, method, rng=rng).ensemble.reshape(count, -1)

    flat, error = x.reshape(count, -1), error[np.ix_(seen, seen)]
    gain = plain.gain(plain.covariance(x, basis, 5), np.eye(24)[seen], error)
    noise = (analysis - flat) @ np.linalg.pinv(gain).T - (y.ravel() - flat)[:, seen]
    white = np.linalg.solve(np.linalg.cholesky(error), noise.T)
    assert_allclose(np.cov(white), np.eye(len(white)), rtol=0, atol=6 / np.sqrt(count))
    offset = np.sqrt(count * np.mean(white.mean(axis=1) ** 2))
    assert offset < 1e-8 if center else 0.5 < offset < 1.6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap", [0, 5])
def test_too_few_members_for_the_observed_layers_give_a_warning(gap, rng):
    x, y = plain.correlated_members(rng, 7, 3, (16,)), rng.standard_normal((3, 16))
    y[:, :gap] = np.nan
    call = fe.FieldObs(y, 1.0), fe.SpectralEnKF(smoothing=1)
    fe.analyze(x, *call, grid=fe.Grid(16))
    with pytest.warns(RuntimeWarning, match="6 members are few for 3 layers"):
        fe.analyze(x[:6], *call, grid=fe.Grid(16))


RING = np.where(np.eye(4) > 0, np.nan, 1.0)


@pytest.mark.parametrize(
    ("observations", "settings", "advice"),
    [
        (fe.FieldObs(RING, 1.0), {"update": "sqrt"}, "update='perturbed'"),
        (fe.FieldObs(np.ones((4, 4)), 1.0), {"update": "sqrt", "basis": SHIFTED}, "perturbed"),
        (fe.FieldObs(RING, 1.0), {"partial": "subdomain"}, "rectangle"),
        (fe.FieldObs(RING, [1, 2, 3, 4]), {"partial": "augmented"}, "one std"),
        (fe.FieldObs(RING, spectrum=np.ones(5)), {}, r"\(5,\).*\(4, 4\)"),
        (fe.OperatorObs(lambda x: x[:, 0, 0], 1.0, 1.0), {}, "LETKF"),
        (fe.PredictedObs(np.eye(3), np.ones(3), 1.0), {}, "LETKF"),
        (fe.FieldObs(RING, 1.0), {"smoothing": 0}, "smoothing"),
        (fe.FieldObs(RING, 1.0), {"update": "root"}, "'sqrt'"),
    ],
)
def test_what_the_filter_cannot_serve_is_refused_with_advice(observations, settings, advice, rng):
    with pytest.raises(fe.InputError, match=advice):
        fe.analyze(rng.random((3, 4, 4)), observations, fe.SpectralEnKF(**settings))


def test_an_unstructured_grid_is_refused(rng):
    grid = fe.Grid.points(rng.random((5, 2)))
    with pytest.raises(fe.InputError, match="LETKF"):
        fe.analyze(rng.random((3, 5)), fe.FieldObs(np.ones(5), 1.0), fe.SpectralEnKF(), grid=grid)
