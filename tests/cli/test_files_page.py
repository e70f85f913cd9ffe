import argparse
import re
import shlex
from pathlib import Path

from running import direct, succeeded

from fastenkf.cli.analyze import add_arguments

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "files.md").read_text(encoding="utf-8")


def test_every_worked_example_runs_and_uses_observations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, runs = {}, []
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", PAGE, re.DOTALL):
        if language == "python":
            exec(block, namespace)
            continue
        for line in block.replace("\\\n", "").splitlines():
            words = [sorted(Path().glob(w)) if "*" in w else [w] for w in shlex.split(line)[2:]]
            runs.append(succeeded(direct(*(word for group in words for word in group))))
    assert len(runs) == 2
    assert not any(run.err for run in runs)


def test_every_option_is_in_the_manual():
    parser = argparse.ArgumentParser(add_help=False)
    add_arguments(parser)
    flags = set(re.findall(r"--[a-z-]+[a-z]\b(?!-)", parser.format_help()))
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    assert flags - set(re.findall(r"--[a-z-]+", manual)) <= {"--output"}
