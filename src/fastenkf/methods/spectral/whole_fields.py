"""The update for whole fields whose error is diagonal in the basis: one small solve per mode.

With z the coefficients of the deviations, B = [d_bb'] over the observed layers and error C,

    perturbed:    zₐʲ += d_ab (B + C)⁻¹ (F(y − x̄) + εʲ − zʲ)
    square root:  zₐʲ += d_ab W (s·F(y − x̄) − zʲ)

where W = C^(-½) (1 + Λ + √(1+Λ))⁻¹ C^(-½) with Λ = C^(-½) B C^(-½), and s restores the Kalman
gain for the mean. The coefficients live in the analysis array, so that nothing large is allocated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf.methods.problem import Observed
from fastenkf.methods.spectral.layers import (
    Data,
    Layer,
    apply_gains,
    error_modes,
    invert_modes,
    layer_spans,
    mode_covariances,
)
from fastenkf.observations.operators import Selection
from fastenkf.transforms.basis import Basis

# Below this many values in a layer's ensemble, threads take whole layers.
_SMALL_LAYER = 1 << 19


@dataclass(eq=False)
class Source:
    """One whole observed layer."""

    set_number: int
    layer: Layer
    values: Array  # (points,)
    error: Array  # a variance per mode, or one for all


def whole_sources(
    observations: Sequence[Observed], layers: list[list[Layer]], basis: Basis
) -> list[Source] | None:
    """The observations as whole layers, or None if any is of another kind."""
    sources = []
    for number, observed in enumerate(observations):
        if not isinstance(observed.operator, Selection):
            return None
        for k, span in layer_spans(observed).items():
            values, variance = observed.values[span], observed.variance[span]
            if len(values) < basis.size or (variance.strides[0] and np.ptp(variance)):
                return None
            error = variance[:1] if observed.spectrum is None else error_modes(observed, basis)
            sources.append(Source(number, layers[observed.operator.variable][k], values, error))
    return sources


def update_whole_fields(
    sources: Sequence[Source],
    others: Sequence[Layer],
    basis: Basis,
    smoothing: int,
    key: Array | None,
    center: bool,
    threads: int,
) -> list[float]:
    """Update the observed layers and the `others`; without a key, by the square root.

    Returns each source's degrees of freedom for signal.
    """
    count = len(sources)
    require_memory(f"observing {count} layers at once", 4 * 8 * count * count * basis.size)
    observed = list(dict.fromkeys(source.layer for source in sources))
    for layer in observed:
        basis.forward(layer.forecast, layer.analysis, layer.mean, threads)
    z = [source.layer.analysis for source in sources]
    between = mode_covariances(basis, z, z, smoothing, threads)
    weights, data, dfs = solve_modes(basis, between, sources, z[0].dtype, key, center)

    def update_others(start: int, stop: int, threads: int) -> None:
        for layer in others[start:stop]:
            basis.forward(layer.forecast, layer.analysis, layer.mean, threads)
        targets = [layer.analysis for layer in others[start:stop]]
        gains = times(mode_covariances(basis, targets, z, smoothing, threads), weights)
        apply_gains(basis, gains, z, targets, threads, data)
        for layer in others[start:stop]:
            basis.inverse(layer.analysis, layer.mean, threads)

    # Layers go in groups that share the drawing of the noise, while their gains stay small.
    group = max(count, len(z[0]) // 8, math.isqrt(len(others)))
    outer, inner = (threads, 1) if z[0].size < _SMALL_LAYER else (1, threads)
    map_ranges(lambda start, stop: update_others(start, stop, inner), len(others), group, outer)

    if len(observed) < count:
        between = between[[[s.layer for s in sources].index(layer) for layer in observed]]
    targets = [layer.analysis for layer in observed]
    apply_gains(basis, times(between, weights), z, targets, threads, data)
    for layer in observed:
        basis.inverse(layer.analysis, layer.mean, threads)
    return dfs


def solve_modes(
    basis: Basis,
    between: Array,
    sources: Sequence[Source],
    dtype: np.dtype,
    key: Array | None,
    center: bool,
) -> tuple[Array, Data, list[float]]:
    """From B: the weights that turn d_ab into gains, the data, and the degrees of freedom."""
    errors = np.array(np.broadcast_arrays(*(source.error for source in sources)))
    coefficients = np.empty((len(sources), 1, basis.size))
    for source, row in zip(sources, coefficients, strict=True):
        # The members lost the mean as rounded to their precision, so the data must too.
        basis.forward(source.values[None], row, source.layer.mean.astype(dtype, copy=False))
    weights = between.copy()
    for b, error in enumerate(errors):
        weights[b, b] += error
    invert_modes(weights)
    dfs = np.einsum("abk,bak->a", between, weights).real
    if basis.pairs > 0:  # these modes stand for two
        dfs += np.einsum(
            "abk,bak->a", between[..., : basis.pairs], weights[..., : basis.pairs]
        ).real
    std = np.sqrt(errors)
    if key is None:
        weights, boost = _square_root(between, std)
        apply_gains(basis, boost, list(coefficients), list(coefficients))
    std = std if std.shape[1] == 1 else basis.per_coefficient(std)
    data = Data(coefficients[:, 0].astype(dtype, copy=False), std.astype(dtype), key, center)
    return weights, data, dfs.tolist()


def times(covariances: Array, weights: Array) -> Array:
    """The matrix product per mode, overwriting `covariances` where it can."""
    if len(weights) == 1:
        return np.multiply(covariances, weights, out=covariances)
    return np.einsum("abk,bck->ack", covariances, weights)


def _square_root(between: Array, std: Array) -> tuple[Array, Array]:
    """W and s of the module's formula."""
    scale = std[:, None] * std
    if len(between) == 1:
        root = np.sqrt(1 + between.real / scale)
        return 1 / (scale * root * (root + 1)), 1 + 1 / root
    eigenvalues, vectors = np.linalg.eigh(np.moveaxis(between / scale, -1, 0))
    root = np.sqrt(1 + np.maximum(eigenvalues, 0))
    weights, boost = (
        np.einsum("kai,ki,kbi->abk", vectors, function, vectors.conj())
        for function in (1 / (root * (root + 1)), 1 + 1 / root)
    )
    return weights / scale, boost * (std[:, None] / std)
