"""On a real cluster of two small worker processes, which these tests start on loopback."""

import os
import re
import runpy
import signal
import sys
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
from distributed import Client, Scheduler, Worker
from lazy_cases import assert_as_in_memory, ensemble, image, stations
from running import METHODS, STATIONS, direct, installed, refusal, small_ensemble, stored, succeeded

import fastenkf as fe
from fastenkf.cli.analyze import connection
from fastenkf.cli.analyze.cluster import Cluster
from fastenkf.io.statistics import Statistic
from fastenkf.io.streams import Streams

LIMIT = 384 * 2**20
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
PATIENCE = "distributed.scheduler.no-workers-timeout"


@pytest.fixture(scope="module")
def cluster():
    # Dask caps the threads of its workers through the environment of this process.
    with (
        mock.patch.dict(os.environ),
        # By default, a killed worker is closed for good unless it is back within 15 s.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        connection.local_cluster(2, memory_limit=LIMIT) as started,
    ):
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


def worker_processes(client):
    return set(client.run(os.getpid).values())


@pytest.mark.parametrize("method", [fe.EnKF(), fe.EnKF(4000), fe.SpectralEnKF()], ids=repr)
def test_a_cluster_gives_the_analysis_in_memory(client, method):
    chunks, observations = {"member": 4}, [image(), stations()]
    assert_as_in_memory(ensemble(masked=True), chunks, observations, method, inflation=fe.RTPS(0.5))


def test_bad_input_on_a_worker_is_an_input_error_for_the_caller(client):
    forecast = ensemble()
    forecast.ps[6, 1, 2] = np.nan
    with pytest.raises(fe.InputError, match=r"member 6 at index \(1, 2\)"):
        fe.analyze(forecast.chunk(member=2), image(), fe.SpectralEnKF())


@pytest.mark.parametrize("method", [fe.LETKF(2), fe.SpectralEnKF()], ids=repr)
def test_chunks_that_lie_across_the_filters_are_regrouped_on_disk(client, method, rng):
    forecast = xr.DataArray(rng.normal(size=(16, 16, 16)), dims=("member", "y", "x"))
    chunks = {"y": 2} if isinstance(method, fe.SpectralEnKF) else {"member": 2}
    observed = fe.PointObs([[3.5, 3.5], [9.0, 12.5]], [1.0, -1.0], 0.5)
    with dask.config.set({"array.chunk-size": "4KiB"}):
        lazy = assert_as_in_memory(forecast, chunks, observed, method)
    assert any("p2p" in name for name in lazy.ensemble.data.dask.layers)


