import sys

import numpy as np
import pytest

from fastenkf.cli import main
from fastenkf.twin import experiments
from fastenkf.twin.outcome import Outcome, Table


@pytest.mark.parametrize("name", experiments.names())
def test_the_short_version_of_an_experiment_meets_its_claims(name, tmp_path, capsys):
    picture = tmp_path / "figure.png"
    status = main(["twin", name, "--quick", "--plot", str(picture)])
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert "holds: " in printed
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_claim_that_fails_sets_the_status_and_still_gives_the_figure(tmp_path, monkeypatch):
    outcome = Outcome([], {"small": np.True_, "zero": np.False_}, lambda figure: None)
    monkeypatch.setattr(experiments.load("burgers"), "run", lambda quick: outcome)
    assert main(["twin", "burgers"]) == 1
    assert main(["twin", "burgers", "--plot", str(tmp_path / "figure.png")]) == 1
    assert (tmp_path / "figure.png").exists()


def test_without_a_name_the_experiments_are_listed(capsys):
    assert main(["twin"]) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert list(lines) == experiments.names()
    assert lines["burgers"].startswith("Klimova")


def test_an_outcome_prints_its_table_and_each_verdict():
    table = Table("Errors", ["a", "b"], {"x": [0.1, np.inf], "long": [12345.6, 7]})
    assert str(Outcome([table], {"small": np.True_, "zero": False}, print)).splitlines() == [
        "Errors",
        "",
        "|      | a      | b        |",
        "| ---- | ------ | -------- |",
        "| x    | 0.100  | blows up |",
        "| long | 12,346 | 7        |",
        "",
        "holds: small",
        "FAILS: zero",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lorenz"], "must be one of 'advection'"),
        (["--plot", "new.png"], "needs the name"),
        (["burgers", "--plot", "old.png"], "--overwrite"),
        (["burgers", "--plot", "new.txt"], ".png"),
        (["burgers", "--plot", "missing/new.png"], "no folder"),
    ],
)
def test_a_bad_command_is_refused_before_any_work(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiments.load("burgers"), "run", pytest.fail)
    (tmp_path / "old.png").write_text("old")
    assert main(["twin", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_only_the_figure_needs_matplotlib(tmp_path, monkeypatch, capsys):
    for module in ("matplotlib", "matplotlib.figure", "matplotlib.ticker"):
        monkeypatch.setitem(sys.modules, module, None)
    assert main(["twin", "burgers", "--quick"]) == 0
    assert main(["twin", "burgers", "--plot", str(tmp_path / "a.png")]) == 2
    assert "pip install matplotlib" in capsys.readouterr().err
