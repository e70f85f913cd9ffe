"""What repeated `--inflation` flags add up to."""

import argparse

import pytest

import fastenkf as fe
from fastenkf.cli.analyze.settings import add_arguments, analysis_keywords


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["1.05", "1.1"], [1.1]),
        (["rtps=0.5", "1.1", "rtps=0.9"], [1.1, fe.RTPS(0.9)]),
        (["1.05,1.1"], [1.05, 1.1]),
        (["t=1.2", "1.1"], [1.2]),
    ],
)
def test_kinds_combine_and_the_last_of_a_kind_counts(flags, expected):
    add_arguments(parser := argparse.ArgumentParser())
    arguments = parser.parse_args([f"--inflation={one}" for one in flags])
    assert analysis_keywords(arguments, ["t"])["inflation"] == {"t": expected}
