"""The matrix HPHᵀ + R of the spectral covariance, applied without being formed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._kernels.spectral import sparse_product
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.methods.problem import Observed
from fastenkf.methods.spectral.layers import (
    Layer,
    apply_gains,
    error_modes,
    invert_modes,
    layer_spans,
)
from fastenkf.observations.operators import Linear, Selection
from fastenkf.transforms.basis import Basis

_WIDE_RANGE = 2e4


@dataclass(eq=False)
class Block:
    """The part of H that reads one layer for one observation set."""

    observed: Observed
    layer: Layer
    rows: slice  # among all observations
    points: Array | None = None  # of a field, or else
    matrix: Any = None

    def read(self, fields: Array, out: Array) -> None:
        """out += H·fields, row by row."""
        if isinstance(self.matrix, np.ndarray):
            out[:, self.rows] += fields @ self.matrix.T
        else:
            sparse_product(*self._compressed, False, fields, out[:, self.rows])

    def spread(self, weights: Array, fields: Array) -> None:
        """fields += Hᵀ·weights, row by row."""
        if isinstance(self.matrix, np.ndarray):
            fields += weights[:, self.rows] @ self.matrix
        else:
            seen = np.require(weights[:, self.rows], requirements=["C", "W"])
            sparse_product(*self._compressed, True, fields, seen)

    @cached_property
    def _compressed(self) -> tuple[Array, Array | None, Array | None]:
        if self.points is not None:
            return self.points.astype(np.int64, copy=False), None, None
        matrix = self.matrix
        return matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64), matrix.data


def split_operators(observations: Sequence[Observed], layers: list[list[Layer]]) -> list[Block]:
    blocks, start = [], 0
    for observed in observations:
        operator, stop = observed.operator, start + len(observed.values)
        size = observed.variables[0].grid.size
        if isinstance(operator, Selection):
            index = operator.indices()
            for k, span in layer_spans(observed).items():
                rows = slice(start + span.start, start + span.stop)
                layer = layers[operator.variable][k]
                blocks.append(Block(observed, layer, rows, points=index[span] - k * size))
        elif isinstance(operator, Linear):
            for variable, matrix in operator.blocks.items():
                used = matrix.indices if sparse.issparse(matrix) else np.flatnonzero(matrix.any(0))
                for k in np.unique(used // size):
                    part = matrix[:, k * size : (k + 1) * size]
                    blocks.append(
                        Block(observed, layers[variable][k], slice(start, stop), None, part)
                    )
        else:
            raise InputError(
                f"{observed.label}: SpectralEnKF needs the operator as a matrix; "
                "ETKF, EnKF and LETKF take functions and predicted values"
            )
        start = stop
    return blocks


class System:
    """HPHᵀ + R on rows of weights `(count, p)`, with P the mean of F*·B·F over the bases."""

    def __init__(
        self,
        observations: Sequence[Observed],
        blocks: Sequence[Block],
        layers: Sequence[Layer],
        bases: Sequence[Basis],
        covariances: Sequence[Array],
    ) -> None:
        self._layers, self._bases = layers, bases
        self._blocks = [block for block in blocks if block.layer in layers]
        self._covariances = [one / len(bases) for one in covariances]
        self._variance = np.concatenate([one.variance for one in observations])
        self._spectra = [
            (block, error_modes(block.observed, bases[0])[None, None])
            for block in blocks
            if block.observed.spectrum is not None
        ]
        ends = np.cumsum([len(one.values) for one in observations])
        self._dense = [
            (slice(end - len(one.values), end), one.cov)
            for one, end in zip(observations, ends, strict=True)
            if one.cov is not None
        ]
        self._independent = self._variance.copy()
        for rows in [block.rows for block, _ in self._spectra] + [rows for rows, _ in self._dense]:
            self._independent[rows] = 0.0
        self.size = len(self._variance)
        self.batch = max(1, bases[0].batch // len(layers))

    def to_fields(self, weights: Array) -> Array:
        """Hᵀw for each observed layer, `(layers, count, points)`."""
        return self._spread(weights, self._blocks, self._layers)

    def apply(self, weights: Array) -> Array:
        out = np.multiply(weights, self._independent, order="C")
        for basis, covariance in zip(self._bases, self._covariances, strict=True):
            self._add_sandwich(weights, self._blocks, self._layers, basis, covariance, out)
        for block, spectrum in self._spectra:
            self._add_sandwich(weights, [block], [block.layer], self._bases[0], spectrum, out)
        for rows, cov in self._dense:
            out[:, rows] += weights[:, rows] @ cov
        return out

    def expected_variance(self) -> Array:
        """The diagonal, roughly: each layer is taken to have its mean variance everywhere."""
        diagonal = self._variance.copy()
        for block in self._blocks:
            k = self._layers.index(block.layer)
            variance = sum(one[k, k].real.mean() for one in self._covariances)
            reach = 1.0 if block.matrix is None else np.ravel(abs(block.matrix).sum(axis=1)) ** 2
            diagonal[block.rows] += variance * reach
        return diagonal

    def preconditioner(self) -> Callable[[Array], Array]:
        """s·H F*(B + c̄)⁻¹F Hᵀ·s for fields, and the inverse diagonal for stations, which it harms.

        c̄ is a field's typical error variance, and s corrects for each observation's own. A
        varying s leaks the large smooth modes into the rest, so it is 1 unless the errors differ
        by more than that costs.
        """
        fields = list({b.layer: b for b in self._blocks if b.matrix is None}.values())
        layers = [block.layer for block in fields]
        places = [self._layers.index(layer) for layer in layers]
        basis, scale = self._bases[0], np.zeros(self.size)
        inverse = self._covariances[0][np.ix_(places, places)] * len(self._bases)
        diagonal = 1 / self.expected_variance()
        for k, block in enumerate(fields):
            variance = self._variance[block.rows]
            typical, median = np.exp(np.log(variance).mean()), np.median(inverse[k, k].real)
            ratio = (median + typical) / (median + variance)
            scale[block.rows] = np.sqrt(ratio) if ratio.max() > _WIDE_RANGE * ratio.min() else 1.0
            diagonal[block.rows] = 0.0
            spectrum = block.observed.spectrum
            inverse[k, k] += typical if spectrum is None else error_modes(block.observed, basis)
        invert_modes(inverse)

        is_scaled, has_others = ((scale != 0) & (scale != 1)).any(), diagonal.any()

        def apply(residual: Array) -> Array:
            if not fields:
                return residual * diagonal
            out, scaled = np.zeros(residual.shape), residual * scale if is_scaled else residual
            self._add_sandwich(scaled, fields, layers, basis, inverse, out)
            if is_scaled:
                out *= scale
            return out + residual * diagonal if has_others else out

        return apply

    def _spread(self, weights: Array, blocks: Sequence[Block], layers: Sequence[Layer]) -> Array:
        fields = np.zeros((len(layers), len(weights), self._bases[0].size))
        for block in blocks:
            block.spread(weights, fields[layers.index(block.layer)])
        return fields

    def _add_sandwich(
        self,
        weights: Array,
        blocks: Sequence[Block],
        layers: Sequence[Layer],
        basis: Basis,
        factors: Array,
        out: Array,
    ) -> None:
        """out += H F*·factors·F Hᵀ·weights"""
        fields = list(self._spread(weights, blocks, layers))
        for field in fields:
            basis.forward(field, field)
        apply_gains(basis, factors, fields, fields)
        for field in fields:
            basis.inverse(field)
        for block in blocks:
            block.read(fields[layers.index(block.layer)], out)
