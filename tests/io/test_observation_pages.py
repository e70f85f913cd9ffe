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
