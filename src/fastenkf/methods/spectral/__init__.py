"""The spectral diagonal EnKF: chooses between its fast path and its general one."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fastenkf._support.errors import InputError
from fastenkf._support.statistics import draw_key
from fastenkf.grid import is_mesh
from fastenkf.methods.base import Method
from fastenkf.methods.problem import Problem, Report
from fastenkf.methods.spectral.any_operator import update_any_operator
from fastenkf.methods.spectral.layers import Layer, split_layers
from fastenkf.methods.spectral.settings import SpectralSettings
from fastenkf.methods.spectral.shortcuts import update_augmented, update_subdomain
from fastenkf.methods.spectral.whole_fields import Source, update_whole_fields, whole_sources
from fastenkf.transforms.basis import Basis
from fastenkf.transforms.choice import shifted_bases


@dataclass(frozen=True)
class SpectralEnKF(SpectralSettings, Method):
    """The spectral diagonal EnKF (Kasanický, Mandel and Vejmelka 2015).

    The covariance between any two layers is the diagonal of their sample covariance in an
    orthonormal basis. It needs no localization radius, and works with very few members.
    `smoothing=1, center=False` is the paper's filter.

    Parameters
    ----------
    basis
        "dct", "dst", "dst1", "fft", an orthogonal PyWavelets name, or a `Wavelet`.
    smoothing
        Average the covariances over this many neighbouring modes per axis.
    update
        "perturbed" observations, or "sqrt", which draws nothing but needs whole fields with one
        `std` or a `spectrum`.
    center
        Remove the perturbations' mean, so that the analysis mean is exactly the Kalman mean.
    partial
        For fields with gaps: "exact", or the papers' shortcuts "augmented" (good with wavelets
        only) and "subdomain" (for data on a rectangle; the rest stays as it is).
    cross_covariance
        Whether observations of one variable or level correct the others.
    tolerance
        Conjugate gradients stop when no residual exceeds this share of a typical innovation.
    """

    @property
    def _takes_spectrum(self) -> bool:
        return True

    def _update(self, problem: Problem) -> Report:
        if is_mesh(problem.grid):
            raise InputError("SpectralEnKF needs a structured grid; LETKF takes Grid.points")
        if self.partial == "exact":
            return self._update_exactly(problem)
        shortcut = update_augmented if self.partial == "augmented" else update_subdomain
        return shortcut(problem, self._update_exactly)

    def _update_exactly(self, problem: Problem) -> Report:
        bases = shifted_bases(self.basis, problem.grid.shape)
        layers = split_layers(problem.variables)
        sources = whole_sources(problem.observations, layers, bases[0])
        if sources is not None and len(bases) == 1:
            flat = [layer for own in layers for layer in own]
            return self._update_whole_fields(problem, sources, flat, bases[0])
        if self.update == "sqrt":
            raise InputError(
                "update='sqrt' needs whole fields without gaps or masked points, each with one std "
                "or a spectrum, and no wavelet shifts; use update='perturbed'"
            )
        return Report(update_any_operator(problem, layers, bases, self))

    def _update_whole_fields(
        self, problem: Problem, sources: list[Source], layers: Sequence[Layer], basis: Basis
    ) -> Report:
        sources = [source for source in sources if source.layer.varies]
        observed = list(dict.fromkeys(source.layer for source in sources))
        others = [layer for layer in layers if layer.varies and layer not in observed]
        if self.cross_covariance and sources:
            self._warn_if_unstable(len(observed), problem.members)
            groups = [(sources, others)]
        else:
            groups, others = [([s for s in sources if s.layer is one], []) for one in observed], []
        dfs = [0.0] * len(problem.observations)
        with _common_precision(observed + others):
            for group, moved in groups:
                key = draw_key(problem.rng) if self.update == "perturbed" else None
                signal = update_whole_fields(
                    group, moved, basis, self.smoothing, key, self.center, problem.threads
                )
                for source, share in zip(group, signal, strict=True):
                    dfs[source.set_number] += share
        for layer in set(layers).difference(observed, others):
            layer.keep_forecast()
        return Report(dfs=dfs)

    def _warn_if_unstable(self, observed: int, members: int) -> None:
        if self.smoothing == 1 and observed > 1 and members <= 2 * observed:
            warnings.warn(
                f"{members} members are few for {observed} layers observed at once with "
                "smoothing=1, and a cycled filter may diverge; raise smoothing",
                RuntimeWarning,
                stacklevel=2,
            )


@contextmanager
def _common_precision(layers: Sequence[Layer]) -> Iterator[None]:
    """Where float32 layers meet float64 ones, lend them float64 arrays."""
    single = [layer for layer in layers if layer.forecast.dtype == np.float32]
    homes = {layer: layer.analysis for layer in single} if len(single) < len(layers) else {}
    for layer in homes:
        layer.forecast = layer.analysis = layer.forecast.astype(np.float64)
    yield
    for layer, home in homes.items():
        home[...] = layer.analysis
