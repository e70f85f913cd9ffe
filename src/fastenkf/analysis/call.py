"""The one call."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fastenkf._support.errors import InputError
from fastenkf.analysis import Result
from fastenkf.analysis.inflation import Inflation
from fastenkf.analysis.parameters import OwnParameters, Parameters
from fastenkf.analysis.settings import Settings, as_sets, read_names
from fastenkf.analysis.steps import run_analysis, run_prediction
from fastenkf.containers import Container, is_labelled, open_container
from fastenkf.engines.base import OpenEngine
from fastenkf.engines.memory import MemoryEngine
from fastenkf.grid import Grid
from fastenkf.grid.levels import Levels
from fastenkf.methods.base import Method
from fastenkf.observations import Observations

Bounds = tuple[float | None, float | None]
Inflations = Inflation | Sequence[Inflation] | None


def analyze(
    ensemble: Any,
    observations: Observations | Sequence[Observations],
    method: Method,
    *,
    grid: Grid | Mapping[str, Grid] | None = None,
    levels: Levels | Sequence[Levels] | Mapping[str, Any] | None = None,
    inflation: Inflations | Mapping[str, Inflations] = None,
    bounds: Bounds | Mapping[str, Bounds] | None = None,
    qc: float | None = None,
    rng: int | np.random.Generator | None = None,
    threads: int | None = None,
    out: Any = None,
    log: Sequence[str] | None = None,
    parameters: Sequence[str] | None = None,
    failed: str = "raise",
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
    levels
        `Levels`, a list of several kinds, or a mapping of variable to those. By default they are
        read from xarray's attributes.
    inflation
        A number, which multiplies the forecast deviations everywhere; or `RTPS` or `RTPP`; or a
        list of those, applied in turn; or a mapping of variable to any of these.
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
    log
        Positive variables to analyse as logarithms, so that they stay positive.
    parameters
        Variables `(members, ...)` that have no place, such as a model's constants. A local filter
        gives them the mean of its updates at the observations. `inflation` and `bounds` hold for
        them only where a mapping names them.
    failed
        "skip" analyses without the members that hold NaN or infinity where others do not, replaces
        them by draws from the analysis, and lists them in `diagnostics.failed`.

    Raises
    ------
    InputError
        For input that cannot be analysed. The message names the cause.

    Examples
    --------
    >>> members = np.array([[-1.0], [0.0], [1.0]])
    >>> fe.analyze(members, fe.FieldObs([2.0], std=1.0), fe.ETKF()).ensemble.round(2).ravel()
    array([0.29, 1.  , 1.71])
    """
    container, settings = read_call(
        ensemble, observations, method,
        grid=grid, levels=levels, parameters=parameters, out=out, threads=threads,
        inflation=inflation, bounds=bounds, qc=qc, rng=rng, log=log, failed=failed,
    )  # fmt: skip
    return run_analysis(container, settings, engine_for(container, out))


def predict(
    ensemble: Any,
    observations: Observations | Sequence[Observations],
    *,
    grid: Grid | Mapping[str, Grid] | None = None,
    levels: Levels | Sequence[Levels] | Mapping[str, Any] | None = None,
) -> Any:
    """What each member predicts: `(members, p)` for one set, and a list of those for a list.

    It is NaN where an observation cannot be predicted, as outside the grid or on land. Give it to
    `PredictedObs` to use observations that were made at another time than the analysis.

    Parameters
    ----------
    ensemble, observations, grid, levels
        As for `analyze`. The observations' values and errors play no part.

    Examples
    --------
    >>> members = np.array([[0.0, 2.0], [1.0, 5.0]])
    >>> fe.predict(members, fe.PointObs([0.5, 7.0], [0.0, 0.0], std=1.0))
    array([[ 1., nan],
           [ 3., nan]])
    """
    container = open_container(ensemble, grid, levels)
    predicted = run_prediction(container, as_sets(observations), engine_for(container, None))
    return predicted if isinstance(observations, (list, tuple)) else predicted[0]


def read_call(
    ensemble: Any, observations: Any, method: Any, *, grid: Any = None, levels: Any = None,
    parameters: Any = None, out: Any = None, threads: Any = None, **others: Any,
) -> tuple[Container, Settings]:  # fmt: skip
    """The arguments of `analyze`, checked."""
    container, own = open_ensemble(ensemble, grid, levels, parameters, out)
    if container.is_lazy and threads is None:
        threads = 1
    return container, Settings.read(
        container, observations, method, threads=threads, parameters=own, **others
    )


def open_ensemble(
    ensemble: Any, grid: Any, levels: Any, parameters: Any, out: Any = None
) -> tuple[Container, Parameters | None]:
    """The fields of the caller's ensemble, and apart from them the `parameters` that it names."""
    names = read_names("parameters", parameters, ensemble if isinstance(ensemble, Mapping) else [])
    if not names:
        return open_container(ensemble, grid, levels), None
    if is_labelled(ensemble):
        fields = ensemble.drop_vars(names)
    else:
        fields = {name: one for name, one in ensemble.items() if name not in names}
    if not len(fields):
        raise InputError(
            "every variable is named in parameters; without a field to place the observations on, "
            "leave parameters out and give PredictedObs to a global filter",
            argument="parameters",
        )
    container = open_container(fields, grid, levels)
    return container, OwnParameters(ensemble, names, container, out)


def engine_for(container: Container, out: Any) -> OpenEngine:
    if not container.is_lazy:
        return partial(MemoryEngine, out=out)
    if out is not None:
        raise InputError(
            "a Dask-backed ensemble takes no out=; store result.ensemble instead", argument="out"
        )
    from fastenkf.engines.dask import DaskEngine

    return DaskEngine
