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
_MOST_BYTES = 256 << 20


class Plan:
    """In-place complex FFTs of `count` arrays of a three-axis shape."""

    def __init__(self, count: int, shape: tuple[int, int, int], dtype: np.dtype[Any]) -> None:
        import pyfftw  # slow to import, and most filters never need it

        self.key = count, shape, dtype
        complex_dtype = np.result_type(dtype, np.complex64)
        pitch = padded_length(shape[2], complex_dtype.itemsize)
        padded = pyfftw.empty_aligned((count, *shape[:2], pitch), complex_dtype)
        self.buffer = padded.view(dtype)
        arrays = padded[..., : shape[2]]
        # Measured plans would stall the first call, and change the bits from run to run.
        self.forward, self.backward = (
            pyfftw.FFTW(arrays, arrays, (1, 2, 3), direction, ("FFTW_ESTIMATE",)).execute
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
            return Plan(*key)

    def give_back(self, plan: Plan) -> None:
        with self._lock:
            self._idle.append(plan)
            while len(self._idle) > 1 and (
                len(self._idle) > _MOST_PLANS
                or sum(idle.buffer.nbytes for idle in self._idle) > _MOST_BYTES
            ):
                del self._idle[0]


plan_cache: Callable[[], _Cache] = cache(_Cache)
