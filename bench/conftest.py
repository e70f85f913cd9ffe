"""The `compare` and `record` fixtures, and the table of ratios that `pytest bench` prints."""

import os
import platform
import time
import timeit
import tracemalloc
from pathlib import Path

import pytest
from real_data import data  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from fastenkf._kernels import cpu

_rows = []


@pytest.fixture(autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def record():
    """Add a row to the table: `record(case, against, ratio, target, detail)`."""

    def add(case, against, ratio, target="", detail=""):
        _rows.append((case, against, f"{ratio:.3g}×", target, detail))

    return add


@pytest.fixture
def compare(benchmark, record):
    """Time `ours` against `baseline` and record the ratio of their best times.

    After one warm-up call each, the two take turns, so that both meet the same noise. A slow
    baseline may do a stated `share` of the work, and is scaled up. Returns our best time.
    """

    def run(case, ours, baseline, against, target="", rounds=5, share=1.0):
        ours()
        baseline()
        theirs = []

        def time_baseline():
            start = time.perf_counter()
            baseline()
            theirs.append((time.perf_counter() - start) / share)

        benchmark.pedantic(ours, setup=time_baseline, rounds=rounds)
        if benchmark.disabled:
            return float("nan")
        best = benchmark.stats.stats.min
        detail = f"{1e3 * best:.4g} ms against {1e3 * min(theirs):.4g} ms"
        record(case, against, min(theirs) / best, target, detail)
        return best

    return run


@pytest.fixture
def best_time():
    """The shortest of a few calls, in seconds, after one warm-up call."""
    return lambda call, rounds=4: min(timeit.repeat(call, number=1, repeat=1 + rounds)[1:])


@pytest.fixture
def peak_bytes():
    """The most memory that a call holds at once, as far as Python and NumPy allocate it."""

    def measure(call):
        tracemalloc.start()
        try:
            call()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return measure


def _hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    blas = {
        f"{pool['internal_api']} ({pool.get('architecture', 'unknown kernels')})"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, {cpu.level()}; BLAS: {', '.join(sorted(blas))}"


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    if not _rows:
        return
    terminalreporter.section("ratios")
    terminalreporter.line(_hardware() + "\n")
    table = [("Case", "Against", "Ratio", "Target", "Measured"), ("---",) * 5, *_rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        terminalreporter.line("| " + " | ".join(map(str.ljust, row, widths)) + " |")
