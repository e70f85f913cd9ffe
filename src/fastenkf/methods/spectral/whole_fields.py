"""The update for whole fields whose error is diagonal in the basis: one small solve per mode.

With z the coefficients of the deviations, B = [d_bb'] over the observed layers and error C,

    perturbed:    zₐʲ += d_ab (B + C)⁻¹ (F(y − x̄) + εʲ − zʲ)
    square root:  zₐʲ += d_ab W (s·F(y − x̄) − zʲ)

where W = C^(-½) (1 + Λ + √(1+Λ))⁻¹ C^(-½) with Λ = C^(-½) B C^(-½), and s restores the Kalman
gain for the mean. The coefficients live in the analysis array, so that nothing large is allocated.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import draw_key
from fastenkf.methods.base import Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.spectral.layers import (
    TINY_LAYER,
    Data,
    Layer,
    LayerKey,
    apply_gains,
    deviations,
    error_modes,
    invert_modes,
    layer_spans,
    mode_covariances,
    read_layers,
    share_threads,
    split_layers,
)
from fastenkf.methods.spectral.settings import SpectralSettings
from fastenkf.methods.state import Block, Region
from fastenkf.observations.operators import Selection
from fastenkf.transforms.basis import Basis
from fastenkf.transforms.choice import shifted_bases

# With this many layers for each source, the innovations are worth their memory.
_MANY_LAYERS = 4


@dataclass(eq=False)
class Source:
    """One whole observed layer."""

    set_number: int
    layer: Layer
    values: Array  # (points,)
    error: Array  # a variance per mode, or one for all


def whole_sources(problem: Problem, basis: Basis) -> list[Source] | None:
    """The observations as whole layers, or None if any is of another kind."""
    found = []
    for number, observed in enumerate(problem.observations):
        if not isinstance(observed.operator, Selection):
            return None
        for k, span in layer_spans(observed).items():
            values, variance = observed.values[span], observed.variance[span]
            if len(values) < basis.size or (variance.strides[0] and np.ptp(variance)):
                return None
            error = variance[:1] if observed.spectrum is None else error_modes(observed, basis)
            found.append((number, (observed.operator.variable, k), values, error))
    layers = read_layers(problem.forecast, (key for _, key, _, _ in found))
    return [Source(number, layers[key], values, error) for number, key, values, error in found]


class _Solution(NamedTuple):
    """Some sources that are solved together."""

    observed: list[LayerKey]
    z: list[Array]
    weights: Array
    data: Data


class WholeFields(Update):
    """The sources and their draws. The solve waits, so that it can use the analysis as scratch."""

    extent = "layers"

    def __init__(
        self, problem: Problem, sources: Sequence[Source], basis: Basis, settings: SpectralSettings
    ) -> None:
        self._basis, self._settings, self._threads = basis, settings, problem.threads
        self._sets = len(problem.observations)
        together = defaultdict(list)
        for source in sources:
            together[settings.cross_covariance or source.layer].append(source)
        self._groups = []
        for group in together.values():
            require_memory(
                f"observing {len(group)} layers at once", 32 * len(group) ** 2 * basis.size
            )
            key = draw_key(problem.rng) if settings.update == "perturbed" else None
            self._groups.append((group, key))
        # Where float32 layers meet float64 ones, all are analysed in float64.
        self._dtype = np.result_type(*(variable.dtype for variable in problem.variables))

    def restrict(self, regions: Sequence[Region]) -> Update:
        return self._solved

    @cached_property
    def _solved(self) -> Update:
        observed = dict.fromkeys(source.layer for group, _ in self._groups for source in group)
        z = {one.key: deviations(self._basis, one, self._threads, self._dtype) for one in observed}
        solutions = [solution for solution, _ in self._solutions(z)]
        return _SolvedFields(self._settings, self._basis.shape, solutions, self._threads)

    def apply(self, blocks: Sequence[Block]) -> None:
        basis, threads = self._basis, self._threads
        layers = split_layers(blocks, to_analyse=True)
        keys = dict.fromkeys(source.layer.key for group, _ in self._groups for source in group)
        observed = [layers.pop(key) for key in keys]
        with _analysing(observed, self._dtype, threads):
            for layer in observed:
                basis.forward(layer.forecast, layer.analysis, layer.mean, threads)
            z = {layer.key: layer.analysis for layer in observed}
            self._correct(z, layers.values())
            for layer in observed:
                basis.inverse(layer.analysis, layer.mean, threads)

    def _correct(self, z: dict[LayerKey, Array], others: Collection[Layer]) -> None:
        """Analyse the other layers, and then the observed ones' coefficients in place."""
        basis, threads, solved = self._basis, self._threads, self._solutions(z)
        if others:
            solutions = [solution for solution, _ in solved]
            _SolvedFields(self._settings, basis.shape, solutions, threads).update(others)
        for solution, between in solved:
            own = list(dict.fromkeys(solution.observed))
            if len(own) < len(solution.observed):
                between = between[[solution.observed.index(key) for key in own]]
            gains, targets = times(between, solution.weights), [z[key] for key in own]
            apply_gains(basis, gains, solution.z, targets, threads, solution.data, add=True)

    def _solutions(self, z: dict[LayerKey, Array]) -> list[tuple[_Solution, Array]]:
        """Each group's solution and its B."""
        basis, settings, solved, dfs = self._basis, self._settings, [], [0.0] * self._sets
        for group, key in self._groups:
            own = [z[source.layer.key] for source in group]
            misfits = _misfits(basis, group, self._dtype)
            between, weights = basis.empty_modes(2, len(own), len(own))  # as one, for huge pages
            mode_covariances(basis, own, own, settings.smoothing, self._threads, between)
            weights, data, signal = solve_modes(
                basis, between, weights, group, misfits, key, settings.center
            )
            solved.append(
                (_Solution([one.layer.key for one in group], own, weights, data), between)
            )
            for source, share in zip(group, signal, strict=True):
                dfs[source.set_number] += share
        self.dfs = dfs
        return solved


