import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from real_data import data  # noqa: F401

from fastenkf._kernels import cpu

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path, config):
    """`-m kernel` imports only the files with such tests, so that it needs no optional package."""
    if config.option.markexpr == "kernel" and collection_path.match("test_*.py"):
        return "mark.kernel" not in collection_path.read_text("utf-8") or None


@pytest.fixture(params=cpu.available_levels())
def simd(request):
    """Runs the test at each SIMD level that this CPU has."""
    before = cpu.level()
    cpu.use_level(request.param)
    yield request.param
    cpu.use_level(before)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
