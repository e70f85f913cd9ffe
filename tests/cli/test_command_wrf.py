"""The command on WRF's files gives the library's analysis, and a state that WRF can start from."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import wrf_runs
import xarray as xr
from numpy.testing import assert_allclose
from running import changed, direct, succeeded

import fastenkf as fe

SITES = np.array([[40.6, -93.5], [40.9, -92.2], [41.3, -92.9]])
STORED = "variable,lat,lon,level,value,std\n" + "".join(
    f"T,{lat},{lon},2,6,0.2\n" for lat, lon in SITES
)


@pytest.fixture(scope="module")
def members():
    return wrf_runs.members(5)


@pytest.fixture(scope="module")
def files(members, tmp_path_factory):
    return wrf_runs.write(members, tmp_path_factory.mktemp("wrf"))


@pytest.fixture
def analyse(files, tmp_path):
    def analyse(table, *flags, given=files):
        if isinstance(table, str):
            (tmp_path / "seen.csv").write_text(table)
            table = tmp_path / "seen.csv"
        run = succeeded(direct(*given, "--obs", table, *flags, "--seed", 1, "-o", tmp_path / "out"))
        paths = [tmp_path / "out" / path.name for path in given]
        return wrf_runs.read(paths), changed(given[0], paths[0]), run

    return analyse


def assert_alike(found, expected):
    for name, field in expected.items():
        assert_allclose(found[name], field, rtol=1e-5, atol=1e-3 * float(field.std()), err_msg=name)


def assert_in_step(analysis):
    moist = (analysis["T"].astype(float) + 300) * (1 + 461.6 / 287 * analysis.QVAPOR.astype(float))
    assert_allclose(analysis.THM, moist - 300, atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("--method etkf", fe.ETKF()),
        ("--method spectral", fe.SpectralEnKF()),
        (
            "--method letkf --radius 300km --vertical-radius 3km",
            fe.LETKF(300, vertical_radius="3km"),
        ),
    ],
)
def test_the_rules_hold_in_small_blocks(analyse, members, flags, method, monkeypatch, tmp_path):
    monkeypatch.setattr("fastenkf.engines.streaming.BLOCK_BYTES", 60_000)
    monkeypatch.setattr("fastenkf.io.followers._VALUES_AT_ONCE", 500)
    found, written, _ = analyse(STORED, *flags.split(), "--mean", tmp_path / "mean.nc")
    seen = fe.PointObs(SITES, np.full(3, 6.0), 0.2, variable="T", level=2)
    assert_alike(found, fe.analyze(members, seen, method, rng=1).ensemble)
    assert_in_step(found)
    assert found.QRAIN.min() == 0 > found.QFX.min()
    assert {"T", "THM", "QRAIN", "U"} <= written
    assert not {"RAINNC", "PB", "PHB", "HGT"} & written
    assert_allclose(xr.load_dataset(tmp_path / "mean.nc").THM, found.THM.mean("member"), atol=1e-5)


@pytest.mark.parametrize(
    ("named", "expected"),
    [
        ("T", {"T", "THM"}),
        ("QVAPOR", {"QVAPOR", "THM"}),
        ("THM", {"THM", "T"}),
        ("RAINNC", {"RAINNC"}),
    ],
)
def test_thm_stays_in_step_whichever_variables_are_analysed(analyse, named, expected):
    found, written, _ = analyse(STORED, "--method", "etkf", "--variables", named)
    assert written == expected
    assert_in_step(found)


def test_the_manuals_command_gives_the_analysis_of_its_twin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, twin = (Path(__file__).parents[2] / "docs/wrf.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), twin)
    (line,) = re.findall(r"```sh\nfastenkf analyze wrfout_\*(.*?)```", page, re.DOTALL)
    paths = sorted(Path().glob("wrfout_*"))
    run = succeeded(direct(*paths, *shlex.split(line.replace("\\\n", ""))))
    assert "T as air_temperature" in run.out
    assert not run.err
    found = wrf_runs.joined([xr.load_dataset("analysis" / path) for path in paths])
    assert_alike(found, twin["analysis"])
    assert twin["wind_error"](found) < 0.6 * twin["wind_error"](twin["members"])


def test_thm_stays_in_step_in_one_compressed_file(members, tmp_path):
    members.to_netcdf(tmp_path / "all.nc", encoding={name: {"zlib": True} for name in members})
    (tmp_path / "seen.csv").write_text(STORED)
    given = tmp_path / "all.nc", "--obs", tmp_path / "seen.csv", "--method", "etkf"
    succeeded(direct(*given, "-o", tmp_path / "out.nc"))
    assert "THM" in changed(tmp_path / "all.nc", tmp_path / "out.nc")
    assert_in_step(xr.load_dataset(tmp_path / "out.nc"))


@pytest.mark.parametrize("is_ideal", [False, True])
def test_morphing_moves_a_fire_as_in_the_library(analyse, tmp_path, is_ideal):
    members, truth = wrf_runs.fires(is_ideal, 4)
    (image,) = wrf_runs.write(wrf_runs.joined([truth[["FGRNHFX", "FXLAT", "FXLONG"]]]), tmp_path)
    image = image.rename(tmp_path / "image.nc")
    flags = "--method", "morphing", "--obs-std", 300, "--position-std", 0.3
    found, written, _ = analyse(image, *flags, given=wrf_runs.write(members, tmp_path))
    method = fe.MorphingEnKF(position_std=0.3)
    expected = fe.analyze(members, fe.FieldObs(truth.FGRNHFX, 300.0), method, rng=1).ensemble
    assert_alike(found, expected)
    assert written == {"LFN", "FGRNHFX", "T", "U", "T2"}
