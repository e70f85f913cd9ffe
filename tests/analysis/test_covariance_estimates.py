import numpy as np
import pytest
import spectral_formulas as plain
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe


def test_the_sample_estimate_is_numpys(rng):
    x = rng.standard_normal((6, 3, 4))
    assert_allclose(fe.covariance(x), np.cov(x.reshape(6, -1).T), atol=1e-14)


@pytest.mark.parametrize("basis", ["dct", "dst", "fft", fe.Wavelet("db2", shifts=2)], ids=str)
def test_the_spectral_estimate_is_the_filters(basis, rng):
    x = plain.correlated_members(rng, 5, 2, (6, 7))
    found = fe.covariance(x, "spectral", grid=fe.Grid((6, 7)), basis=basis, smoothing=3)
    assert_allclose(found, plain.covariance(x, basis, 3), atol=1e-13)


def test_the_taper_wraps_around_a_periodic_grid(rng):
    x = rng.standard_normal((6, 8))
    found = fe.covariance(x, "tapered", grid=fe.Grid(8, 2.0, True), radius=2.5, taper="box")
    near = sum(np.roll(np.eye(8), k, 0) for k in (-1, 0, 1))
    assert_allclose(found, np.cov(x.T) * near, atol=1e-14)


def test_the_taper_measures_great_circles(rng):
    x, grid = rng.standard_normal((6, 1, 2)), fe.Grid.latlon([0], [179.5, -179.5])
    found = fe.covariance(x, "tapered", grid=grid, radius=1000, taper="exponential")
    assert found[0, 1] / fe.covariance(x)[0, 1] == pytest.approx(np.exp(-3.64 * 0.111195), 1e-6)


def test_a_state_too_large_for_a_dense_matrix_is_refused():
    with pytest.raises(fe.InputError, match="limit is 20,000"):
        fe.covariance(np.zeros((2, 200, 200)))


def test_the_errors_are_those_of_theorem_1(rng):
    members, variances = 5, 1 / np.arange(1, 13)
    forward = plain.matrix("dct", (12,))
    truth = forward.T @ np.diag(variances) @ forward
    draws = rng.standard_normal((3000, members, 12)) * np.sqrt(variances) @ forward
    squares = np.sum(variances**2)
    theory = {"sample": squares + variances.sum() ** 2, "spectral": 2 * squares}
    for estimate, expected in theory.items():
        errors = [np.sum((fe.covariance(x, estimate) - truth) ** 2) for x in draws]
        standard_error = np.std(errors) / np.sqrt(len(errors))
        assert abs(np.mean(errors) - expected / (members - 1)) < 3 * standard_error


def test_a_random_field_is_the_sine_series():
    fields = fe.random_field((9, 12), 4000, alpha=2.5, std=3.0, rng=0)
    assert not fields[:, [0, -1]].any()
    assert not fields[:, :, [0, -1]].any()
    assert np.sqrt(np.mean(fields**2)) == pytest.approx(3.0, rel=0.03)
    k, l = np.arange(1, 8), np.arange(1, 11)  # noqa: E741
    rows, columns = (np.sin(np.pi * np.outer(m, np.linspace(0, 1, len(m) + 2))) for m in (k, l))
    theta = rows @ fields @ columns.T * (k[:, None] ** 2 + l**2) ** 1.25
    assert_allclose(theta.std(axis=0) / theta.std(), 1, atol=0.05)


@pytest.mark.parametrize("shape", [(5,), (3, 7), (4, 3, 5)])
def test_a_random_field_has_its_shape_and_follows_its_seed(shape):
    assert fe.random_field(shape, rng=1).shape == shape
    assert_array_equal(fe.random_field(shape, rng=1), fe.random_field(shape, rng=1))
    assert not np.array_equal(fe.random_field(shape, rng=1), fe.random_field(shape, rng=2))
