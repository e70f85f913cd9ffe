"""The spectral diagonal EnKF: chooses between its fast path and its general one."""

from __future__ import annotations

from dataclasses import dataclass

from fastenkf._support.errors import InputError
from fastenkf.grid import is_mesh
from fastenkf.methods.base import Method, Update
from fastenkf.methods.problem import Problem
from fastenkf.methods.spectral.any_operator import solve_any_operator
from fastenkf.methods.spectral.settings import SpectralSettings
from fastenkf.methods.spectral.shortcuts import solve_augmented, solve_subdomain
from fastenkf.methods.spectral.whole_fields import WholeFields, whole_sources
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

    Examples
    --------
    >>> truth, *members = fe.random_field((32, 48), 6, rng=0)
    >>> result = fe.analyze(members, fe.FieldObs(truth, std=0.1), fe.SpectralEnKF("dct"), rng=1)
    >>> bool(np.std(result.ensemble.mean(axis=0) - truth) < 0.1)
    True
    """

    @property
    def _takes_spectrum(self) -> bool:
        return True

    def _solve(self, problem: Problem) -> Update:
        if is_mesh(problem.grid):
            raise InputError("SpectralEnKF needs a structured grid; LETKF takes Grid.points")
        if self.partial == "exact":
            return self._solve_exactly(problem)
        shortcut = solve_augmented if self.partial == "augmented" else solve_subdomain
        return shortcut(problem, self._solve_exactly)

    def _solve_exactly(self, problem: Problem) -> Update:
        bases = shifted_bases(self.basis, problem.grid.shape)
        sources = whole_sources(problem, bases[0]) if len(bases) == 1 else None
        if sources is not None:
            sources = [source for source in sources if source.layer.varies]
            self._warn_if_unstable(len({source.layer for source in sources}), problem.members)
            return WholeFields(problem, sources, bases[0], self)
        if self.update == "sqrt":
            raise InputError(
                "update='sqrt' needs whole fields without gaps or masked points, each with one std "
                "or a spectrum, and no wavelet shifts; use update='perturbed'"
            )
        return solve_any_operator(problem, bases, self)
