"""The Fourier family: FFT, DCT-II and DST-II by csrc/spectral/fourier.h, and DST-I."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastenkf._kernels import bases as kernels
from fastenkf._support.arrays import Array
from fastenkf.transforms import long_rows
from fastenkf.transforms.basis import Basis, moving_average
from fastenkf.transforms.fourier_tables import Kind, plan

_TILE_LINES = 16  # of float32 with AVX2
_LONGEST_TILE = 1 << 15  # a longer one leaves the cache, and FFTW is faster


class _Axis(NamedTuple):
    """A field seen as (planes, length, lines), or as (lines, length) if the lines are its rows."""

    kind: Kind
    planes: int
    length: int
    lines: int
    are_rows: bool


class _HalfSpectrum(NamedTuple):
    """The spectrum, less the columns of conjugates that lie too far away to be averaged in."""

    reach: int
    shape: tuple[int, ...]
    edges: Array  # the flat places of the edges' modes
    mirrored: Array  # the modes whose conjugates are in it
    mirrors: Array  # and the places of those


class _AxisByAxis(Basis):
    _row_kind: Kind
    _column_kind: Kind

    def __init__(self, shape: tuple[int, ...], row_of_modes: int | None = None) -> None:
        super().__init__(shape)
        *leading, length = [n for n in shape if n > 1] or [1]
        modes = [*leading, length if row_of_modes is None else row_of_modes]
        self._rows = _Axis(self._row_kind, 1, length, self.size // length, True)
        self._columns = [
            _Axis(self._column_kind, math.prod(modes[:k]), n, math.prod(modes[k + 1 :]), False)
            for k, n in enumerate(leading)
            if modes[-1]
        ]

    @cached_property
    def _is_long(self) -> bool:
        return self._rows.length > _LONGEST_TILE

    def _fewest_fields(self) -> int:
        """Fields of few rows must fill a tile between them."""
        lines = self._rows.lines + self._rows.lines % 2
        return 1 if self._is_long else max(1, _TILE_LINES // lines)

    def _transform(
        self, values: Array | None, fields: Array, mean: Array | None, edges: Array | None = None
    ) -> None:
        inverse, rows = values is None, self._rows
        passes = _passes(self, inverse, fields.dtype)
        if values is not None and self._is_long:
            long_rows.transform(rows.kind, rows.length, False, values, fields, mean, edges)
        source = fields if values is None or self._is_long else values
        kernels.fourier(source, fields, passes, mean, edges)
        if inverse and self._is_long:
            long_rows.transform(rows.kind, rows.length, True, fields, fields, mean, edges)


@lru_cache(maxsize=16)
def _passes(basis: _AxisByAxis, inverse: bool, dtype: np.dtype[Any]) -> list[Any]:
    """The kernel's axes. They are kept apart from the basis, because plans cannot be pickled."""
    axes = basis._columns if basis._is_long else [basis._rows, *basis._columns]
    return [
        (plan(axis.kind, axis.length, inverse, dtype), axis.planes, axis.lines, axis.are_rows)
        for axis in (axes[::-1] if inverse else axes)
    ]


class Cosine(_AxisByAxis):
    _row_kind = _column_kind = "cosine"


class Sine(_AxisByAxis):
    """Its coefficients run from the highest mode to the lowest."""

    _row_kind = _column_kind = "sine"

    def to_public(self, coefficients: Array) -> Array:
        return coefficients[:, ::-1].copy()

    from_public = to_public


class Fourier(_AxisByAxis):
    """The FFT of a real field: one mode of each conjugate pair, then the real modes."""

    _row_kind = "real"
    _column_kind = "complex"
    _half: _HalfSpectrum | None = None  # the last one used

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
                self._edge_basis.inverse(as_fields)
        super()._transform(values, fields, mean, edges)
        if values is not None:
            if self._edge_basis:
                self._edge_basis.forward(as_fields, as_fields)
            fields[:, self._edge_places] = edges

    @cached_property
    def _own(self) -> Array:
        """Each mode's flat index in the full spectrum."""
        rows, length = self._rows.lines, self._rows.length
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
        if width == 1:
            return
        half = self._half
        if half is None or half.reach != width // 2:
            half = self._half = self._half_spectrum(width // 2)
        rows, inner = self._rows.lines, (self._rows.length - 1) // 2
        for part, sign in ((modes.real, 1), (modes.imag, -1)):
            if part[: self._rows.length].any() or part.any():
                spectrum = np.empty(half.shape)
                flat, middle = spectrum.ravel(), spectrum.reshape(rows, -1)[:, 1 : 1 + inner]
                paired, edges = part[: middle.size].reshape(middle.shape), part[middle.size :]
                flat[half.mirrors] = sign * part[half.mirrored]
                middle[...], flat[half.edges] = paired, edges
                moving_average(spectrum, width, periodic=True)
                paired[...], edges[...] = middle, flat[half.edges]

    def _half_spectrum(self, reach: int) -> _HalfSpectrum:
        length, inner = self._rows.length, self._rows.lines * ((self._rows.length - 1) // 2)
        last = length // 2 + reach
        cut = max(0, length - reach - 1 - last)  # columns after `last` that no window reaches

        def places(flat: Array) -> Array:
            row, column = np.divmod(flat.astype(np.intp), length)
            return row * (length - cut) + column - cut * (column > last)

        columns = self._conjugate % length
        mirrored = np.flatnonzero((columns <= last) | (columns > last + cut))
        shape = (*[n for n in self.shape if n > 1][:-1], length - cut)
        mirrors = places(self._conjugate[mirrored])
        return _HalfSpectrum(reach, shape, places(self._own[inner:]), mirrored, mirrors)

    def empty_modes(self, *leading: int) -> Array:
        return np.empty((*leading, self.size - self.pairs), complex)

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
