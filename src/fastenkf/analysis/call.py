"""The one call."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fastenkf.analysis import Result, Settings, analyze_in_memory
from fastenkf.analysis.inflation import RTPP, RTPS
from fastenkf.containers import Container, PlainContainer, is_labelled
from fastenkf.grid import Grid
from fastenkf.methods.base import Method
from fastenkf.observations import Observations

Bounds = tuple[float | None, float | None]


def analyze(
    ensemble: Any,
    observations: Observations | Sequence[Observations],
    method: Method,
    *,
    grid: Grid | Mapping[str, Grid] | None = None,
    inflation: float | RTPS | RTPP | None = None,
    bounds: Bounds | Mapping[str, Bounds] | None = None,
    qc: float | None = None,
    rng: int | np.random.Generator | None = None,
    threads: int | None = None,
    out: Any = None,
) -> Result:
    """Correct a forecast ensemble with observations.

    Parameters
    ----------
    ensemble
        An array `(members, *layers, *grid)`, a mapping of name to such arrays, or an xarray
        DataArray or Dataset. A point that is NaN or masked in every member stays as it is.
        With Dask arrays in it, the call reads it block by block and the result is lazy.
    observations
        One observation set, or a list of them.
    method
        The filter, such as `SpectralEnKF()` or `LETKF(radius)`.
    grid
        One grid, or one per variable. By default it is read from xarray's coordinates, or has
        unit spacing over all axes after the first.
    inflation
        A number, which multiplies the forecast deviations everywhere; or `RTPS` or `RTPP`.
    bounds
        `(low, high)`, or a mapping of variable to that; either end may be None.
    qc
        Drop an observation whose innovation exceeds this many expected standard deviations.
    rng
        A seed or a generator. A seed gives the same bits at any thread count.
    threads
        By default the cores that this process may use, capped by `FASTENKF_NUM_THREADS` or
        `OMP_NUM_THREADS`. With Dask it counts for each task, and is 1 by default.
    out
        Where to write; `out=ensemble` works in place. Otherwise no input is changed.

    Raises
    ------
    InputError
        For input that cannot be analysed. The message names the cause.
    """
    run: Callable[[Container, Settings, Any], Result] = analyze_in_memory
    container = _open_lazily(ensemble, grid)
    if container is None:
        container = _open(ensemble, grid)
    else:
        from fastenkf.analysis.distributed.analysis import analyze_lazily

        run, threads = analyze_lazily, 1 if threads is None else threads
    settings = Settings.read(
        container, observations, method,
        inflation=inflation, bounds=bounds, qc=qc, rng=rng, threads=threads,
    )  # fmt: skip
    return run(container, settings, out)


def _open(ensemble: Any, grid: Any) -> Container:
    if not is_labelled(ensemble):
        return PlainContainer(ensemble, grid)
    from fastenkf.containers.labelled.container import LabelledContainer

    return LabelledContainer(ensemble, grid)


def _open_lazily(ensemble: Any, grid: Any) -> Container | None:
    """The ensemble unread, if any of the state is a Dask array."""
    if not _holds_dask(ensemble):
        return None
    from fastenkf.analysis.distributed.containers import open_lazily

    container = open_lazily(ensemble, grid)
    return container if _holds_dask([f.values for f in container.fields.values()]) else None


def _holds_dask(given: Any) -> bool:
    if "dask.array" not in sys.modules or isinstance(given, np.ndarray):
        return False
    if hasattr(given, "__dask_graph__"):
        return given.__dask_graph__() is not None
    if isinstance(given, Mapping):
        return any(map(_holds_dask, given.values()))
    return isinstance(given, (list, tuple)) and any(map(_holds_dask, given))