def test_the_example_finds_the_truth(cluster, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/dask_cluster.py"))
    example["main"](cluster.scheduler_address)
    before, after, warmest, truth = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert after < before / 10
    assert warmest == pytest.approx(truth, abs=0.2)


def write_inputs(folder, *, per_member=False, **encoding):
    """The command's arguments for a forecast with a constant, and for some stations."""
    forecast = small_ensemble(6).assign(terrain=lambda one: 0 * one.u.isel(plev=0, drop=True))
    forecast.t.encoding = encoding
    parts = [forecast.isel(member=k) for k in range(6)] if per_member else [forecast]
    names = [f"forecast{k}.nc" for k in range(len(parts))]
    for part, name in zip(parts, names, strict=True):
        part.to_netcdf(folder / name)
    (folder / "stations.csv").write_text(STATIONS)
    return [*names, "--obs", "stations.csv", "--inflation", "1.1"]


def assert_same_files(ours, theirs):
    (description, values), (expected_description, expected) = stored(ours), stored(theirs)
    assert description == expected_description
    for name, one in expected.items():
        np.testing.assert_allclose(values[name], one, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "layout"),
    [("spectral", {}), ("letkf", {"zlib": True}), ("enkf", {"per_member": True})],
    ids=["one file", "compressed", "one file per member"],
)
def test_the_command_on_a_scheduler_does_what_it_does_in_memory(
    cluster, method, layout, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # the workers stay in another folder
    arguments = [*write_inputs(tmp_path, **layout), "--method", method, *METHODS[method]]
    expected = succeeded(direct(*arguments, "-o", "memory"))
    with mock.patch.object(Cluster, "block_bytes", return_value=4096):
        run = succeeded(direct(*arguments, "-o", "lazy", "--scheduler", cluster.scheduler_address))
    for name in arguments[:6] if "per_member" in layout else [""]:
        assert_same_files(tmp_path / "lazy" / name, tmp_path / "memory" / name)
    assert re.split(r"[\d.]+ s\b|Wrote.*", run.out) == re.split(r"[\d.]+ s\b|Wrote.*", expected.out)


def test_the_command_starts_its_own_workers_and_says_nothing_of_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [*write_inputs(tmp_path), "--method", "etkf"]
    succeeded(direct(*arguments, "-o", "memory.nc", "--obs-out", "memory.csv"))
    run = installed(*arguments, "-o", "lazy.nc", "--obs-out", "lazy.csv", "--workers", 1)
    assert (run.status, run.err) == (0, "")
    assert_same_files("lazy.nc", "memory.nc")
    assert len(Path("lazy.csv").read_text().splitlines()) == STATIONS.count("\n")


def test_the_command_refuses_with_one_message_and_leaves_no_output(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments, address = [*write_inputs(tmp_path), "-o", "out.nc"], cluster.scheduler_address
    before = set(tmp_path.iterdir())
    for options, message in [
        (["--workers", 0], "--workers must be a whole number"),
        (["--workers", 1, "--scheduler", address], "not allowed with"),
        (["--scheduler", "nonsense://"], "cannot connect to the scheduler nonsense://"),
        (["--scheduler", address, "--method", "morphing"], "it takes only FieldObs"),
    ]:
        assert message in refusal(direct(*arguments, *options))
        assert dask.config.get("scheduler", None) is None
    monkeypatch.setattr(connection, "_VERSION", "0.0")
    assert "every worker needs fastenkf 0.0" in refusal(direct(*arguments, "--scheduler", address))
    assert set(tmp_path.iterdir()) == before


def test_a_worker_that_goes_is_not_taken_for_one_without_the_package():
    client = mock.Mock()
    client.run.return_value = {"gone": distributed.comm.CommClosedError(), "bare": ImportError()}
    with pytest.raises(fe.InputError, match="but bare has none"):
        connection._check_versions(client)


@contextmanager
def scheduler_and_worker(cluster, patience=None):
    """Of their own, so that a test may close them, but in the event loop of `cluster`."""

    async def start():
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
        scheduler = await Scheduler(port=0, **loopback)
        return scheduler, await Worker(scheduler.address, nthreads=1, **loopback)

    with dask.config.set({PATIENCE: patience}):
        scheduler, worker = cluster.sync(start)
    try:
        yield scheduler, worker
    finally:
        cluster.sync(worker.close)
        cluster.sync(scheduler.close)


@pytest.mark.parametrize(
    ("lost", "impatient"),
    [
        ("worker at the start", "command"),
        ("worker", "command"),
        ("worker", "scheduler"),
        ("worker", "command and scheduler"),
        ("scheduler", "neither"),
    ],
)
def test_the_command_gives_up_on_a_cluster_that_fails(
    cluster, lost, impatient, tmp_path, monkeypatch
):
    def lose(*_):
        cluster.sync((scheduler if lost == "scheduler" else worker).close)

    monkeypatch.chdir(tmp_path)
    arguments = [*write_inputs(tmp_path), "--method", "etkf", "-o", "out.nc"]
    before = set(tmp_path.iterdir())
    ours, theirs = ("0.2s" if one in impatient else None for one in ("command", "scheduler"))
    with (
        dask.config.set({PATIENCE: ours, "distributed.comm.timeouts.connect": "1s"}),
        scheduler_and_worker(cluster, theirs) as (scheduler, worker),
    ):
        if lost == "worker at the start":
            lose()
        monkeypatch.setattr(Statistic, "__init__", lose)
        run = direct(*arguments, "--scheduler", scheduler.address, "--mean", "mean.nc")
    assert run.status == 2
    assert ("scheduler has gone" if lost == "scheduler" else "no worker for 0.2 s") in run.err
    assert set(tmp_path.iterdir()) == before


def test_a_task_that_no_worker_may_take_is_a_timeout_too(cluster):
    # The scheduler says the same of a task that was under way when the last worker went.
    with (
        scheduler_and_worker(cluster, "0.2s") as (scheduler, _),
        pytest.raises(TimeoutError, match=r"no worker for 0\.2 s"),
        connection.connect(scheduler.address, None) as client,
    ):
        client.submit(int, workers=["absent"]).result()


@pytest.mark.skipif(sys.platform != "linux", reason="reads a process's peak memory from /proc")
@pytest.mark.parametrize("method", [fe.LETKF(4), fe.ETKF(), fe.SpectralEnKF()], ids=repr)
def test_an_ensemble_four_times_a_workers_limit_is_analysed_within_it(client, method, rng):
    spectral = isinstance(method, fe.SpectralEnKF)
    shape = (24, 128, 256, 256) if spectral else (24, 32, 512, 512)  # it takes whole layers
    chunks = (8, 1, -1, -1) if spectral else (-1, -1, 4, -1)
    forecast = da.random.default_rng(0).random(shape, chunks=chunks)
    assert forecast.nbytes >= 4 * LIMIT
    grid, processes = fe.Grid(shape[2:]), worker_processes(client)
    if spectral:
        observed = fe.FieldObs(rng.random(grid.shape), 0.3, level=0)
    else:
        observed = fe.PointObs(rng.uniform(0, 511, (5000, 2)), rng.random(5000), 0.3, level=0)

    result = fe.analyze(forecast, observed, method, grid=grid, rng=0)
    sample = np.s_[:, :2, ::7, ::7]
    (after,) = result.diagnostics.compute_with(result.ensemble[sample])

    # Layers do not act on each other, so the first two can be analysed alone.
    before = forecast[:, :2].compute(scheduler="synchronous")
    expected = fe.analyze(before, observed, method, grid=grid, rng=0).ensemble
    np.testing.assert_allclose(after, expected[sample], rtol=0, atol=1e-9)
    assert result.diagnostics.spread_after["state"] < result.diagnostics.spread_before["state"]
    assert worker_processes(client) == processes
    for status in client.run(Path("/proc/self/status").read_text).values():
        assert 1024 * int(status.split("VmHWM:")[1].split()[0]) < LIMIT


@pytest.mark.skipif(sys.platform != "linux", reason="reads a process's peak memory from /proc")
def test_the_commands_workers_write_files_four_times_their_limit(client, monkeypatch, rng):
    grid = {"plev": np.arange(64.0), "lat": np.linspace(30, 60, 256), "lon": np.arange(512) / 16}
    layers, shifts = rng.random((2, 256, 512)), rng.normal(size=24)
    few = xr.DataArray(np.add.outer(shifts, layers), dims=("member", *grid), name="t")
    few = few.assign_coords(grid | {"plev": [0.0, 63.0]})
    processes, paths = worker_processes(client), [f"m{k:02}.nc" for k in range(24)]
    with tempfile.TemporaryDirectory() as folder, monkeypatch.context() as patch:
        patch.chdir(folder)
        for path, member in zip(paths, few, strict=True):
            member[[0] * 32 + [1] * 32].assign_coords(plev=grid["plev"]).to_netcdf(path)
        assert sum(map(os.path.getsize, paths)) >= 4 * LIMIT
        Path("obs.csv").write_text("variable,lat,lon,level,value,std\nt,45,16,0,2,0.5\n")
        patch.setattr(connection, "local_cluster", lambda _: nullcontext(client.scheduler.address))
        patch.setattr(Streams, "write", lambda *_: pytest.fail("the command itself writes"))
        local = ["--method", "letkf", "--radius", "300km"]
        succeeded(direct(*paths, "--obs", "obs.csv", *local, "-o", "out", "--workers", 2))
        expected = fe.analyze(few, fe.PointObs([[45, 16]], [2.0], 0.5, level=0), fe.LETKF(300))
        with xr.open_dataarray("out/m23.nc") as last:
            np.testing.assert_allclose(last[[0, 63]], expected.ensemble[23], rtol=0, atol=1e-9)
    assert worker_processes(client) == processes
    for status in client.run(Path("/proc/self/status").read_text).values():
        assert 1024 * int(status.split("VmHWM:")[1].split()[0]) < LIMIT


def test_a_layer_that_no_worker_can_hold_is_refused_before_any_is_killed(client):
    forecast, processes = da.ones((24, 1024, 1024), chunks=(2, -1, -1)), worker_processes(client)
    with pytest.raises(fe.InputError, match=r"a worker needs 0\.805 GB, but one has 0\.403 GB"):
        fe.analyze(forecast, fe.FieldObs(np.ones((1024, 1024)), 1.0), fe.SpectralEnKF())
    assert worker_processes(client) == processes


def test_the_command_survives_a_worker_that_is_killed_while_it_writes(
    client, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    arguments = [*write_inputs(tmp_path), "--method", "letkf", *METHODS["letkf"]]
    succeeded(direct(*arguments, "-o", "memory.nc"))
    processes, write, killed = client.run(os.getpid), Streams.write, []

    def kill_and_write(*block):
        if not killed:
            held = client.has_what()
            killed.append(processes[max(held, key=lambda worker: len(held[worker]))])
            os.kill(killed[0], KILL)
        return write(*block)

    monkeypatch.setattr(Streams, "write", kill_and_write)
    with mock.patch.object(Cluster, "block_bytes", return_value=4096):
        succeeded(direct(*arguments, "-o", "lazy.nc", "--scheduler", client.scheduler.address))
    assert killed[0] not in worker_processes(client)
    assert_same_files("lazy.nc", "memory.nc")


def test_the_analysis_survives_a_worker_that_is_killed_in_mid_run(client, tmp_path):
    trigger, processes = tmp_path / "trigger", worker_processes(client)

    def read(block, block_id=None):
        if block_id == (1, 1, 1, 0) and trigger.exists() and os.getpid() in processes:
            trigger.unlink()
            os.kill(os.getpid(), KILL)
        return block

    forecast = ensemble().chunk(member=4, level=1, lat=4)
    forecast["t"].data = forecast.t.data.map_blocks(read, meta=forecast.t.data._meta)
    arguments = [image(), stations()], fe.SpectralEnKF()
    result = fe.analyze(forecast, *arguments, rng=0)
    trigger.touch()  # the spectral filter's reductions are on the workers by now, and are lost too
    computed = result.ensemble.compute()

    assert len(processes - worker_processes(client)) == 1
    expected = fe.analyze(ensemble(), *arguments, rng=0).ensemble
    xr.testing.assert_allclose(computed, expected, rtol=0, atol=1e-9)
