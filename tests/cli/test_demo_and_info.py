import os
import re
import subprocess
import sys

import pytest

import fastenkf as fe
from fastenkf.cli import main


def test_the_demo_reduces_the_error_and_can_be_run_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == main(["demo"]) == 0
    before, after = map(
        float, re.findall(r"(?:before|after) +([\d.]+)", capsys.readouterr().out)[:2]
    )
    assert after < before / 3
    assert [path.name for path in tmp_path.iterdir()] == ["fastenkf-demo.png"]
    assert (tmp_path / "fastenkf-demo.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_demo_says_how_to_get_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["demo"]) == 0
    assert "pip install matplotlib" in capsys.readouterr().out


def test_a_wrong_flag_gets_one_message_and_status_2(capsys):
    assert main(["info", "--fast"]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def info_with(level):
    command = [sys.executable, "-m", "fastenkf", "info"]
    environment = {**os.environ, "FASTENKF_SIMD": level}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("level", fe.build_info()["simd_available"])
def test_the_environment_forces_a_level(level):
    assert re.search(rf"^simd +{level}$", info_with(level).stdout, re.MULTILINE)


def test_a_level_that_the_cpu_lacks_gets_one_message():
    done = info_with("avx1024")
    assert done.returncode == 2
    assert re.fullmatch(r"fastenkf: error: FASTENKF_SIMD is 'avx1024'.*\n", done.stderr)
