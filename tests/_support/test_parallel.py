import threading
import time

import pytest

from fastenkf._support.parallel import map_ranges, reporting_progress, thread_count


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_ranges_are_the_same_and_in_order_on_any_threads(threads):
    assert map_ranges(lambda *ends: ends, 10, 4, threads) == [(0, 4), (4, 8), (8, 10)]


def test_threads_really_work_at_once():
    meeting = threading.Barrier(3, timeout=30)
    assert sorted(map_ranges(lambda *_: meeting.wait(), 3, 1, 3)) == [0, 1, 2]


def test_a_task_may_use_the_pool_itself():
    assert map_ranges(lambda *_: sum(map_ranges(max, 4, 1, 3)), 6, 1, 3) == [10] * 6


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_interruption_stops_the_work_before_it_is_raised(in_caller):
    caller, running, done = threading.current_thread(), set(), []

    def task(start, _):
        if (threading.current_thread() is caller) == in_caller:
            raise KeyboardInterrupt
        running.add(start)
        time.sleep(0.01)
        running.remove(start)
        done.append(start)

    with pytest.raises(KeyboardInterrupt):
        map_ranges(task, 1000, 1, 2)
    assert not running
    assert len(done) < 900


def test_progress_is_reported():
    seen = []
    with reporting_progress(lambda *state: seen.append(state)):
        map_ranges(max, 5, 2, 1)
    assert seen == [(2, 5), (4, 5), (5, 5)]


@pytest.mark.parametrize("name", ["FASTENKF_NUM_THREADS", "OMP_NUM_THREADS"])
def test_the_environment_caps_the_default(name, monkeypatch):
    monkeypatch.delenv("FASTENKF_NUM_THREADS", raising=False)
    monkeypatch.setenv(name, "1")
    assert (thread_count(None), thread_count(3)) == (1, 3)
