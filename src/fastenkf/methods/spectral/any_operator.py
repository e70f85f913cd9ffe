"""The update for any linear H and any R: solve (HPHᵀ + R)wʲ = yʲ − Hxʲ, and add PHᵀwʲ.

It works in float64, and adds increments to the members only once the solve has succeeded.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.limits import require_memory
from fastenkf._support.statistics import draw_key, normals
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.spectral.layers import (
    Layer,
    apply_gains,
    error_modes,
    layer_spans,
    mode_covariances,
)
from fastenkf.methods.spectral.settings import SpectralSettings
from fastenkf.methods.spectral.solvers import solve
from fastenkf.methods.spectral.system import System, split_operators
from fastenkf.transforms.basis import Basis


def update_any_operator(
    problem: Problem, layers: list[list[Layer]], bases: Sequence[Basis], settings: SpectralSettings
) -> dict[str, int]:
    """Write the analysis of every layer, and return the solver's counts."""
    threads, size = problem.threads, bases[0].size
    blocks = split_operators(problem.observations, layers)
    observed = list(dict.fromkeys(block.layer for block in blocks if block.layer.varies))
    others = [layer for own in layers for layer in own if layer not in observed]
    moved = [layer for layer in others if layer.varies and observed and settings.cross_covariance]
    counts: dict[str, int] = {}
    if observed:
        fields = len(observed) * len(bases) * (4 * problem.members + 3 * len(observed))
        require_memory(f"observing {len(observed)} layers at once", 8 * fields * size)
        z = [[deviations(basis, layer, threads) for layer in observed] for basis in bases]
        between = [
            mode_covariances(basis, own, own, settings.smoothing, threads)
            for basis, own in zip(bases, z, strict=True)
        ]
        if not moved:
            z.clear()
        if not settings.cross_covariance:
            between = [one * np.eye(len(observed))[:, :, None] for one in between]
        system = System(problem.observations, blocks, observed, bases, between)
        weights, counts = solve(
            system,
            innovations(problem, bases[0], settings.center),
            size,
            settings.tolerance,
            threads,
        )
        sources = [weight_modes(system, weights, basis, len(bases), threads) for basis in bases]
        del weights
        for layer in moved:
            gains = [
                mode_covariances(
                    basis, [deviations(basis, layer, threads)], own, settings.smoothing, threads
                )
                for basis, own in zip(bases, z, strict=True)
            ]
            add_increments(layer, bases, gains, sources, threads)
        for k, layer in enumerate(observed):
            add_increments(layer, bases, [one[k : k + 1] for one in between], sources, threads)
    for layer in others:
        if layer not in moved:
            layer.keep_forecast()
    return counts


def deviations(basis: Basis, layer: Layer, threads: int) -> Array:
    """The coefficients of the layer's deviations."""
    values = layer.forecast.astype(np.float64, copy=False)
    coefficients = np.empty(values.shape)
    basis.forward(values, coefficients, layer.mean, threads)
    return coefficients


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
        increments = np.empty(members.shape)
        apply_gains(basis, covariance, own, [increments], threads)
        basis.inverse(increments, threads=threads)
        members = np.add(increments, members, out=increments)
    layer.analysis[...] = members
