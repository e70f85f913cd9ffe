"""A bounded cache of FFTW plans with their buffers, safe across threads and forks."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fastenkf.transforms.basis import padded_length

_MOST_PLANS = 64
_MOST_BYTES = 64 << 20


class Plan:
    """Complex FFTs of `count` rows, from `buffers[0]` to `buffers[1]`."""

    def __init__(self, count: int, length: int, dtype: np.dtype[Any]) -> None:
        import pyfftw  # slow to import, and most filters never need it

        self.key = count, length, dtype
        complex_dtype = np.result_type(dtype, np.complex64)
        pitch = padded_length(length, complex_dtype.itemsize)
        padded = pyfftw.zeros_aligned((2, count, pitch), complex_dtype, n=64)
        self.buffers = padded.view(dtype)
        # Measured plans would stall the first call, and change the bits from run to run.
        self.forward, self.backward = (
            pyfftw.FFTW(*padded[..., :length], (1,), direction, ("FFTW_ESTIMATE",)).execute
            for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
        )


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
