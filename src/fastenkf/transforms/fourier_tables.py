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

from fastenkf._support.arrays import Array

Kind = Literal["cosine", "sine", "real", "complex"]

# FFTW has straight-line code for these lengths, which it runs well across neighbouring lines.
_FFTW_LENGTHS = (64, 32, 20, *range(16, 0, -1))
_LARGEST_RADIX = 127  # as in csrc/spectral/fourier.h


class Gather(NamedTuple):
    """Entry j goes with a tile's `places[j]`, and is multiplied by `factors[j]` on the way."""

    places: Array
    factors: Array


class ComplexFFT(NamedTuple):
    """Steps by `radices`, then FFTW on the blocks of `last` places that they leave.

    With `chirps`, it is run twice, between the three of them (Bluestein 1970).
    """

    size: int
    last: int
    radices: Array
    roots: Array
    chirps: tuple[Gather, ...] = ()


class Tables(NamedTuple):
    inverse: bool
    fft: ComplexFFT
    samples: Gather
    modes: Gather
    pairs: Array
    turns: Array
    edges: Gather | None  # the real modes of a real FFT, which are not among its `modes`


@lru_cache(maxsize=32)
def tables(kind: Kind, n: int, inverse: bool, dtype: np.dtype[Any]) -> Tables:
    fft, place_of_mode = _complex_fft(n, dtype)
    index = place_of_sample = np.arange(n)
    k = np.arange(1, 1 if kind == "complex" else (n + 1) // 2)
    weights, angle = np.full(n, 1 / math.sqrt(n)), 0.0
    if kind in ("cosine", "sine"):
        place_of_sample = np.where(index % 2, n - 1 - index // 2, index // 2)
        angle = -0.5 * np.pi / n
    if kind == "sine":
        weights[1::2] *= -1
    if inverse:
        place_of_sample, place_of_mode = place_of_mode[-place_of_sample], index
    pairs = np.stack([place_of_mode[k], place_of_mode[-k]], axis=1)
    turns = np.stack([np.cos(angle * k), np.sin(angle * k)], axis=1) * math.sqrt(0.5)
    modes, edges = _gather(place_of_mode, 1, dtype), None
    if kind == "real":
        modes = _gather(pairs.ravel(), np.tile([1, -1], len(k)), dtype)
        edges = _gather(place_of_mode[[0] if n % 2 else [0, n // 2]], 1, dtype)
    samples = _gather(place_of_sample, weights, dtype)
    return Tables(inverse, fft, samples, modes, pairs.astype(np.int64), turns.astype(dtype), edges)


def _gather(places: Array, factors: Any, dtype: np.dtype[Any]) -> Gather:
    return Gather(places.astype(np.int64), np.full(len(places), factors, dtype))


@lru_cache(maxsize=8)
def _complex_fft(n: int, dtype: np.dtype[Any]) -> tuple[ComplexFFT, Array]:
    """The FFT of a length, and the place where it leaves each frequency."""
    last = next(length for length in _FFTW_LENGTHS if n % length == 0)
    radices, rest = [], n // last
    if rest % 32 == 16:  # two steps of 4 are faster than 8 and 2
        radices, rest = [4, 4], rest // 16
    for radix in (8, 4, 2, *range(3, _LARGEST_RADIX + 1, 2)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1:
        return _by_convolution(n, dtype), np.arange(n)
    roots = np.exp(-2j * np.pi / n * np.arange(n)).astype(np.result_type(dtype, np.complex64))
    places = np.arange(n).reshape(*radices, last).T.ravel()
    return ComplexFFT(n, last, np.array(radices, np.int64), roots), places


def _by_convolution(n: int, dtype: np.dtype[Any]) -> ComplexFFT:
    """With wⱼ = exp(−iπj²/n), the FFT of x is w times the convolution of w·x with conj(w)."""
    size = min(odd << ((2 * n - 2) // odd).bit_length() for odd in (1, 3, 5, 9))
    fft, places = _complex_fft(size, dtype)
    j = np.arange(n, dtype=np.int64)
    chirp, kernel = np.zeros((2, size), complex)
    chirp[:n] = np.exp(-1j * np.pi / n * (j * j % (2 * n)))
    kernel[j] = kernel[-j] = chirp[:n].conj()
    chirps = (
        _gather(np.minimum(np.arange(size), n - 1), chirp, fft.roots.dtype),
        _gather(places, np.fft.fft(kernel) / size, fft.roots.dtype),
        _gather(places[-j], chirp[:n], fft.roots.dtype),
    )
    return fft._replace(chirps=chirps)
