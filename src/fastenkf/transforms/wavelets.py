"""Periodized orthogonal wavelet transforms. PyWavelets supplies the filters."""

from __future__ import annotations

import itertools
from dataclasses import KW_ONLY, dataclass
from functools import cache

import numpy as np

from fastenkf._kernels import bases as kernels
from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.errors import InputError, check_count
from fastenkf.transforms.basis import Basis, moving_average


@dataclass(frozen=True)
class Wavelet:
    """A wavelet basis with its options.

    Parameters
    ----------
    name
        An orthogonal wavelet of PyWavelets: "haar", or of the families "db", "sym" and "coif".
    levels
        By default ⌊log₂ n⌋ − 4 in one dimension, and otherwise 4, as far as the grid allows.
    tensor
        Transform each axis fully in turn, rather than the pyramid of `pywt.wavedecn`.
    shifts
        Average the covariance over this many grids, rolled by 0, 1, … points along every axis.

    Examples
    --------
    >>> fe.SpectralEnKF(fe.Wavelet("coif2", levels=3, shifts=4)).basis.shifts
    4
    """

    name: str
    _: KW_ONLY
    levels: int | None = None
    tensor: bool = False
    shifts: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"a wavelet's name must be a string, not {self.name!r}")
        _filters(self.name)
        check_count("shifts", self.shifts)
        if self.levels is not None:
            check_count("levels", self.levels)


class WaveletBasis(Basis):
    """Coefficients lie as in `pywt.coeffs_to_array`: along each axis, [low | high]."""

    def __init__(self, wavelet: Wavelet, shape: tuple[int, ...], shift: int = 0) -> None:
        super().__init__(shape)
        self._filters, self._shift = _filters(wavelet.name), shift
        levels = _levels(wavelet, shape)
        self._lengths = lengths = (1, 1, *shape)[-3:]  # the kernel takes three axes
        # Per axis, the length of the low part after 0, 1, … splits.
        lows = [[max(1, n >> level) for level in range(levels + 1)] for n in lengths]
        steps, self._bands = (_tensor_product if wavelet.tensor else _pyramid)(lows)
        self._steps = np.array(steps or [(*lengths, 0, 0, 0)], np.int64)

    def _transform(self, values: Array | None, fields: Array, mean: Array | None) -> None:
        *leading, length = self._lengths
        scratch = empty_aligned((*leading, _padded_length(length, fields.itemsize)), fields.dtype)
        if self._shift:
            values = None if values is None else self._roll(values, self._shift)
            mean = None if mean is None else self._roll(mean, self._shift)
        kernels.wavelet(scratch, self._steps, self._filters, values, fields, mean)
        if self._shift and values is None:
            fields[...] = self._roll(fields, -self._shift)

    def _roll(self, fields: Array, shift: int) -> Array:
        axes = tuple(range(1, len(self.shape) + 1))
        return np.roll(fields.reshape(-1, *self.shape), shift, axes).reshape(fields.shape)

    def smooth(self, modes: Array, width: int) -> None:
        whole = modes.reshape(self._lengths)
        for band in self._bands if width > 1 else ():
            part = whole[band].copy()
            moving_average(part, width, periodic=True)
            whole[band] = part


def _padded_length(length: int, itemsize: int) -> int:
    """A row length that keeps a column's entries from all falling into one set of the cache."""
    line = 64 // itemsize
    return length + line if length % (4 * line) == 0 else length


_Steps = list[tuple[int, ...]]
_Bands = list[tuple[slice, ...]]


def _pyramid(lows: list[list[int]]) -> tuple[_Steps, _Bands]:
    steps, bands = [], [tuple(slice(axis[-1]) for axis in lows)]
    for box, low in itertools.pairwise(zip(*lows, strict=True)):
        steps.append((*box, *(int(n > 1) for n in box)))
        halves = [[slice(m), slice(m, n)][: 1 + (n > m)] for n, m in zip(box, low, strict=True)]
        bands += list(itertools.product(*halves))[1:]
    return steps, bands


def _tensor_product(lows: list[list[int]]) -> tuple[_Steps, _Bands]:
    steps = [
        (*(n if k == axis else lows[k][0] for k in range(3)), *(int(k == axis) for k in range(3)))
        for axis in range(3)
        for n in lows[axis][:-1]
        if n > 1
    ]
    edges = [sorted({0, *axis}) for axis in lows]
    parts = [[slice(*ends) for ends in itertools.pairwise(axis)] for axis in edges]
    return steps, list(itertools.product(*parts))


def _levels(wavelet: Wavelet, shape: tuple[int, ...]) -> int:
    most = min((n for n in shape if n > 1), default=2).bit_length() - 1
    if wavelet.levels is None:
        return max(1, most - 4) if len(shape) == 1 else min(4, most)
    if wavelet.levels > most:
        raise InputError(f"levels is {wavelet.levels}, but the shape {shape} allows at most {most}")
    return wavelet.levels


@cache
def _filters(name: str) -> Array:
    """The low-pass and high-pass decomposition filters, `(2, taps)`."""
    import pywt  # slow to import, and most filters never need it

    if name not in [one for kind in ("haar", "db", "sym", "coif") for one in pywt.wavelist(kind)]:
        fault = "is not orthogonal" if name in pywt.wavelist() else "is unknown"
        raise InputError(
            f"the basis {name!r} {fault}; use 'dct', 'dst', 'fft' or an orthogonal wavelet "
            "such as 'haar', 'db4', 'sym8' or 'coif2'"
        )
    low = _orthonormalised(np.array(pywt.Wavelet(name).dec_lo))
    return np.array([low, low[::-1] * np.resize([-1.0, 1.0], len(low))])


def _orthonormalised(low: Array) -> Array:
    """One Newton step on Σₖ h(k)h(k+2m) = δ(m): the symlets are tabulated to 11 digits only."""
    taps = len(low)
    padded = np.pad(low, taps)
    ahead, behind = (
        np.array([padded[taps + way * lag :][:taps] for lag in range(0, taps, 2)])
        for way in (1, -1)
    )
    defect = ahead @ low - np.eye(1, taps // 2)[0]
    if np.abs(defect).max() < 1e-15:
        return low
    return low - np.linalg.lstsq(ahead + behind, defect, rcond=1e-6)[0]
