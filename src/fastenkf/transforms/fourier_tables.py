"""The tables that steer csrc/spectral/fourier.h, for one length and direction.

Everything runs through one forward complex FFT: its inverse reads the result at −j. The DCT
reorders its samples and turns the modes (Makhoul 1980), and the DST is the DCT of samples with
alternating signs, from its last mode to its first. Two real lines share a complex one.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from fastenkf._kernels.bases import FourierPlan
from fastenkf._support.arrays import Array

Kind = Literal["cosine", "sine", "real", "complex"]

# As in csrc/spectral/fourier.h
_LARGEST_RADIX = 127
_OUTPUTS_TOGETHER = 3

# The time of a step by its radix, in tenths of a cycle per vector. Ties go to the first.
_COSTS = {8: 20, 4: 14, 6: 17, 12: 24, 10: 22, 5: 18, 3: 14, 2: 12}


class Gather(NamedTuple):
    """Entry j goes with a tile's `places[j]`, and is multiplied by `factors[j]` on the way."""

    places: Array
    factors: Array


class Step(NamedTuple):
    """Cuts each block into `radix` blocks of `part` places, which lie `stride` apart."""

    radix: int
    part: int
    stride: int
    twiddles: Array
    roots: Array


class ComplexFFT(NamedTuple):
    """With `chirps`, the steps are run twice, between the three of them (Bluestein 1970)."""

    places: int
    steps: tuple[Step, ...]
    chirps: tuple[Gather, ...] = ()


class Tables(NamedTuple):
    inverse: bool
    is_complex: bool
    fft: ComplexFFT
    samples: Gather
    modes: Gather
    pairs: Array
    turns: Array
    edges: Gather | None  # the real modes of a real FFT, which are not among its `modes`


@lru_cache(maxsize=32)
def plan(kind: Kind, n: int, inverse: bool, dtype: np.dtype[Any]) -> FourierPlan:
    return FourierPlan(_tables(kind, n, inverse, dtype))


def _tables(kind: Kind, n: int, inverse: bool, dtype: np.dtype[Any]) -> Tables:
    fft, place_of_input, place_of_mode = _complex_fft(n, dtype)
    index = place_of_sample = np.arange(n)
    k = np.arange(1, 1 if kind == "complex" else (n + 1) // 2)
    weights, angle = np.full(n, 1 / math.sqrt(n)), 0.0
    if kind in ("cosine", "sine"):
        place_of_sample = np.where(index % 2, n - 1 - index // 2, index // 2)
        angle = -0.5 * np.pi / n
    if kind == "sine":
        weights[1::2] *= -1
    if inverse:
        place_of_sample, place_of_mode = place_of_mode[-place_of_sample], place_of_input
    else:
        place_of_sample = place_of_input[place_of_sample]
    pairs = np.stack([place_of_mode[k], place_of_mode[-k]], axis=1)
    turns = np.stack([np.cos(angle * k), np.sin(angle * k)], axis=1) * math.sqrt(0.5)
    modes, edges = _gather(place_of_mode, 1, dtype), None
    if kind == "real":
        modes = _gather(pairs.ravel(), np.tile([1, -1], len(k)), dtype)
        edges = _gather(place_of_mode[[0] if n % 2 else [0, n // 2]], 1, dtype)
    samples = _gather(place_of_sample, weights, dtype)
    pairs, turns = pairs.astype(np.int64), turns.astype(dtype)
    return Tables(inverse, kind == "complex", fft, samples, modes, pairs, turns, edges)


def _gather(places: Array, factors: Any, dtype: np.dtype[Any]) -> Gather:
    return Gather(places.astype(np.int64), np.full(len(places), factors, dtype))


@lru_cache(maxsize=8)
def _complex_fft(n: int, dtype: np.dtype[Any]) -> tuple[ComplexFFT, Array, Array]:
    """The FFT of a length, the place of each input, and the place of each frequency."""
    radices, index = _radices(n), np.arange(n)
    if radices is None:
        return _by_convolution(n, dtype), index, index
    steps = _steps(radices, dtype)
    place = index + index // steps[0].part * (steps[0].stride - steps[0].part) if steps else index
    return ComplexFFT(int(place[-1]) + 1, steps), place, place.reshape(radices).T.ravel()


def _radices(n: int) -> tuple[int, ...] | None:
    """The steps of a length, or None if a prime factor is too large."""
    large = []
    for radix in range(7, _LARGEST_RADIX + 1, 2):
        while radix % 3 and radix % 5 and n % radix == 0:
            large.append(radix)
            n //= radix
    small = _cheapest_radices(n)
    return None if small is None else (*small, *large)


@lru_cache(maxsize=1024)
def _cheapest_radices(n: int) -> tuple[int, ...] | None:
    if n == 1:
        return ()
    rests = {radix: _cheapest_radices(n // radix) for radix in _COSTS if n % radix == 0}
    choices = [(radix, *rest) for radix, rest in rests.items() if rest is not None]
    return min(choices, key=lambda radices: sum(map(_COSTS.__getitem__, radices)), default=None)


def _steps(radices: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Step, ...]:
    def roots(powers: Array, n: int) -> Array:
        return np.exp(-2j * np.pi / n * (powers % n)).astype(np.result_type(dtype, np.complex64))

    steps: list[Step] = []
    part = math.prod(radices)
    for radix in radices:
        part //= radix
        # Unpadded, the first step's values would all fall into one set of the cache.
        stride = part + (not steps and part % 64 == 0)
        twiddles = roots(np.outer(np.arange(part), np.arange(1, radix)), radix * part)
        j = np.arange(1, radix // 2 + 1)
        k = j[::_OUTPUTS_TOGETHER, None, None] + np.arange(_OUTPUTS_TOGETHER)
        steps.append(Step(radix, part, stride, twiddles, roots(j[:, None] * k, radix)))
    return tuple(steps)


def _by_convolution(n: int, dtype: np.dtype[Any]) -> ComplexFFT:
    """With wⱼ = exp(−iπj²/n), the FFT of x is w times the convolution of w·x with conj(w)."""
    size = min(odd << ((2 * n - 2) // odd).bit_length() for odd in (1, 3, 5, 9))
    fft, inputs, outputs = _complex_fft(size, dtype)
    j = np.arange(n, dtype=np.int64)
    chirp, kernel = np.zeros((2, size), complex)
    chirp[:n] = np.exp(-1j * np.pi / n * (j * j % (2 * n)))
    kernel[j] = kernel[-j] = chirp[:n].conj()
    kind = np.result_type(dtype, np.complex64)
    entry = np.searchsorted(inputs, np.arange(fft.places))  # padding repeats the next one
    chirps = (
        _gather(np.minimum(entry, n - 1), chirp[entry], kind),
        _gather(outputs[entry], np.fft.fft(kernel)[entry] / size, kind),
        _gather(outputs[-j], chirp[:n], kind),
    )
    return fft._replace(chirps=chirps)
