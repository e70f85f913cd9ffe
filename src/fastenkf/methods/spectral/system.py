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
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.spectral.layers import (
    Layer,
    LayerKey,
    apply_gains,
    error_modes,
    invert_modes,
    layer_spans,
    read_layers,
)
from fastenkf.observations.operators import Linear, Selection, linearized
from fastenkf.transforms.basis import Basis

_WIDE_RANGE = 2e4
_LONG_RUN = 16  # neighbouring points that are worth copying as one


@dataclass(eq=False)
class OperatorPart:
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
            sparse_product(fields, out[:, self.rows], False, *self._compressed)

    def add_transposed(self, weights: Array, fields: Array) -> None:
        """fields += Hᵀ·weights, row by row."""
        if isinstance(self.matrix, np.ndarray):
            fields += weights[:, self.rows] @ self.matrix
        else:
            sparse_product(fields, weights[:, self.rows], True, *self._compressed)

    @cached_property
    def _compressed(self) -> tuple[Array, Array | None, Array | None]:
        if self.points is not None:
            points = self.points.astype(np.int64, copy=False)
            (breaks,) = (points[1:] != points[:-1] + 1).nonzero()
            if len(breaks) * _LONG_RUN >= len(points):
                return points, None, None
            starts = np.concatenate([[0], breaks + 1, [len(points)]], dtype=np.int64)
            return points[starts[:-1]], starts, None
        matrix = self.matrix
        return matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64), matrix.data


def split_operators(problem: Problem) -> list[OperatorPart]:
    found: list[tuple[Observed, LayerKey, slice, Array | None, Any]] = []
    start, size = 0, problem.grid.size
    for observed in problem.observations:
        operator, stop = linearized(observed.operator), start + len(observed.values)
        if isinstance(operator, Selection):
            index = operator.indices()
            for k, span in layer_spans(observed).items():
                rows = slice(start + span.start, start + span.stop)
                found.append((observed, (operator.variable, k), rows, index[span] - k * size, None))
        elif isinstance(operator, Linear):
            for variable, matrix in operator.blocks.items():
                used = matrix.indices if sparse.issparse(matrix) else np.flatnonzero(matrix.any(0))
                for k in np.unique(used // size).tolist():
                    part = matrix[:, k * size : (k + 1) * size]
                    found.append((observed, (variable, k), slice(start, stop), None, part))
        else:
            raise observed.refusal(
                "SpectralEnKF needs the operator as a matrix; "
                "ETKF, EnKF and LETKF take functions and predicted values"
            )
        start = stop
    layers = read_layers(problem.forecast, (key for _, key, *_ in found))
    return [OperatorPart(one, layers[key], rows, at, part) for one, key, rows, at, part in found]


class System:
    """HPHᵀ + R on rows of weights `(count, p)`, with P the mean of F*·B·F over the bases."""

    def __init__(
        self,
        observations: Sequence[Observed],
        parts: Sequence[OperatorPart],
        layers: Sequence[Layer],
        bases: Sequence[Basis],
        covariances: Sequence[Array],
    ) -> None:
        self._layers, self._bases = layers, bases
        self._parts = [part for part in parts if part.layer in layers]
        self._covariances = [one / len(bases) for one in covariances]
        self._variance = np.concatenate([one.variance for one in observations])
        self._spectra = [
            (part, error_modes(part.observed, bases[0])[None, None])
            for part in parts
            if part.observed.spectrum is not None
        ]
        ends = np.cumsum([len(one.values) for one in observations])
        self._dense = [
            (slice(end - len(one.values), end), one.cov)
            for one, end in zip(observations, ends, strict=True)
            if one.cov is not None
        ]
        self._independent = self._variance.copy()
        for rows in [part.rows for part, _ in self._spectra] + [rows for rows, _ in self._dense]:
            self._independent[rows] = 0.0
        self.size = len(self._variance)
        self.batch = max(1, bases[0].batch // len(layers))

    def to_fields(self, weights: Array) -> Array:
        """Hᵀw for each observed layer, `(layers, count, points)`."""
        return self._transposed(np.ascontiguousarray(weights), self._parts, self._layers)

    def apply(self, weights: Array) -> Array:
        out = np.multiply(weights, self._independent, order="C")
        for basis, covariance in zip(self._bases, self._covariances, strict=True):
            self._add_sandwich(weights, self._parts, self._layers, basis, covariance, out)
        for part, spectrum in self._spectra:
            self._add_sandwich(weights, [part], [part.layer], self._bases[0], spectrum, out)
        for rows, cov in self._dense:
            out[:, rows] += weights[:, rows] @ cov
        return out

    def expected_variance(self) -> Array:
        """The diagonal, roughly: each layer is taken to have its mean variance everywhere."""
        diagonal = self._variance.copy()
        for part in self._parts:
            k = self._layers.index(part.layer)
            variance = sum(one[k, k].real.mean() for one in self._covariances)
            reach = 1.0 if part.matrix is None else np.ravel(abs(part.matrix).sum(axis=1)) ** 2
            diagonal[part.rows] += variance * reach
        return diagonal

    def preconditioner(self) -> Callable[[Array], Array]:
        """s·H F*(B + c̄)⁻¹F Hᵀ·s for fields, and the inverse diagonal for stations, which it harms.

        c̄ is a field's typical error variance, and s corrects for each observation's own. A
        varying s leaks the large smooth modes into the rest, so it is 1 unless the errors differ
        by more than that costs.
        """
        fields = list({b.layer: b for b in self._parts if b.matrix is None}.values())
        layers = [part.layer for part in fields]
        places = [self._layers.index(layer) for layer in layers]
        basis, scale = self._bases[0], np.zeros(self.size)
        inverse = self._covariances[0][np.ix_(places, places)] * len(self._bases)
        diagonal = 1 / self.expected_variance()
        for k, part in enumerate(fields):
            variance = self._variance[part.rows]
            typical, median = np.exp(np.log(variance).mean()), np.median(inverse[k, k].real)
            ratio = (median + typical) / (median + variance)
            scale[part.rows] = np.sqrt(ratio) if ratio.max() > _WIDE_RANGE * ratio.min() else 1.0
            diagonal[part.rows] = 0.0
            spectrum = part.observed.spectrum
            inverse[k, k] += typical if spectrum is None else error_modes(part.observed, basis)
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

    def _transposed(
        self, weights: Array, parts: Sequence[OperatorPart], layers: Sequence[Layer]
    ) -> Array:
        fields = np.zeros((len(layers), len(weights), self._bases[0].size))
        for part in parts:
            part.add_transposed(weights, fields[layers.index(part.layer)])
        return fields

    def _add_sandwich(
        self,
        weights: Array,
        parts: Sequence[OperatorPart],
        layers: Sequence[Layer],
        basis: Basis,
        factors: Array,
        out: Array,
    ) -> None:
        """out += H F*·factors·F Hᵀ·weights"""
        fields = list(self._transposed(weights, parts, layers))
        for field in fields:
            basis.forward(field, field)
        apply_gains(basis, factors, fields, fields)
        for field in fields:
            basis.inverse(field)
        for part in parts:
            part.read(fields[layers.index(part.layer)], out)
