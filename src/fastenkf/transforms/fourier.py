"""The Fourier family: FFT, DCT-II and DST-II through FFTW, and DST-I."""

from __future__ import annotations

import math

import numpy as np

from fastenkf._kernels import spectral as kernels
from fastenkf.arrays import Array
from fastenkf.transforms.basis import Basis, moving_average
from fastenkf.transforms.plans import plan_cache


class _ThroughFFTW(Basis):
    """`paired` sends two fields through each complex FFT, so that they share their rounding."""

    _kind: int  # as in csrc/fourier.h

    def __init__(self, shape: tuple[int, ...], paired: bool) -> None:
        super().__init__(shape)
        self._fields_per_transform = 2 if paired else 1
        twiddles = np.concatenate([_twiddles(n) for n in self._padded_shape()])
        self._twiddles = {8: twiddles, 4: twiddles.astype(np.float32)}

    def _transform(self, values: Array | None, fields: Array, mean: Array | None) -> None:
        together, shape = self._fields_per_transform, self._padded_shape()
        plan = plan_cache().take(-(-len(fields) // together), shape, fields.dtype)
        execute = plan.backward if values is None else plan.forward
        twiddles = self._twiddles[fields.itemsize]
        kernels.fourier(
            plan.buffer, execute, self._kind, together, shape[2], twiddles, values, fields, mean
        )
        plan_cache().give_back(plan)


def _twiddles(n: int) -> Array:
    factors = np.exp(-0.5j * np.pi / n * np.arange(n)) / math.sqrt(2 * n)
    factors[0] = 1 / math.sqrt(n)
    return np.concatenate([factors.real, factors.imag])


class Cosine(_ThroughFFTW):
    _kind = 1


class Sine(_ThroughFFTW):
    """Its coefficients run from the highest mode to the lowest."""

    _kind = 2

    def to_public(self, coefficients: Array) -> Array:
        return coefficients[:, ::-1].copy()

    from_public = to_public


class Fourier(_ThroughFFTW):
    """The FFT of a real field: one mode of each conjugate pair, then the real modes."""

    _kind = 0

    def __init__(self, shape: tuple[int, ...], paired: bool) -> None:
        super().__init__(shape, paired)
        flat = np.arange(self.size, dtype=np.min_scalar_type(-self.size)).reshape(shape)
        mirror = flat[np.ix_(*(-np.arange(n) % n for n in shape))]
        first, real = flat < mirror, flat == mirror
        self.pairs = int(np.count_nonzero(first))
        # Each mode's flat index in the full spectrum, and that of its conjugate.
        self._own = np.concatenate([flat[first], flat[real]])
        self._conjugate = np.concatenate([mirror[first], mirror[real]])

    def smooth(self, modes: Array, width: int) -> None:
        full = np.empty(self.size)
        for part, sign in ((modes.real, 1), (modes.imag, -1)):
            if width > 1 and part.any():
                full[self._conjugate], full[self._own] = sign * part, part
                moving_average(full.reshape(self.shape), width, periodic=True)
                part[...] = full[self._own]

    def empty_modes(self, *leading: int) -> Array:
        return np.empty((*leading, len(self._own)), complex)

    def to_modes(self, per_mode: Array) -> Array:
        # The error of a real field has equal variance in conjugate modes.
        return (per_mode.flat[self._own] + per_mode.flat[self._conjugate]) / 2

    def per_coefficient(self, modes: Array) -> Array:
        paired = np.repeat(modes.real[..., : self.pairs], 2, axis=-1)
        return np.concatenate([paired, modes.real[..., self.pairs :]], axis=-1)

    def to_public(self, coefficients: Array) -> Array:
        split = 2 * self.pairs
        paired = coefficients[:, :split:2] + 1j * coefficients[:, 1:split:2]
        modes = np.concatenate([paired * math.sqrt(0.5), coefficients[:, split:]], axis=1)
        full = np.empty(coefficients.shape, modes.dtype)
        full[:, self._conjugate], full[:, self._own] = modes.conj(), modes
        return full

    def from_public(self, coefficients: Array) -> Array:
        modes = coefficients[:, self._own] + coefficients[:, self._conjugate].conj()
        split = 2 * self.pairs
        packed = np.empty(coefficients.shape, modes.real.dtype)
        packed[:, :split:2] = modes.real[:, : self.pairs] * math.sqrt(0.5)
        packed[:, 1:split:2] = modes.imag[:, : self.pairs] * math.sqrt(0.5)
        packed[:, split:] = modes.real[:, self.pairs :] / 2
        return packed


class InteriorSine(Basis):
    """DST-I, for the interior of a field that is zero on its boundary. It is its own inverse."""

    def _transform(self, values: Array | None, fields: Array, mean: Array | None) -> None:
        from scipy import fft  # slow to import

        source = fields if values is None else values if mean is None else values - mean
        axes = range(1, len(self.shape) + 1)
        result = fft.dstn(source.reshape(-1, *self.shape), 1, axes=axes, norm="ortho")
        fields[...] = result.reshape(fields.shape)
        if values is None and mean is not None:
            fields += mean
