"""The filters that DAPPER lacks, for its experiment lists.

Each also takes DAPPER's `infl`, `rot` and `fnoise_treatm`, and draws from DAPPER's generator.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from dapper.tools.seeding import rng

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.analysis.call import analyze
from fastenkf.compat.dapper.cycling import PerOperator, cycle, ensemble_method
from fastenkf.compat.dapper.observations import linear_observations, predicted_observations
from fastenkf.grid import Grid
from fastenkf.methods import letkf, pi, spectral
from fastenkf.methods.base import Method
from fastenkf.methods.resampling import Resampling
from fastenkf.observations import Observations


@ensemble_method
class SpectralEnKF:
    """`fastenkf.SpectralEnKF` as a DAPPER method. The observation operator must be linear.

    Parameters
    ----------
    N
        The number of members.
    basis, smoothing, update
        As for `fastenkf.SpectralEnKF`.
    shape
        The grid, in C order; by default one axis. A state that holds several grids has as many
        layers.

    Examples
    --------
    >>> SpectralEnKF(8, "fft", infl=1.1).basis
    'fft'
    """

    N: int
    basis: Any = "dct"
    smoothing: int = 5
    update: str = "perturbed"
    shape: tuple[int, ...] | None = None

    def assimilate(self: Any, HMM: Any, xx: Array, yy: Array) -> None:
        method = spectral.SpectralEnKF(self.basis, smoothing=self.smoothing, update=self.update)
        grid = Grid((HMM.Nx,) if self.shape is None else self.shape)
        layers, rest = divmod(HMM.Nx, math.prod(grid.shape))
        if rest:
            raise InputError(f"shape {self.shape} does not divide the {HMM.Nx} state values")
        state = grid.shape if layers == 1 else (layers, *grid.shape)

        def analysis(E: Array, Obs: Any, ko: int) -> Array:
            observations = linear_observations(Obs, E, yy[ko], state)
            members = E.reshape(len(E), *state)
            return _analyze(members, observations, method, grid).reshape(E.shape)

        cycle(self, HMM, analysis)


@ensemble_method
class PiEnKF:
    """`fastenkf.PiEnKF` as a DAPPER method.

    Parameters
    ----------
    N
        The number of members.
    loc_rad, taper
        As for `LETKF`. Without `loc_rad`, the filter is global.
    variant
        As for `fastenkf.PiEnKF`.

    Examples
    --------
    >>> PiEnKF(10, loc_rad=4, infl=1.15).variant
    'deterministic'
    """

    N: int
    loc_rad: float | None = None
    taper: str = "GC"
    variant: str = "deterministic"

    def assimilate(self: Any, HMM: Any, xx: Array, yy: Array) -> None:
        whole = pi.PiEnKF(self.variant)
        local = PerOperator(self, HMM, lambda domains: replace(whole, weights=domains.matrix))

        def analysis(E: Array, Obs: Any, ko: int) -> Array:
            method = whole if self.loc_rad is None else local(Obs)
            return _analyze(E, predicted_observations(Obs, E, yy[ko]), method)

        cycle(self, HMM, analysis)


@ensemble_method
class ResamplingLETKF:
    """The LETKF with `fastenkf.Resampling` as a DAPPER method. The operator must be linear.

    Parameters
    ----------
    N, loc_rad, taper
        As for `LETKF`.
    criterion, scale
        As for `fastenkf.Resampling`.
    B
        The static covariance for "norm", `(Nx, Nx)`. By default it is that of the true states,
        as in DAPPER's `OptInterp` and `Var3D`.

    Examples
    --------
    >>> ResamplingLETKF(8, loc_rad=4, scale=0.25).criterion
    'norm'
    """

    N: int
    loc_rad: float
    taper: str = "GC"
    criterion: str = "norm"
    scale: float = 1.0
    B: Any = None

    def assimilate(self: Any, HMM: Any, xx: Array, yy: Array) -> None:
        static = {"covariance": self.B}
        if self.B is None and self.criterion == "norm":
            static = {"covariance": np.cov(xx.T)} if len(xx) > HMM.Nx > 1 else {"sample": xx}
        resampling = Resampling(self.criterion, scale=self.scale, **static)
        method = PerOperator(
            self, HMM, lambda domains: letkf.LETKF(weights=domains.matrix, resampling=resampling)
        )

        def analysis(E: Array, Obs: Any, ko: int) -> Array:
            return _analyze(E, linear_observations(Obs, E, yy[ko]), method(Obs))

        cycle(self, HMM, analysis)


def _analyze(E: Array, observations: Observations, method: Method, grid: Any = None) -> Array:
    # DAPPER runs its experiments side by side, on one core each.
    return analyze(E, observations, method, grid=grid, rng=rng, threads=1).ensemble
