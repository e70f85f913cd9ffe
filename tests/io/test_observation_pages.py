"""The manual's pages on observation files run as they are written."""

import re
import shlex
from pathlib import Path

from running import direct, succeeded

DOCS = Path(__file__).parents[2] / "docs"


def run_page(name):
    """The names that the page's Python blocks define, and the runs of its commands."""
    namespace, runs = {}, []
    page = (DOCS / name).read_text(encoding="utf-8")
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, namespace)
            continue
        for line in block.replace("\\\n", "").splitlines():
            runs.append(succeeded(direct(*shlex.split(line)[2:])))
    return namespace, runs


def test_every_example_of_observation_files_runs_without_a_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, runs = run_page("observation-files.md")
    assert not any(run.err for run in runs)
    assert "1 used, 1 dropped (1 other time)" in runs[4].out


def test_profiles_and_a_satellite_lower_the_oceans_error_in_unobserved_variables(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    names, (run,) = run_page("ocean.md")
    assert not run.err
    assert "converted from in-situ to potential temperature" in run.out
    assert all(names["share"][name] < 0.8 for name in ("temp", "salt", "zeta", "oxygen"))
