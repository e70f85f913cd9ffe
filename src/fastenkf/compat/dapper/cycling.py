"""What all our DAPPER methods share: their class machinery and the forecast–analysis loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from dapper.da_methods import da_method
from dapper.da_methods.ensemble import add_noise, ens_method, post_process
from dapper.tools.progressbar import progbar

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.compat.dapper.domains import Domains, RememberedDomains

T = TypeVar("T")


def ensemble_method(cls: type[T]) -> type[T]:
    """Make a DAPPER method of `cls`, with the settings `infl`, `rot` and `fnoise_treatm`."""
    if not isinstance(da_method, type):  # up to 1.7 a decorator, since 1.8 a base class
        return ens_method(cls)
    body = {
        key: value for key, value in vars(cls).items() if key not in ("__dict__", "__weakref__")
    }
    return type(cls.__name__, (da_method, ens_method), body)


def run_as(kind: Any, xp: Any, HMM: Any, xx: Array, yy: Array) -> None:
    """Run the experiment `xp`, whose statistics are set up, by the code of DAPPER's `kind`."""
    bare = kind._assimilate if isinstance(da_method, type) else kind.assimilate.__wrapped__
    bare(xp, HMM, xx, yy)


def cycle(xp: Any, HMM: Any, analysis: Callable[[Array, Any, int], Array]) -> None:
    """Run the experiment `xp`, with `analysis(E, Obs, ko)` at each observation time."""
    E = HMM.X0.sample(xp.N)
    xp.stats.assess(0, E=E)
    for k, ko, t, dt in progbar(HMM.tseq.ticker):
        E = add_noise(HMM.Dyn(E, t - dt, dt), dt, HMM.Dyn.noise, xp.fnoise_treatm)
        if ko is not None:
            xp.stats.assess(k, ko, "f", E=E)
            Obs = HMM.Obs(ko)
            E = post_process(analysis(E, Obs, ko) if Obs.M else E, xp.infl, xp.rot)
        xp.stats.assess(k, ko, E=E)


class PerOperator(Generic[T]):
    """`build(domains)` for an operator's localizer, kept for as long as the operator is."""

    def __init__(self, xp: Any, HMM: Any, build: Callable[[Domains], T]) -> None:
        self._xp, self._size, self._build = xp, HMM.Nx, build
        self._domains = RememberedDomains()
        self._last: tuple[Any, Any, T] | None = None

    def __call__(self, Obs: Any) -> T:
        localizer = getattr(Obs, "localizer", None)
        if localizer is None:
            raise InputError(f"{self._xp.da_method} with loc_rad needs Obs.localizer")
        if self._last is None or self._last[0] is not Obs or self._last[1] is not localizer:
            batches, taperer = localizer(self._xp.loc_rad, "x2y", self._xp.taper)
            domains = self._domains.read(batches, taperer, (self._size, Obs.M))
            self._last = Obs, localizer, self._build(domains)
        return self._last[2]
