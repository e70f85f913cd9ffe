"""What `analyze` does around every method."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastenkf as fe
from fastenkf._support import limits


def kalman_mean(members, operator, values, error):
    mean, prior = members.mean(axis=0), np.cov(members.T)
    total = operator @ prior @ operator.T + error
    return mean + prior @ operator.T @ np.linalg.solve(total, values - operator @ mean)


def test_the_four_kinds_of_observation_agree(rng):
    x, values = rng.standard_normal((6, 8)), np.array([1.0, -1.0])
    operator, field = np.eye(8)[[2, 5]], np.full(8, np.nan)
    field[[2, 5]] = values
    inflated = x.mean(axis=0) + 1.2 * (x - x.mean(axis=0))
    for observations in (
        fe.FieldObs(field, 0.5),
        fe.PointObs([2, 5], values, 0.5),
        fe.PointObs([[2], [5]], values, cov=0.25 * np.eye(2)),
        fe.OperatorObs(operator, values, 0.5),
        fe.OperatorObs(sparse.coo_matrix(operator), values, [0.5, 0.5]),
        fe.OperatorObs(lambda members: members[:, [2, 5]], values, 0.5),
        fe.PredictedObs(x[:, [2, 5]], values, 0.5),
    ):
        found = fe.analyze(x, observations, fe.ETKF(), inflation=1.2).ensemble.mean(axis=0)
        assert_allclose(found, kalman_mean(inflated, operator, values, 0.25 * np.eye(2)), 1e-12)


def test_a_matrix_reads_the_variables_in_order(rng):
    ensemble = {
        "field": rng.random((6, 2, 4)),
        "parameter": rng.random(6),
        "line": rng.random((6, 3)),
    }
    operator, values = rng.random((3, 12)), rng.random(3)
    found = fe.analyze(ensemble, fe.OperatorObs(operator, values, 1.0), fe.ETKF()).ensemble

    def flat(variables):
        return np.hstack([one.reshape(6, -1) for one in variables.values()])

    assert [one.shape for one in found.values()] == [one.shape for one in ensemble.values()]
    assert_allclose(
        flat(found).mean(axis=0), kalman_mean(flat(ensemble), operator, values, np.eye(3))
    )


def test_an_operator_sees_the_callers_type_and_cannot_change_it(rng):
    def meddle(ensemble):
        ensemble["t"][0] = 0

    with pytest.raises(ValueError, match="read-only"):
        fe.analyze({"t": rng.random((3, 4))}, fe.OperatorObs(meddle, [1], 1), fe.ETKF())


def test_diagnostics_are_the_plain_statistics(rng):
    x, y = rng.standard_normal((7, 5, 6)), rng.standard_normal((5, 6))
    y[0, 0], y[1, 1] = np.nan, 50.0
    for observations in (fe.FieldObs(y, 0.5), fe.OperatorObs(np.eye(30), y, 0.5)):
        result = fe.analyze(x, observations, fe.ETKF(), qc=6)
        fit, used = result.diagnostics.observations[0], np.abs(y) < 50
        assert (fit.used, fit.dropped) == (28, {"missing": 1, "qc": 1})
        assert fit.status.diagonal()[:3].tolist() == ["missing", "qc", "used"]
        for members, bias, rms, spread, mean in (
            (x, fit.bias_before, fit.rms_before, fit.spread_before, fit.forecast),
            (result.ensemble, fit.bias_after, fit.rms_after, fit.spread_after, fit.analysis),
        ):
            misfit, variance = (y - members.mean(axis=0))[used], members.var(axis=0, ddof=1)[used]
            assert_allclose([bias, rms**2], [misfit.mean(), np.mean(misfit**2)])
            assert spread**2 == pytest.approx(variance.mean())
            assert_allclose(mean, np.where(np.isnan(y), np.nan, members.mean(axis=0)))
        expected = (y - x.mean(axis=0)) ** 2 / (x.var(axis=0, ddof=1) + 0.25)
        assert fit.chi2 == pytest.approx(expected[used].mean())
        spreads = result.diagnostics.spread_before, result.diagnostics.spread_after
        for members, spread in zip((x, result.ensemble), spreads, strict=True):
            assert spread["state"] ** 2 == pytest.approx(members.var(axis=0, ddof=1).mean())


@pytest.mark.parametrize("count", [1, 2])
def test_a_missing_observation_needs_no_std(count):
    stations = fe.PointObs([0] * count, [np.nan] * count, [np.nan] * count)
    assert fe.analyze([[0.0], [1.0]], stations, fe.ETKF()).diagnostics.dropped == count


def test_qc_counts_expected_standard_deviations():
    members = np.array([[-3.0], [0.0], [3.0]])
    stations = fe.PointObs([0, 0], [-9.99, 10.01], 4.0)
    fit = fe.analyze(members, stations, fe.ETKF(), qc=2).diagnostics.observations[0]
    assert fit.status.tolist() == ["used", "qc"]


def test_dropping_an_observation_drops_its_rows_of_cov(rng):
    x, cov = rng.standard_normal((6, 3)), 0.5 * np.eye(3) + 0.3
    found = fe.analyze(x, fe.OperatorObs(np.eye(3), [1, np.nan, 2], cov=cov), fe.ETKF()).ensemble
    assert_allclose(found.mean(axis=0), kalman_mean(x, np.eye(3)[::2], [1, 2], cov[::2, ::2]))


def test_bounds_go_by_variable_and_hold_in_single_precision(rng):
    x = rng.standard_normal((5, 40)).astype("f4")
    found = fe.analyze({"a": x, "b": x}, [], fe.ETKF(), bounds={"a": (-0.1, 0.1)}).ensemble
    assert 0.1 - 1e-8 < np.abs(found["a"].astype(float)).max() <= 0.1
    assert_array_equal(found["b"], x)


def test_out_may_be_another_array_or_overlap(rng):
    block, field = rng.standard_normal((7, 9)), fe.FieldObs(np.ones(9), 1.0)
    expected = fe.analyze(block[:6], field, fe.SpectralEnKF(), rng=0).ensemble
    for out in (np.empty((6, 9)), np.empty((6, 9), order="F"), block[1:]):
        assert fe.analyze(block[:6], field, fe.SpectralEnKF(), rng=0, out=out).ensemble is out
        assert_array_equal(out, expected)


def test_an_error_leaves_an_ensemble_in_place_untouched(rng):
    x = rng.standard_normal((4, 6))
    x[:, 0] = np.nan
    before = x.copy()
    with pytest.raises(fe.InputError, match="coords"):
        fe.analyze(x, fe.PredictedObs(x[:, 1:], np.ones(5), 1), fe.LETKF(2), inflation=2, out=x)
    assert_array_equal(x, before)


X, Y = np.arange(12.0).reshape(3, 4) ** 2, np.ones(4)
BEYOND_ITS_COLUMNS = sparse.csr_matrix(([1.0], [9], [0, 1]), (1, 4))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"ensemble": [[1, 2], [3]]}, "rectangular"),
        ({"ensemble": X * 1j}, "real numbers"),
        ({"ensemble": "forecast.nc"}, "real numbers, not str"),
        ({"ensemble": 3.0}, "shape"),
        ({"ensemble": {}}, "no variables"),
        ({"ensemble": X * 1e200}, "too large"),
        ({"ensemble": np.zeros((3, 0))}, "empty"),
        ({"ensemble": np.zeros((10_001, 4))}, "2 to 10,000 members"),
        ({"observations": Y}, "FieldObs, PointObs"),
        ({"observations": fe.FieldObs([1, np.inf, 1, 1], 1)}, r"infinite at index \(1,\)"),
        ({"observations": fe.FieldObs(Y, 1, variable="q")}, "'q'"),
        ({"observations": fe.FieldObs(Y, 1, level=850)}, "no level 850"),
        ({"observations": fe.FieldObs(Y, 1, spectrum=Y)}, "either std or spectrum"),
        ({"observations": fe.FieldObs(Y, spectrum=Y)}, "use SpectralEnKF"),
        ({"observations": fe.PointObs([[1, 2]], [1], 1)}, r"\(1, 2\).*\(1, 1\)"),
        ({"observations": fe.OperatorObs(np.eye(5), np.ones(5), 1)}, r"\(5, 5\).*\(5, 4\)"),
        ({"observations": fe.OperatorObs(BEYOND_ITS_COLUMNS, 1, 1)}, "valid sparse"),
        ({"observations": fe.OperatorObs(Y * np.nan, 1, 1)}, "not finite"),
        ({"observations": fe.OperatorObs(np.transpose, Y, 1)}, r"\(4, 3\).*\(3, 4\)"),
        ({"observations": fe.PredictedObs(np.where(X > 99, np.nan, X), Y, 1)}, "member 2"),
        ({"method": fe.ETKF}, "method must be"),
        ({"grid": (4,)}, "Grid"),
        ({"inflation": 0}, "inflation"),
        ({"inflation": "rtps"}, "inflation"),
        ({"bounds": (1, 0)}, "no value possible"),
        ({"bounds": 0}, r"\(low, high\)"),
        ({"bounds": {"q": (0, 1)}}, "'q'"),
        ({"qc": -1}, "qc"),
        ({"rng": "seed"}, "rng"),
        ({"threads": 0}, "threads"),
        ({"out": X.T}, r"\(4, 3\).*\(3, 4\)"),
        ({"out": X.astype("f4")}, "float32"),
        ({"out": X.tolist()}, "writable"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    good = {"ensemble": X, "observations": fe.FieldObs(Y, 1.0), "method": fe.ETKF()}
    with pytest.raises(fe.InputError, match=cause):
        fe.analyze(**{**good, **arguments})


def test_an_ensemble_beyond_the_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**9)
    with pytest.raises(fe.InputError, match=r"needs .* GB of memory, but 1 GB"):
        fe.analyze(np.broadcast_to(0.0, (100, 10_000, 10_000)), [], fe.ETKF())


def test_importing_the_package_loads_no_heavy_library():
    heavy = "{'xarray', 'netCDF4', 'matplotlib', 'dask', 'tqdm', 'pandas'}"
    script = f"import sys; from fastenkf import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
