"""DAPPER's filters on our kernels.

Each also takes DAPPER's `infl`, `rot` and `fnoise_treatm`, and draws from DAPPER's generator.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from dapper.da_methods import ensemble as theirs

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import thread_count
from fastenkf.compat.dapper.analyses import (
    EnKF_analysis,
    falls_back,
    local_analyses,
    read_ensemble,
    update_domains,
)
from fastenkf.compat.dapper.cycling import PerOperator, cycle, ensemble_method, run_as

# Stored experiments name this module as the home of these.
from fastenkf.compat.dapper.extra_methods import PiEnKF, ResamplingLETKF, SpectralEnKF  # noqa: F401
from fastenkf.compat.dapper.finite_size import global_update
from fastenkf.compat.dapper.noise import observation_space, obstacle


@ensemble_method
class EnKF:
    """DAPPER's global EnKF (Evensen 2009). `upd_a` is as for `EnKF_analysis`.

    Examples
    --------
    >>> from dapper.mods.Lorenz63.sakov2012 import HMM
    >>> HMM = HMM.copy()
    >>> HMM.tseq.BurnIn, HMM.tseq.Ko = 0, 3
    >>> xp = EnKF("Sqrt", N=10, infl=1.02)
    >>> xp.assimilate(HMM, *HMM.simulate(), liveplots=False)
    >>> xp.stats.mu.a.shape
    (4, 3)
    """

    upd_a: str
    N: int

    def assimilate(self: Any, HMM: Any, xx: Array, yy: Array) -> None:
        def analysis(E: Array, Obs: Any, ko: int) -> Array:
            return EnKF_analysis(E, Obs(E), Obs.noise, yy[ko], self.upd_a, self.stats, ko)

        cycle(self, HMM, analysis)


@ensemble_method
class EnKF_N:
    """DAPPER's finite-size EnKF, which finds its own inflation (Bocquet 2011).

    Parameters
    ----------
    N
        The number of members.
    dual
        Search for the inflation itself, rather than for the weights of the mean.
    Hess
        Transform the deviations by the exact Hessian.
    xN, g
        The certainty of the inflation's prior, and the nullity that it assumes.

    Examples
    --------
    >>> EnKF_N(N=24, xN=2.0, rot=True).da_method
    'EnKF_N'
    """

    N: int
    dual: bool = False
    Hess: bool = False
    xN: float = 1.0
    g: int = 0

    def assimilate(self: Any, HMM: Any, xx: Array, yy: Array) -> None:
        def analysis(E: Array, Obs: Any, ko: int) -> Array:
            forecast = read_ensemble(E)
            space = observation_space(len(forecast), Obs(E), Obs.noise.C, yy[ko])
            weights, inflation, trace = global_update(
                space, self.xN, self.g, dual=self.dual, hessian=self.Hess
            )
            self.stats.write({"infl": inflation, "trHK": trace / len(space)}, None, ko, "a")
            updated = np.empty_like(forecast)
            weights.apply(forecast, updated)
            return updated

        first = HMM.Obs(0)
        if first.M and falls_back(obstacle(first.noise.C)):
            run_as(theirs.EnKF_N, self, HMM, xx, yy)
        else:
            cycle(self, HMM, analysis)


@ensemble_method
class LETKF:
    """DAPPER's LETKF (Hunt et al. 2007).

    Parameters
    ----------
    N
        The number of members.
    loc_rad, taper
        Passed to `Obs.localizer`, once for as long as the operator is the same object.
    xN, g
        With `xN`, each batch of the state is inflated as by `EnKF_N`.
    mp
        The number of threads, or True for all cores.

    Examples
    --------
    >>> LETKF(N=7, loc_rad=4, infl=1.04, rot=True).taper
    'GC'
    """

    N: int
    loc_rad: float
    taper: str = "GC"
    xN: float | None = None
    g: int = 0
    mp: bool | int = False

    def assimilate(self: Any, HMM: Any, xx: Array, yy: Array) -> None:
        self.stats.new_series("ad_inf", 1, HMM.tseq.Ko + 1)
        domains = PerOperator(self, HMM, lambda domains: domains)
        threads = thread_count(None if self.mp is True else self.mp or 1)

        def analysis(E: Array, Obs: Any, ko: int) -> Array:
            E = np.require(read_ensemble(E), requirements="W")
            given = E, Obs(E), Obs.noise.C, yy[ko]
            if obstacle(Obs.noise.C):
                lists = Obs.localizer(self.loc_rad, "x2y", self.taper)
                _, found = local_analyses(*given, lists[0], lists[1], map, self.xN, self.g)
            else:
                found = {"ad_inf": update_domains(*given, domains(Obs), threads, self.xN, self.g)}
            self.stats.write(found, None, ko, "a")
            return E

        cycle(self, HMM, analysis)
