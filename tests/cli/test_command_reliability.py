"""Damaged input, interruptions, a full disk and size limits."""

import os
import signal
import subprocess
import sys
import time

import netCDF4
import numpy as np
import pytest
from running import COMMAND, STATIONS, direct, installed, refusal, small_ensemble, succeeded

from fastenkf._support import limits
from fastenkf.io.observations import table

ARGUMENTS = ["forecast.nc", "--obs", "stations.csv", "--method", "etkf", "-o", "out.nc"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stations.csv").write_text(STATIONS)
    small_ensemble().to_netcdf("forecast.nc")


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("records", [[], ["member"]])
def test_a_truncated_file_is_refused(tmp_path, kind, records):
    path = tmp_path / "forecast.nc"
    small_ensemble().to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=records)
    succeeded(direct(*ARGUMENTS))
    whole = path.read_bytes()
    for length in (6, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        assert "forecast.nc is truncated" in refusal(direct(*ARGUMENTS, "--overwrite"))


def test_damage_inside_compressed_values_is_refused(tmp_path):
    path = tmp_path / "forecast.nc"
    small_ensemble(40)[["t"]].to_netcdf(path, encoding={"t": {"zlib": True}})
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2 : len(damaged) // 2 + 64] = bytes(64)
    path.write_bytes(damaged)
    assert "forecast.nc is truncated or damaged" in refusal(direct(*ARGUMENTS))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("forecast.nc", b"", "is empty"),
        ("forecast.nc", b"<html>", "not a NetCDF file"),
        ("forecast.nc", b"GRIB\0\0", "is GRIB"),
        ("stations.csv", b"PK\x03\x04", "save it as CSV"),
        ("stations.csv", STATIONS.encode() + bytes(9), "damaged"),
        ("stations.csv", STATIONS.encode()[:-13], "line 3: 4 cells under 6 headers"),
    ],
)
def test_a_file_of_the_wrong_kind_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    error = refusal(direct(*ARGUMENTS))
    assert name in error
    assert message in error


@posix
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_leaves_its_inputs_and_no_output(tmp_path, stop):
    # The table of all pixels is written last and takes long, so the signal finds it half done.
    large = small_ensemble().interp(lat=np.linspace(38, 52, 400), lon=np.linspace(-10, 20, 400))
    large.to_netcdf("forecast.nc")
    large.t[0].to_netcdf("image.nc")
    before = contents(tmp_path)
    more = ["--obs", "image.nc", "--obs-std", "1", "--obs-out", "table.csv"]
    with subprocess.Popen(
        [COMMAND, "analyze", *ARGUMENTS, *more], stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:  # fmt: skip
        while process.poll() is None and not list(tmp_path.glob(".*/table.csv")):
            time.sleep(0.005)
        process.send_signal(getattr(signal, stop))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == {"SIGINT": 130, "SIGTERM": 143, "SIGKILL": -9}[stop]
    after = contents(tmp_path)
    if stop == "SIGKILL":
        after = {name: content for name, content in after.items() if not name.endswith(".partial")}
    assert after == before


@posix
@pytest.mark.parametrize("room", [0.5, 1.0])
def test_a_full_disk_leaves_the_earlier_output(tmp_path, room):
    import resource

    # Rounded values compress well and their analysis does not, so it outgrows the file's copy.
    small_ensemble(40).round().to_netcdf("forecast.nc", encoding={"t": {"zlib": True}})
    (tmp_path / "out.nc").write_text("earlier")
    before, size = contents(tmp_path), int(room * os.path.getsize("forecast.nc"))
    run = installed(
        *ARGUMENTS, "--overwrite",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )  # fmt: skip
    assert "cannot write out.nc" in refusal(run)
    assert contents(tmp_path) == before


def test_an_output_is_not_replaced_unasked(tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    assert "--overwrite" in refusal(direct(*ARGUMENTS))
    assert (tmp_path / "out.nc").read_text() == "earlier"


def declare_forecast(members, points):
    """A small file that declares a large ensemble."""
    with netCDF4.Dataset("forecast.nc", "w") as file:
        for name, size in {"member": members, "plev": 2, "lat": points, "lon": points}.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.linspace(0, 60, size)
        file.createVariable("t", "f8", list(file.dimensions))


def test_too_many_members_are_refused():
    declare_forecast(10_001, 2)
    assert "2 to 10,000 members, not 10,001" in refusal(direct(*ARGUMENTS))


def test_a_layer_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**9)
    declare_forecast(1000, 1_000_000)
    assert "GB of memory, but 1 GB are available" in refusal(direct(*ARGUMENTS))


def test_without_dask_the_command_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "fastenkf.cli.analyze.cluster", raising=False)
    assert "need Dask: pip install" in refusal(direct(*ARGUMENTS, "--workers", 1))


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(table, "MOST_ROWS", 1)
    assert "has 2 rows; the limit is 1" in refusal(direct(*ARGUMENTS))


def test_long_work_shows_a_progress_bar_on_a_terminal_only(monkeypatch, capsys):
    from fastenkf.cli import main
    from fastenkf.cli.analyze import progress

    monkeypatch.setattr(progress, "_PATIENCE", 0)
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=terminal: answer)
        assert main(["analyze", *ARGUMENTS, "--overwrite"]) == 0
        shown = capsys.readouterr().err
        assert all((phase in shown) == terminal for phase in ("reading", "analysing", "writing"))
