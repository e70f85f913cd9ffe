"""The Fourier family: FFT, DCT-II and DST-II through FFTW, and DST-I."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from fastenkf._kernels import spectral as kernels
from fastenkf.arrays import Array
from fastenkf.transforms.basis import Basis, moving_average
from fastenkf.transforms.plans import plan_cache

# A tile and its transform stay in a second-level cache.
_TILE_BYTES = 1 << 17
_FEWEST_COLUMNS = 8


class _ThroughFFTW(Basis):
    _kind: int  # as in csrc/fourier.h

    def __init__(self, shape: tuple[int, ...], row_of_modes: int | None = None) -> None:
        super().__init__(shape)
        lengths = [n for n in shape if n > 1] or [1]
        modes = [*lengths[:-1], lengths[-1] if row_of_modes is None else row_of_modes]
        # Each axis as (outer, length, inner).
        self._rows = self.size // lengths[-1], lengths[-1], 1
        self._columns = [
            (math.prod(modes[:k]), modes[k], math.prod(modes[k + 1 :]))
            for k in range(len(modes) - 1 if modes[-1] else 0)
        ]
        self._twiddles = {
            (n, size): _twiddles(n).astype(f"f{size}") for n in lengths for size in (4, 8)
        }

    def _transform(
        self, values: Array | None, fields: Array, mean: Array | None, edges: Array | None = None
    ) -> None:
        inverse = values is None
        if values is not None:
            self._along(self._rows, inverse, values, fields, mean, edges)
        for view in self._columns:
            self._along(view, inverse, fields, fields)
        if inverse:
            self._along(self._rows, inverse, fields, fields, mean, edges)

    def _along(
        self,
        view: tuple[int, int, int],
        inverse: bool,
        source: Array,
        target: Array,
        mean: Array | None = None,
        edges: Array | None = None,
    ) -> None:
        length = view[1]
        lines, tile = _tiling(len(target), view, target.itemsize)
        plan = plan_cache().take(tile, length, target.dtype)
        kernels.fourier_axis(
            plan.buffers, plan.backward if inverse else plan.forward, self._kind, inverse, view,
            lines, self._twiddles[length, target.itemsize], source, target, mean, edges,
        )  # fmt: skip
        plan_cache().give_back(plan)


@lru_cache(maxsize=256)
def _tiling(fields: int, view: tuple[int, int, int], itemsize: int) -> tuple[int, int]:
    """The number of complex lines along an axis, and how many make a tile."""
    outer, length, inner = view
    lines = fields * ((outer + 1) // 2 if inner == 1 else outer * ((inner + 1) // 2))
    most = max(_TILE_BYTES // (2 * length * itemsize), min(inner, _FEWEST_COLUMNS))
    return lines, math.ceil(lines / math.ceil(lines / most))


def _twiddles(n: int) -> Array:
    factors = np.exp(-0.5j * np.pi / n * np.arange(n)) / math.sqrt(2 * n)
    factors[0] = 1 / math.sqrt(n)
    return np.array([factors.real, factors.imag])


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

    def __init__(self, shape: tuple[int, ...]) -> None:
        *leading, length = [n for n in shape if n > 1] or [1]
        super().__init__(shape, (length - 1) // 2 * 2)
        # The real modes of the rows are fields of one dimension less: the edges.
        self._edge_count = 2 - length % 2
        self._edge_basis = Fourier(tuple(leading)) if leading else None
        edge_pairs = self._edge_basis.pairs if self._edge_basis else 0
        inner_pairs = math.prod(leading) * ((length - 1) // 2)
        self.pairs = inner_pairs + self._edge_count * edge_pairs
        # The edges' coefficients follow the others, the complex ones first.
        is_real = np.tile(np.arange(math.prod(leading)) >= 2 * edge_pairs, self._edge_count)
        self._edge_places = 2 * inner_pairs + np.argsort(np.argsort(is_real, kind="stable"))

    def _transform(
        self, values: Array | None, fields: Array, mean: Array | None, edges: Array | None = None
    ) -> None:
        edges = np.empty((len(fields), len(self._edge_places)), fields.dtype)
        as_fields = edges.reshape(len(fields) * self._edge_count, -1)
        if values is None:
            edges[...] = fields[:, self._edge_places]
            if self._edge_basis:
                self._edge_basis.synthesise(as_fields)
        super()._transform(values, fields, mean, edges)
        if values is not None:
            if self._edge_basis:
                self._edge_basis.analyse(as_fields, as_fields)
            fields[:, self._edge_places] = edges

    @cached_property
    def _own(self) -> Array:
        """Each mode's flat index in the full spectrum."""
        rows, length, _ = self._rows
        flat = np.arange(self.size, dtype=np.min_scalar_type(-self.size)).reshape(rows, length)
        edges = flat[:, [0, length // 2][: self._edge_count]].T
        split = self._edge_basis.pairs if self._edge_basis else 0
        edges = edges[:, self._edge_basis._own] if self._edge_basis else edges
        parts = flat[:, 1 : (length + 1) // 2], edges[:, :split], edges[:, split:]
        return np.concatenate([part.ravel() for part in parts])

    @cached_property
    def _conjugate(self) -> Array:
        flat = np.arange(self.size, dtype=self._own.dtype).reshape(self.shape)
        return flat[np.ix_(*(-np.arange(n) % n for n in self.shape))].ravel()[self._own]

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
