"""The `compare` and `record` fixtures, and the table of ratios that `pytest bench` prints."""

import os
import platform
import time
import timeit
import tracemalloc
from pathlib import Path

import pytest
from real_data import data  # noqa: F401
from sizes import TINY
from threadpoolctl import threadpool_info, threadpool_limits

from fastenkf._kernels import cpu

_rows = []


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    monkeypatch.setenv("FASTENKF_NUM_THREADS", "1")
    with threadpool_limits(1):
        yield


@pytest.fixture(params=cpu.available_levels()[:-1])
def narrower(request):
    """Forces each SIMD level below the best one. The baselines keep theirs."""
    before = cpu.level()
    cpu.use_level(request.param)
    yield request.param
    cpu.use_level(before)


@pytest.fixture
def record():
    """Add a row to the table: `record(case, against, ratio, target, detail)`."""

    def add(case, against, ratio, target="", detail=""):
        _rows.append((case, against, f"{ratio:.3g}×", target, detail))

    return add


@pytest.fixture
def compare(request, record):
    """Time `ours` against `baseline` and record the ratio of their best times.

    After one warm-up call each, the two take turns, so that both meet the same noise. A slow
    baseline may do a stated `share` of the work, and is scaled up. Returns our best time.
    """

    def run(case, ours, baseline, against, target="", rounds=5, share=1.0):
        ours()
        baseline()
        if TINY:
            return 1.0
        benchmark, theirs = request.getfixturevalue("benchmark"), []

        def time_baseline():
            start = time.perf_counter()
            baseline()
            theirs.append((time.perf_counter() - start) / share)

        benchmark.pedantic(ours, setup=time_baseline, rounds=rounds)
        if benchmark.disabled:
            return float("nan")
        best = benchmark.stats.stats.min
        detail = f"{_time(best)} against {_time(min(theirs))}"
        record(case, against, min(theirs) / best, target, detail)
        return best

    return run


@pytest.fixture
def best_time():
    """The shortest of a few calls, in seconds, after one warm-up call."""
    if TINY:
        return lambda call, rounds=4: timeit.timeit(call, number=1)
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


def _time(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def _hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (one.partition(":") for one in lines)}
    blas = {
        f"{pool['internal_api']} ({pool.get('architecture', 'unknown kernels')})"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    processor = facts.get("model name", platform.processor())
    if "cpu family" in facts:  # a virtual machine often hides the rest of the name
        processor += f" (family {facts['cpu family']}, model {facts['model']})"
    return f"{processor}, {os.cpu_count()} cores, {cpu.level()}; BLAS: {', '.join(sorted(blas))}"


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    if TINY or not _rows:
        return
    terminalreporter.section("ratios")
    terminalreporter.line(_hardware() + "\n")
    table = [("Case", "Against", "Ratio", "Target", "Measured"), ("---",) * 5, *_rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        terminalreporter.line("| " + " | ".join(map(str.ljust, row, widths)) + " |")
