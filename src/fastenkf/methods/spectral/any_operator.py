"""The update for any linear H and any R: solve (HPHᵀ + R)wʲ = yʲ − Hxʲ, and add PHᵀwʲ.

It works in float64.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import draw_key, normals
from fastenkf.methods.base import KeepForecast, Update
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.spectral.layers import (
    Layer,
    LayerKey,
    apply_gains,
    deviations,
    error_modes,
    layer_spans,
    mode_covariances,
    share_threads,
    split_layers,
)
from fastenkf.methods.spectral.settings import SpectralSettings
from fastenkf.methods.spectral.solvers import solve
from fastenkf.methods.spectral.system import System, split_operators
from fastenkf.methods.state import Block, Region
from fastenkf.transforms.basis import Basis
from fastenkf.transforms.choice import shifted_bases


def solve_any_operator(
    problem: Problem, bases: Sequence[Basis], settings: SpectralSettings
) -> Update:
    parts, threads, size = split_operators(problem), problem.threads, bases[0].size
    observed = list(dict.fromkeys(part.layer for part in parts if part.layer.varies))
    if not observed:
        return KeepForecast()
    imaged = {part.layer for part in parts if part.matrix is None and part.layer.varies}
    settings._warn_if_unstable(len(imaged), problem.members)
    fields = len(observed) * len(bases) * (4 * problem.members + 3 * len(observed))
    require_memory(f"observing {len(observed)} layers at once", 8 * fields * size)
    z = [[deviations(basis, layer, threads) for layer in observed] for basis in bases]
    between = [
        mode_covariances(basis, own, own, settings.smoothing, threads)
        for basis, own in zip(bases, z, strict=True)
    ]
    if not settings.cross_covariance:
        between = [one * np.eye(len(observed))[:, :, None] for one in between]
    system = System(problem.observations, parts, observed, bases, between)
    misfits = innovations(problem, bases[0], settings.center)
    weights, counts = solve(system, misfits, size, settings.tolerance, threads)
    sources = [weight_modes(system, weights, basis, len(bases), threads) for basis in bases]
    keys = [layer.key for layer in observed]
    update = AnyOperatorUpdate(settings, problem.grid.shape, keys, z, sources, between, threads)
    update.counts = counts
    return update


@dataclass(eq=False)
class AnyOperatorUpdate(Update):
    """Layer a gains F*·Σ_b d_ab·u_b. The lists are `[basis][observed layer]`."""

    settings: SpectralSettings
    shape: tuple[int, ...]
    observed: list[LayerKey]
    z: list[list[Array]]  # the deviations, in modes
    sources: list[list[Array]]  # u = F·Hᵀ·w
    between: list[Array] | None  # d_ab of the observed layers, which holds for the forecast only
    threads: int
    extent = "layers"

    def restrict(self, regions: Sequence[Region]) -> Update:
        self.between = None
        return self

    def apply(self, blocks: Sequence[Block]) -> None:
        bases = shifted_bases(self.settings.basis, self.shape)
        layers = list(split_layers(blocks, to_analyse=True).values())
        outer, inner = share_threads(self.threads, self.z[0][0], len(layers))

        def update(start: int, stop: int) -> None:
            for layer in layers[start:stop]:
                if layer.varies and (self.settings.cross_covariance or layer.key in self.observed):
                    found = [self._covariance(layer, *one, inner) for one in enumerate(bases)]
                    add_increments(layer, bases, found, self.sources, inner)
                else:
                    layer.keep_forecast()

        map_ranges(update, len(layers), 1, outer)

    def _covariance(self, layer: Layer, shift: int, basis: Basis, threads: int) -> Array:
        if self.between is not None and layer.key in self.observed:
            return self.between[shift][self.observed.index(layer.key)][None]
        own = [deviations(basis, layer, threads)]
        found = mode_covariances(basis, own, self.z[shift], self.settings.smoothing, threads)
        if not self.settings.cross_covariance:
            found[:, [key != layer.key for key in self.observed]] = 0
        return found


def innovations(problem: Problem, basis: Basis, center: bool) -> Array:
    """yʲ − Hxʲ for all sets side by side, `(members, p)`."""
    parts = []
    for observed in problem.observations:
        if observed.spectrum is None:
            part = observed.draw_errors(problem.members, problem.rng, center=center)
        else:
            part = _draw_correlated(observed, problem, basis, center)
        part += observed.values
        part -= observed.predicted()
        parts.append(part)
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def weight_modes(
    system: System, weights: Array, basis: Basis, shifts: int, threads: int
) -> list[Array]:
    """F Hᵀ wʲ for each observed layer, divided by the number of shifts."""
    fields = list(system.to_fields(weights if shifts == 1 else weights / shifts))
    for field in fields:
        basis.forward(field, field, threads=threads)
    return fields


def _draw_correlated(observed: Observed, problem: Problem, basis: Basis, center: bool) -> Array:
    """Errors with the set's spectrum, drawn on the whole grid and kept where there are data."""
    std = basis.per_coefficient(np.sqrt(error_modes(observed, basis)))
    index, parts = observed.selection.indices(), []
    for span in layer_spans(observed).values():
        noise = normals(draw_key(problem.rng), problem.members, basis.size)
        noise = (noise - noise.mean(axis=0) if center else noise) * std
        basis.inverse(noise, threads=problem.threads)
        parts.append(noise.take(index[span] % basis.size, axis=1))
    return np.hstack(parts)


def add_increments(
    layer: Layer,
    bases: Sequence[Basis],
    covariances: Sequence[Array],
    sources: Sequence[list[Array]],
    threads: int,
) -> None:
    members = layer.forecast
    for basis, covariance, own in zip(bases, covariances, sources, strict=True):
        increments = empty_aligned(members.shape, np.float64)
        apply_gains(basis, covariance, own, [increments], threads)
        basis.inverse(increments, threads=threads)
        members = np.add(
            increments, members, out=layer.analysis if basis is bases[-1] else increments
        )
    layer.finish(threads)
