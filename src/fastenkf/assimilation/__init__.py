"""The cycle: one analysis after another, with the tuning, the smoother and the history."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastenkf._support.errors import InputError, check_count
from fastenkf._support.statistics import as_generator
from fastenkf.analysis import Result
from fastenkf.analysis.call import engine_for, read_call
from fastenkf.analysis.inflation import read_inflation
from fastenkf.analysis.settings import check_method
from fastenkf.assimilation.history import as_dataset
from fastenkf.assimilation.memory import Memory
from fastenkf.assimilation.own_states import without_states
from fastenkf.assimilation.smoother import check_smoothable
from fastenkf.assimilation.step import run_cycle, split_inflation
from fastenkf.methods.base import Method

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_OPTIONS = ("bounds", "qc", "threads", "log", "parameters", "failed")


class Assimilation:
    """A cycled filter that tunes itself, and keeps what one analysis hands to the next.

    It warns when the innovations stay far above the spread.

    Parameters
    ----------
    method
        The filter. A local one with `radius="auto"` learns its radius over the cycles.
    grid, levels
        As for `analyze`.
    inflation
        "auto" estimates one factor from the innovations, and applies it where the observations
        reach. Or anything that `analyze` takes, in which "auto" may stand for a number.
    lag
        The number of earlier ensembles that each analysis corrects too, as `result.smoothed`.
    rng
        A seed or a generator, for all cycles.
    options
        `bounds`, `qc`, `threads`, `log`, `parameters` and `failed`, as for `analyze`. The spread of
        a parameter is kept above 5% of its first.

    Examples
    --------
    >>> model, rng = fe.models.Lorenz96(40, dt=0.05), np.random.default_rng(0)
    >>> truth = model.step(rng.normal(size=(1, 40)), 200)
    >>> ensemble = truth + rng.normal(size=(10, 40))
    >>> cycle = fe.Assimilation(fe.LETKF("auto"), grid=model.grid, rng=0)
    >>> for _ in range(50):
    ...     truth = model.step(truth)
    ...     seen = fe.FieldObs(truth[0] + rng.normal(size=40), std=1.0)
    ...     ensemble = cycle.analyze(model.step(ensemble), seen).ensemble
    >>> bool(np.std(ensemble.mean(axis=0) - truth) < 0.4), cycle.history.sizes["cycle"]
    (True, 50)
    """

    def __init__(
        self, method: Method, *, grid: Any = None, levels: Any = None, inflation: Any = "auto",
        lag: int = 0, rng: int | np.random.Generator | None = None, **options: Any,
    ) -> None:  # fmt: skip
        check_method(method)
        for name in options.keys() - {*_OPTIONS, "out"}:
            raise InputError(
                f"Assimilation has no option {name!r}, only {', '.join(_OPTIONS)}", argument=name
            )
        if "out" in options:
            raise InputError("give out= to each cycle's analyze", argument="out")
        fixed, _ = split_inflation(inflation)
        for one in fixed.values() if isinstance(fixed, dict) else [fixed]:
            read_inflation("inflation", one)
        self._method, self._lag = method, check_count("lag", lag, least=0)
        if lag:
            check_smoothable(method)
        self._options = {"grid": grid, "levels": levels, "inflation": inflation, **options}
        self._memory = Memory(as_generator(rng))

    def analyze(
        self, ensemble: Any, observations: Any, *, out: Any = None, levels: Any = None,
        reference: Any = None, errors: Any = None,
    ) -> Result:  # fmt: skip
        """The next cycle's analysis. If it is refused, the cycle stays as it was.

        Parameters
        ----------
        ensemble, observations, out
            As for `analyze`. The list of observations may be empty.
        levels
            For this cycle, if the levels move.
        reference, errors
            The last result's, if your model has advanced them. Otherwise the cycle carries them.
        """
        method: Any = self._method
        for what, given in {"reference": reference, "errors": errors}.items():
            if given is not None and not hasattr(method, what):
                raise InputError(f"{type(method).__name__} takes no {what}", argument=what)
            method = method if given is None else replace(method, **{what: given})
        result, warning = self._advance(method, ensemble, observations, out, levels)
        if warning and self._memory.streak.is_news:
            warnings.warn(warning, stacklevel=2)
        return result

    def _advance(
        self, method: Method, ensemble: Any, observations: Any, out: Any = None, levels: Any = None
    ) -> tuple[Result, str | None]:
        options, rng = (
            self._options | ({} if levels is None else {"levels": levels}),
            self._memory.rng,
        )
        options["inflation"], tuned = split_inflation(options["inflation"])
        container, settings = read_call(ensemble, observations, method, rng=rng, out=out, **options)
        drawn = rng.bit_generator.state
        try:
            result, self._memory, warning = run_cycle(
                self._memory, container, settings, engine_for(container, out), tuned,
                self._lag, options["grid"],
            )  # fmt: skip
        except BaseException:
            rng.bit_generator.state = drawn
            raise
        self._method = without_states(self._method)
        return result, warning

    @property
    def history(self) -> xr.Dataset:
        """An xarray Dataset along `cycle`, from 1.

        It counts the observations `used` and `dropped` and the members that `failed`. The
        `innovation`, what is `expected` of it, its `bias` and the forecast's `spread` are in units
        of the observations' errors. `chi2`, `radius`, `inflation` (a factor on the deviations) and
        the observations' `rank_histogram` follow.
        """
        return as_dataset(self._memory.records)

    def plot(self) -> Figure:
        """A Matplotlib figure of the history: innovations, counts, radius, inflation and ranks."""
        from fastenkf.assimilation.picture import draw_history

        return draw_history(self._memory.records)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the memory to one NetCDF file, which is replaced whole."""
        from fastenkf.assimilation.storage import Saved, save

        save(path, Saved(self._method, self._lag, self._options, self._memory))

    @classmethod
    def load(cls, path: str | os.PathLike[str], method: Method | None = None) -> Assimilation:
        """The cycle that `save` or the command's `--memory` wrote. It goes on with the same bits.

        A `method` replaces the saved one, and must be of its class. Give it for a filter of your
        own, of which the file holds only the name.
        """
        from fastenkf.assimilation.storage import load

        saved = load(path, method)
        cycle = cls(saved.method, lag=saved.lag, **saved.options)
        cycle._memory = saved.memory
        return cycle

    def __repr__(self) -> str:
        records = self._memory.records
        notes = [f"{len(records):,} cycles of {type(self._method).__name__}"]
        last = records[-1]._asdict() if records else {}
        shown = [name for name in ("radius", "inflation", "chi2") if last.get(name, 0) > 0]
        return f"<Assimilation: {', '.join(notes + [f'{k} {last[k]:.3g}' for k in shown])}>"
