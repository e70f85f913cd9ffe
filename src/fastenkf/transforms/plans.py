"""A bounded cache of FFTW plans with their buffers, safe across threads and forks."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

_MOST_BYTES = 64 << 20


class Plan:
    """The real FFT from `samples` to `modes`, and its unscaled inverse, which spoils `modes`."""

    def __init__(self, length: int, dtype: np.dtype[Any]) -> None:
        import pyfftw  # slow to import, and most filters never need it

        self.key = length, dtype
        self.samples = pyfftw.empty_aligned(length, dtype)
        self.modes = pyfftw.empty_aligned(length // 2 + 1, np.result_type(dtype, np.complex64))
        # Measured plans would stall the first call, and change the bits from run to run.
        flags = ("FFTW_ESTIMATE",)
        self.forward = pyfftw.FFTW(self.samples, self.modes, flags=flags).execute
        self.inverse = pyfftw.FFTW(self.modes, self.samples, (0,), "FFTW_BACKWARD", flags).execute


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
            while self._bytes() > _MOST_BYTES:
                del self._idle[0]
            return Plan(*key)

    def give_back(self, plan: Plan) -> None:
        with self._lock:
            self._idle.append(plan)

    def _bytes(self) -> int:
        return sum(2 * plan.samples.nbytes for plan in self._idle)


plan_cache: Callable[[], _Cache] = cache(_Cache)
