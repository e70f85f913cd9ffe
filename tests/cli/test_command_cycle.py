"""The command's memory, parameters, logarithms and failed members, against the library."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from running import COMMAND, direct, refusal, small_ensemble, succeeded

import fastenkf as fe

IMAGE = small_ensemble(9).t[8] * 2 - 280
SEEN = fe.FieldObs(IMAGE, 0.5, variable="t")


@pytest.fixture(autouse=True)
def _in_small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fastenkf.engines.streaming.BLOCK_BYTES", 12_000)
    IMAGE.to_netcdf("image.nc")


def invoked(words):
    return direct(*words.split(), "--obs", "image.nc", "--obs-std", 0.5)


def command(ensemble, options):
    """The run, and the analysis if there is one."""
    ensemble.to_netcdf("forecast.nc")
    run = invoked(f"forecast.nc -o out.nc --overwrite --seed 0 {options}")
    return run, None if run.status else xr.load_dataset("out.nc")


def assert_same(ours, theirs):
    for name in theirs:
        assert_allclose(
            ours[name], theirs[name], rtol=1e-10 if name != "u" else 0, atol=1e-5 * (name == "u")
        )


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("--method enkf --radius auto", fe.EnKF("auto")),
        ("", fe.SpectralEnKF()),
        ("--method morphing", fe.MorphingEnKF()),
        ("--method pi --radius 900", fe.PiEnKF(radius=900, errors=small_ensemble(6) * 0.01)),
    ],
    ids=["enkf", "spectral", "morphing", "pi"],
)
def test_runs_with_a_memory_are_the_cycles_of_the_library(options, method):
    cycle, ensemble, first = fe.Assimilation(method, rng=0), small_ensemble(6), ""
    if "pi" in options:
        method.errors.to_netcdf("errors.nc")
        first = "--error-ensemble errors.nc"
    for number in (1, 2):
        run, ours = command(ensemble, f"{options} --memory memory.nc {first}")
        assert f"cycle {number}," in succeeded(run).out
        assert_same(ours, cycle.analyze(ensemble, SEEN).ensemble)
        ensemble, first = ours.roll(lon=1), ""
    assert ("km, chosen from" in run.out) == ("auto" in options)
    loaded = fe.Assimilation.load("memory.nc")
    xr.testing.assert_allclose(loaded.history, cycle.history)
    assert_same(*(one.analyze(ensemble, SEEN).ensemble for one in (loaded, cycle)))


def test_a_refused_run_leaves_memory_and_analysis_as_they_were(monkeypatch):
    ensemble = small_ensemble()
    succeeded(command(ensemble, "--memory memory.nc")[0])
    before = [Path(name).read_bytes() for name in ("memory.nc", "out.nc")]
    for forecast, options, message in [
        (ensemble, "--method etkf", "memory.nc is from another method: SpectralEnKF, not ETKF"),
        (ensemble.isel(lon=slice(8)), "", "memory.nc is from another grid"),
        (ensemble.where(ensemble.member != 1), "", "--failed skip replaces"),
    ]:
        assert message in refusal(command(forecast, f"--memory memory.nc {options}")[0])
    assert "not a cycle's memory" in refusal(invoked("forecast.nc -o new.nc --memory out.nc"))

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    for last_step in ("fastenkf.cli.output.flush", "fastenkf.assimilation.storage.write"):
        monkeypatch.setattr(last_step, full_disk)
        assert "No space" in command(ensemble * 1.001, "--memory memory.nc")[0].err
    assert [Path(name).read_bytes() for name in ("memory.nc", "out.nc")] == before
    assert not list(Path().glob(".*"))


def test_a_lasting_misfit_is_reported_with_flags():
    ensemble = small_ensemble() * 0.01 + 277.2
    runs = [command(ensemble, "--memory memory.nc --inflation 1.01")[0] for _ in range(3)]
    assert ["may have diverged" in run.err for run in runs] == [False, False, True]
    assert "The spread is too small: use --inflation auto" in runs[2].err


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ("--inflation 1.1 --inflation rtps=0.5", {"inflation": [1.1, fe.RTPS(0.5)]}),
        (
            "--inflation 1.1 --inflation u=1.2,rtpp=0.5",
            {"inflation": {"t": 1.1, "u": [1.2, fe.RTPP(0.5)]}},
        ),
        ("--log t --inflation t=rtps=0.3", {"log": ["t"], "inflation": {"t": fe.RTPS(0.3)}}),
    ],
)
def test_inflation_by_variable_and_logarithms_are_the_librarys(options, settings):
    run, ours = command(small_ensemble(), f"--method etkf {options}")
    succeeded(run)
    assert_same(ours, fe.analyze(small_ensemble(), SEEN, fe.ETKF(), **settings).ensemble)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--inflation auto", "needs --memory"),
        ("--inflation v=1.1", "--inflation names 'v'"),
        ("--log v", "--log names 'v'"),
        ("--parameters v", "has no such numbers"),
        ("--parameters u", "it is a field"),
    ],
)
def test_flags_that_cannot_be_met_are_refused(options, message):
    assert message in refusal(command(small_ensemble(), options)[0])


def with_parameters():
    ensemble = small_ensemble(6)
    drag = ensemble.t[:, 0, 0, 0].drop_vars(["plev", "lat", "lon"]) - 277
    drag.attrs = {}
    return ensemble.assign(drag=drag, rates=xr.concat([drag, drag**2], "kind"))


@pytest.mark.parametrize("per_member", [False, True])
def test_parameters_are_estimated_in_one_file_and_in_many(per_member):
    ensemble = with_parameters()
    parts = [ensemble.isel(member=k) for k in range(6)] if per_member else [ensemble]
    names = [f"m{k}.nc" for k in range(len(parts))]
    for name, part in zip(names, parts, strict=True):
        part.to_netcdf(name)
    common = f"{' '.join(names)} --method letkf --radius 600 --overwrite -o out"
    assert set(re.findall(r"'(\w+)' differs", succeeded(invoked(common)).err)) == {"drag", "rates"}
    run = succeeded(invoked(f"{common} --parameters drag,rates --log drag --bounds rates=:9"))
    assert (run.err, "drag: " in run.out) == ("", True)
    ours = (
        xr.concat([xr.load_dataset(f"out/{one}") for one in names], "member")
        if per_member
        else xr.load_dataset("out")
    )
    options = {"parameters": ["drag", "rates"], "log": ["drag"], "bounds": {"rates": (None, 9)}}
    theirs = fe.analyze(ensemble, SEEN, fe.LETKF(600), **options).ensemble
    assert_same(ours.transpose("member", ...), theirs.transpose("member", ...))


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("--method letkf --radius 600 --inflation rtpp=0.5", fe.LETKF(600)),
        ("--memory memory.nc", fe.SpectralEnKF()),
    ],
)
def test_failed_members_are_replaced_as_in_the_library(options, method):
    ensemble = with_parameters().drop_vars("rates")
    ensemble.t[0], ensemble.u[3, 1, 4, 4], ensemble.u[:, :, 0, 0] = np.nan, np.inf, np.nan
    run, ours = command(ensemble, f"--failed skip --parameters drag {options}")
    assert "member(s) 0, 3 in forecast.nc" in succeeded(run).err
    inflation = "auto" if "memory" in options else fe.RTPP(0.5)
    cycle = fe.Assimilation(method, inflation=inflation, failed="skip", parameters=["drag"], rng=0)
    assert_same(ours, cycle.analyze(ensemble, SEEN).ensemble)
    assert_array_equal(ours.u.isnull(), ensemble.u.isnull())


@pytest.mark.skipif(os.name != "posix", reason="the loop is for a Unix shell")
def test_the_shell_loop_of_the_tutorial_runs():
    page, namespace = (Path(__file__).parents[2] / "docs/tutorial.md").read_text("utf-8"), {}
    folders = [str(Path(COMMAND).parent), str(Path(sys.executable).parent), os.environ["PATH"]]
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, namespace)
            continue
        environment = os.environ | {"PATH": os.pathsep.join(folders)}
        done = subprocess.run(["sh", "-c", block], env=environment, capture_output=True, check=True)
        assert done.stderr == b""
    assert fe.Assimilation.load("memory.nc").history.used.values.tolist() == [300] * 3
    before, after = (
        namespace["rmse"](
            np.array([xr.load_dataset(one).plankton for one in Path(folder).iterdir()]),
            namespace["truth"],
        )
        for folder in ("forecast3", "analysis3")
    )
    assert after < before
