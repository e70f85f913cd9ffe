"""One small thread pool, which spreads the ranges of a kernel over the cores."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from fastenkf._support.errors import check_count

T = TypeVar("T")
Progress = Callable[[int, int], None]

_MOST_WORKERS = 1024
_progress: ContextVar[Progress | None] = ContextVar("progress", default=None)


def thread_count(requested: int | None) -> int:
    """`requested`, or the cores this process may use, capped by the environment."""
    if requested is not None:
        return check_count("threads", requested)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for name in ("FASTENKF_NUM_THREADS", "OMP_NUM_THREADS"):
        # OpenMP allows a list, one entry per level of nesting.
        cap = os.environ.get(name, "").partition(",")[0].strip()
        if cap.isdecimal() and int(cap) > 0:
            return min(cores or 1, int(cap))
    return cores or 1


@contextmanager
def reporting_progress(callback: Progress) -> Iterator[None]:
    """Have each `map_ranges` of this thread call `callback(items done, items)` as it goes."""
    token = _progress.set(callback)
    try:
        yield
    finally:
        _progress.reset(token)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A pool per process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_WORKERS, thread_name_prefix="fastenkf")


def map_ranges(task: Callable[[int, int], T], count: int, step: int, threads: int) -> list[T]:
    """`task(start, stop)` over `count` items, `step` at a time, with the results in order.

    The ranges do not depend on `threads`, so neither do the bits. The caller works too, and sees
    Ctrl-C between ranges. Nothing is still running when this returns or raises.
    """
    if count <= step:
        return [task(0, count)] if count > 0 else []
    starts, progress = range(0, count, step), _progress.get()
    if threads == 1 and not progress:
        return [task(start, min(start + step, count)) for start in starts]
    results: list[Any] = [None] * len(starts)
    pending, taking, stopped = iter(starts), threading.Lock(), threading.Event()

    def work(report: Progress | None) -> None:
        try:
            while not stopped.is_set():
                with taking:
                    start = next(pending, None)
                if start is None:
                    return
                stop = min(start + step, count)
                results[start // step] = task(start, stop)
                if report:
                    report(stop, count)
        finally:
            stopped.set()

    helpers = [_pool(os.getpid()).submit(work, None) for _ in range(min(threads, len(starts)) - 1)]
    try:
        work(progress)
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results
