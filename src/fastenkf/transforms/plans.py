"""A bounded cache of FFTW plans with their buffers, safe across threads and forks."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

_MOST_PLANS = 64
_MOST_BYTES = 64 << 20


class Plan:
    """`count` tiles of `(size, width)` reals, and for each the FFTs of its blocks of `last` places.

    Two neighbouring lanes are one complex line. The FFTs are done in place.
    """

    def __init__(self, count: int, size: int, last: int, width: int, dtype: np.dtype[Any]) -> None:
        import pyfftw  # slow to import, and most filters never need it

        self.key = count, size, last, width, dtype
        self.buffers = pyfftw.zeros_aligned((count, size, width), dtype, n=64)
        tiles = self.buffers.view(np.result_type(dtype, np.complex64))
        blocks = tiles.reshape(count, size // last, last, -1)
        self.finish: list[Callable[[], None]] | None = None
        if last > 1:
            # Measured plans would stall the first call, and change the bits from run to run.
            flags = ("FFTW_ESTIMATE",)
            self.finish = [pyfftw.FFTW(one, one, (1,), flags=flags).execute for one in blocks]


class _Cache:
    """Idle plans, the least recently used first. A plan in use belongs to its thread alone."""

    def __init__(self) -> None:
        self._idle: list[Plan] = []
        self._lock = threading.Lock()
        # FFTW's planner is global, so a fork must not catch it half way.
        if hasattr(os, "register_at_fork"):
            release = self._lock.release
            os.register_at_fork(
                before=self._lock.acquire, after_in_parent=release, after_in_child=release
            )

    def take(self, *key: Any) -> Plan:
        with self._lock:
            for place in reversed(range(len(self._idle))):
                if self._idle[place].key == key:
                    return self._idle.pop(place)
            while len(self._idle) >= _MOST_PLANS or self._bytes() > _MOST_BYTES:
                del self._idle[0]
            return Plan(*key)

    def give_back(self, plan: Plan) -> None:
        with self._lock:
            self._idle.append(plan)

    def _bytes(self) -> int:
        return sum(plan.buffers.nbytes for plan in self._idle)


plan_cache: Callable[[], _Cache] = cache(_Cache)
