"""The `data` fixture, for the tests and the benchmarks."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real data; whatever needs it is skipped without it."""
    folder = os.environ.get("FASTENKF_TEST_DATA")
    if not folder:
        pytest.skip("FASTENKF_TEST_DATA is not set")
    return Path(folder).resolve(strict=True)