@dataclass(eq=False)
class _SolvedFields(Update):
    settings: SpectralSettings
    shape: tuple[int, ...]
    solutions: list[_Solution]
    threads: int

    def apply(self, blocks: Sequence[Block]) -> None:
        self.update(split_layers(blocks, to_analyse=True).values())

    def update(self, layers: Iterable[Layer]) -> None:
        waiting = dict.fromkeys(layers)
        for solution in self.solutions:
            coupled = self.settings.cross_covariance
            own = [
                one for one in waiting if one.varies and (coupled or one.key in solution.observed)
            ]
            self._update(own, solution)
            for layer in own:
                del waiting[layer]
        for layer in waiting:
            layer.keep_forecast()

    def _update(self, layers: Sequence[Layer], solution: _Solution) -> None:
        (basis,), (_, z, weights, data) = shifted_bases(self.settings.basis, self.shape), solution
        outer, inner = share_threads(self.threads, z[0], len(layers))
        # Layers go in groups that share the drawing of the noise, while their gains stay small.
        # With the noise drawn beforehand they go one by one, and each stays in the cache.
        group = max(len(z), len(z[0]) // 8, math.isqrt(len(layers)), TINY_LAYER // z[0].size)
        is_drawn = len(layers) >= _MANY_LAYERS * len(z) and z[0].size >= TINY_LAYER
        sources = _innovations(basis, solution, self.threads) if is_drawn else z

        def update(start: int, stop: int) -> None:
            with _analysing(own := layers[start:stop], z[0].dtype, inner):
                for layer in own:
                    basis.forward(layer.forecast, layer.analysis, layer.mean, inner)
                targets = [layer.analysis for layer in own]
                covariances = mode_covariances(basis, targets, z, self.settings.smoothing, inner)
                gains = times(covariances, weights)
                apply_gains(
                    basis, gains, sources, targets, inner, None if is_drawn else data, add=True
                )
                for layer in own:
                    basis.inverse(layer.analysis, layer.mean, inner)

        map_ranges(update, len(layers), 1 if is_drawn else group, outer)


def _innovations(basis: Basis, solution: _Solution, threads: int) -> list[Array]:
    """F(y − x̄) + εʲ − zʲ for each source."""
    z = solution.z
    found = list(empty_aligned((len(z), *z[0].shape), z[0].dtype, staggered=True))
    identity = np.broadcast_to(np.eye(len(z))[..., None], solution.weights.shape)
    apply_gains(basis, identity, z, found, threads, solution.data)
    return found


@contextmanager
def _analysing(layers: Sequence[Layer], dtype: np.dtype, threads: int) -> Iterator[None]:
    """Lend arrays of this type to the layers that have another, and finish them all."""
    homes = {layer: layer.analysis for layer in layers if layer.forecast.dtype != dtype}
    for layer in homes:
        layer.forecast = layer.analysis = layer.forecast.astype(dtype)
    yield
    for layer, home in homes.items():
        home[...], layer.analysis = layer.analysis, home
    for layer in layers:
        layer.finish(threads)


def _misfits(basis: Basis, sources: Sequence[Source], dtype: np.dtype) -> Array:
    """F(y − x̄), as `(sources, 1, size)`."""
    coefficients = np.empty((len(sources), 1, basis.size), dtype)
    for source, row in zip(sources, coefficients, strict=True):
        # The members lost the mean as rounded to their precision, so the data must too.
        row[0] = source.layer.mean
        basis.forward(np.subtract(source.values, row, out=row), row)
    return coefficients


def solve_modes(
    basis: Basis,
    between: Array,
    weights: Array,
    sources: Sequence[Source],
    coefficients: Array,
    key: Array | None,
    center: bool,
) -> tuple[Array, Data, list[float]]:
    """From B: the weights that turn d_ab into gains, the data, and the degrees of freedom.

    `weights` is an empty array like B, and `coefficients` are the `_misfits`.
    """
    errors = [source.error for source in sources]
    for b, error in enumerate(errors):
        weights[b, :b], weights[b, b + 1 :] = between[b, :b], between[b, b + 1 :]
        np.add(between[b, b], error, out=weights[b, b])
    invert_modes(weights)
    dfs = np.einsum("abk,bak->a", between, weights).real
    if basis.pairs > 0:  # these modes stand for two
        dfs += np.einsum(
            "abk,bak->a", between[..., : basis.pairs], weights[..., : basis.pairs]
        ).real
    std = np.sqrt(errors if len(errors) == 1 else np.broadcast_arrays(*errors))
    if key is None:
        weights, boost = _square_root(between, std)
        apply_gains(basis, boost, list(coefficients), list(coefficients))
    std = std if std.shape[1] == 1 else basis.per_coefficient(std)
    data = Data(coefficients[:, 0], std.astype(coefficients.dtype), key, center)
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
