"""Rows too long for a tile go through FFTW's real FFT, one at a time.

The coefficients are those of the kernel. With V the FFT of the reordered samples, the DCT's k and
n − k are the real part and the negated imaginary part of √2·exp(−iπk/2n)·V(k) (Makhoul 1980).
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.transforms.fourier_tables import Kind
from fastenkf.transforms.plans import Plan, plan_cache


def transform(
    kind: Kind, n: int, inverse: bool, source: Array, target: Array, mean: Array | None,
    edges: Array | None,
) -> None:  # fmt: skip
    """As `fourier_axis` does for rows of length `n`."""
    plan, turns = plan_cache().take(n, target.dtype), _turns(kind, n, inverse, target.dtype)
    rows, width = target.shape[1] // n, n if edges is None else (n - 1) // 2 * 2
    for field in range(len(target)):
        # Rows of modes may be shorter than rows of samples, which overwrite them from the end.
        for row in reversed(range(rows)) if inverse else range(rows):
            samples, modes = slice(row * n, (row + 1) * n), slice(row * width, (row + 1) * width)
            edge = None if edges is None else edges[field, row::rows]
            if inverse:
                _load_modes(plan.modes, source[field, modes], edge, turns)
                plan.inverse()
                _store_samples(kind, plan, target[field, samples])
                if mean is not None:
                    target[field, samples] += mean[samples]
            else:
                values = source[field, samples]
                _load_samples(kind, plan, values if mean is None else values - mean[samples])
                plan.forward()
                _store_modes(plan.modes, target[field, modes], edge, turns)
    plan_cache().give_back(plan)


@lru_cache(maxsize=4)
def _turns(kind: Kind, n: int, inverse: bool, dtype: np.dtype[Any]) -> Array:
    """The factors between FFTW's modes and orthonormal ones, or back."""
    k = np.arange(n // 2 + 1)
    turns = np.exp((0 if kind == "real" else -0.5j * np.pi / n) * k) * math.sqrt(2 / n)
    turns[[0] if n % 2 else [0, -1]] = 1 / math.sqrt(n)
    return (1 / (n * turns) if inverse else turns).astype(np.result_type(dtype, np.complex64))


def _load_samples(kind: Kind, plan: Plan, values: Array) -> None:
    if kind == "real":
        plan.samples[...] = values
        return
    evens = (len(values) + 1) // 2
    plan.samples[:evens] = values[::2]
    np.multiply(values[1::2], -1 if kind == "sine" else 1, out=plan.samples[: evens - 1 : -1])


def _store_samples(kind: Kind, plan: Plan, values: Array) -> None:
    if kind == "real":
        values[...] = plan.samples
        return
    evens = (len(values) + 1) // 2
    values[::2] = plan.samples[:evens]
    np.multiply(plan.samples[: evens - 1 : -1], -1 if kind == "sine" else 1, out=values[1::2])


def _store_modes(modes: Array, row: Array, edge: Array | None, turns: Array) -> None:
    modes *= turns
    pairs = modes[1 : 1 + (len(row) - (edge is None)) // 2]
    if edge is None:
        row[: len(modes)] = modes.real
        np.negative(pairs.imag, out=row[: len(modes) - 1 : -1])
    else:
        row[...], edge[...] = pairs.view(row.dtype), modes.real[[0, -1][: len(edge)]]


def _load_modes(modes: Array, row: Array, edge: Array | None, turns: Array) -> None:
    pairs = modes[1 : 1 + (len(row) - (edge is None)) // 2]
    if edge is None:
        modes[...] = row[: len(modes)]
        np.negative(row[: len(modes) - 1 : -1], out=pairs.imag)
    else:
        pairs.view(row.dtype)[...], modes[[0, -1][: len(edge)]] = row, edge
    modes *= turns
