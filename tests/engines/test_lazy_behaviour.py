"""What a lazy analysis reads and when, and what it refuses."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.sizeof import sizeof
from lazy_cases import LAT, LON, assert_same_diagnostics, ensemble, image, stations

import fastenkf as fe
from fastenkf.engines.dask import chunking
from fastenkf.methods.transform.updates import LocalUpdate


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def counted(values, chunks):
    """A Dask array, and the list to which each reading of a block adds its place."""
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    return da.from_array(values, chunks).map_blocks(read, meta=values[:0]), reads


@pytest.mark.parametrize("method", [fe.LETKF(3), fe.ETKF(), fe.SpectralEnKF()], ids=repr)
def test_no_task_gathers_more_than_a_few_layers(method, rng):
    chunks = (2, 1, -1, -1) if isinstance(method, fe.SpectralEnKF) else (-1, -1, 4, -1)
    forecast = da.random.default_rng(0).random((8, 16, 64, 64), chunks=chunks)
    observed, sizes = fe.FieldObs(rng.random((64, 64)), 1.0, level=0), []
    with (
        dask.config.set({"array.chunk-size": "512KiB"}),
        Callback(posttask=lambda key, result, *_: sizes.append(sizeof(result))),
    ):
        result = fe.analyze(forecast, observed, method, grid=fe.Grid((64, 64)))
        assert 0 < result.diagnostics.spread_after["state"] < 0.289
    assert forecast.nbytes / 32 < max(sizes) < forecast.nbytes / 4


def test_the_ensemble_is_read_once_by_the_call_and_once_for_result_and_diagnostics(rng):
    values, reads = counted(rng.normal(size=(5, 12, 12)), (5, 4, 6))
    forecast = xr.DataArray(values, dims=("member", "y", "x"), name="h")
    result = fe.analyze(forecast, fe.PointObs([[5.5, 5.5]], [0.0], 1.0), fe.LETKF(4))
    assert (result.diagnostics.used, result.diagnostics.dropped) == (1, 0)
    assert "1 observations used" in repr(result)
    assert sorted(reads) == list(np.ndindex(1, 3, 2))
    (variance,) = result.diagnostics.compute_with(result.ensemble.var("member", ddof=1).mean())
    assert result.diagnostics.spread_after["h"] == pytest.approx(float(variance) ** 0.5)
    assert len(reads) == 12


def test_one_tile_of_the_result_reads_only_that_tile(rng):
    forecast, reads = counted(rng.normal(size=(5, 60)), (5, 10))
    observed = fe.FieldObs(np.zeros(60), 1.0)
    result = fe.analyze(forecast, observed, fe.LETKF(3), grid=fe.Grid(60, periodic=True))
    reads.clear()
    result.ensemble[:, :10].compute()
    assert sorted(reads) == [(0, 0)]


def test_a_tile_is_given_only_the_observations_that_reach_it(rng, monkeypatch):
    given, update = {}, LocalUpdate.apply

    def record(own, blocks):
        given[blocks[0].region.points[0]] = sorted(own.network.places.ravel())
        return update(own, blocks)

    monkeypatch.setattr(LocalUpdate, "apply", record)
    observed = [fe.FieldObs(np.zeros(30), 1.0), fe.PointObs([2.5, 8.5, 25.5], [0, 0, 0], 1.0)]
    forecast = da.from_array(rng.normal(size=(5, 30)), (5, 10))
    fe.analyze(forecast, observed, fe.LETKF(2.2)).ensemble.compute()
    assert given[10] == sorted([*range(8, 22), 8.5])


def test_a_lazy_result_can_be_analysed_again():
    results = []
    for forecast in (ensemble(), ensemble().chunk(lat=4)):
        for method in (fe.SpectralEnKF(), fe.LETKF(4000)):
            forecast = fe.analyze(forecast, image(), method, rng=0).ensemble
        results.append(forecast)
    xr.testing.assert_allclose(*results, rtol=0, atol=1e-9)


def test_observations_that_change_after_the_call_do_not_change_the_result():
    observed = image()
    expected = fe.analyze(ensemble(), observed, fe.LETKF(4000))
    result = fe.analyze(ensemble().chunk(lat=4), observed, fe.LETKF(4000))
    observed.values[...] = 0.0
    xr.testing.assert_allclose(result.ensemble, expected.ensemble, rtol=0, atol=1e-9)
    assert_same_diagnostics(pickle.loads(pickle.dumps(result.diagnostics)), expected.diagnostics)


def test_the_threaded_scheduler_leaves_a_persisted_forecast_as_it_is():
    with dask.config.set(scheduler="threads"):
        forecast = ensemble(masked=True).chunk(lat=2).persist()
        fe.analyze(forecast, stations(), fe.ETKF(), inflation=1.5).ensemble.compute()
    assert forecast.identical(ensemble(masked=True))


def test_a_state_in_memory_is_analysed_in_memory_beside_other_lazy_variables():
    forecast = ensemble().assign(land=(("lat", "lon"), da.zeros((len(LAT), len(LON)))))
    result = fe.analyze(forecast, image(), fe.ETKF(), out=forecast).ensemble
    assert result.ps.chunks is None
    assert not result.ps.equals(ensemble().ps)


@pytest.mark.parametrize("method", [fe.ETKF(), fe.SpectralEnKF()], ids=repr)
@pytest.mark.parametrize(
    ("members", "value"), [(5, np.nan), (5, np.inf), (slice(4, None), np.nan), (slice(4), np.nan)]
)
def test_a_bad_value_is_reported_by_the_call_with_its_place_in_the_whole(method, members, value):
    forecast = ensemble()
    forecast.t[members, 2, 5, 7] = value
    messages = []
    for one in (forecast, forecast.chunk(member=4, level=1, lat=4)):
        with pytest.raises(fe.InputError, match=r"at index \(2, 5, 7\)") as error:
            fe.analyze(one, image(), method)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("members", [5, slice(4, None)])
def test_values_whose_variance_overflows_are_refused(members):
    forecast = ensemble()
    forecast.ps[members, 5, 7] = 1e200
    with pytest.raises(fe.InputError, match=r"'ps' is too large to analyse at index \(5, 7\)"):
        fe.analyze(forecast.chunk(member=4), image(), fe.SpectralEnKF())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_analysis_that_overflows_raises_when_it_is_computed(rng):
    forecast = da.from_array(rng.normal(size=(5, 8)).astype("f4"), (5, 4))
    result = fe.analyze(forecast, fe.FieldObs(np.full(8, 1e45), 1.0), fe.ETKF())
    with pytest.raises(fe.InputError, match="overflowed float32"):
        result.ensemble.compute()


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"out": np.empty((5, 8, 8))}, "store result.ensemble"),
        ({"observations": fe.OperatorObs(np.sum, [0.0], 1.0)}, "give PredictedObs"),
        ({"observations": fe.FieldObs(np.zeros((3, 3)), 1.0)}, r"needs \(8, 8\)"),
    ],
)
def test_what_cannot_run_lazily_is_refused_before_anything_is_read(arguments, advice):
    forecast, reads = counted(np.zeros((5, 8, 8)), 4)
    usual = {"observations": fe.FieldObs(np.zeros((8, 8)), 1.0), "method": fe.ETKF()}
    with pytest.raises(fe.InputError, match=advice):
        fe.analyze(forecast, **usual | arguments)
    assert not reads


def test_the_square_root_update_needs_whole_fields_here_too():
    with pytest.raises(fe.InputError, match="use update='perturbed'"):
        fe.analyze(ensemble().chunk(), image(gaps=True), fe.SpectralEnKF(update="sqrt"))


def test_an_ensemble_of_unknown_shape_is_refused():
    forecast = da.ones((5, 8))
    with pytest.raises(fe.InputError, match="compute_chunk_sizes"):
        fe.analyze(forecast[forecast[:, 0] > 0], fe.FieldObs(np.zeros(8), 1.0), fe.ETKF())


def test_without_a_cluster_chunks_are_not_regrouped_beyond_the_memory(monkeypatch):
    monkeypatch.setattr(chunking, "available_memory", lambda: 10**8)
    forecast = da.zeros((100, 1000, 1000), chunks=(1, -1, -1))
    with pytest.raises(fe.InputError, match=r"0\.8 GB .* chunks such as \(100, 167, 1000\)"):
        fe.analyze(forecast, fe.PointObs([[1, 1]], [0.0], 1.0), fe.LETKF(3))
