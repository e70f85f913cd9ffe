"""Runs over seeds and settings, gathered into labelled arrays."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count
from fastenkf._support.parallel import thread_count
from fastenkf.analysis.inflation import RTPP, RTPS
from fastenkf.methods.base import Method
from fastenkf.twin.cycling import Streams, cycle_through
from fastenkf.twin.scores import NAMES
from fastenkf.twin.setup import Setup

if TYPE_CHECKING:
    import xarray as xr

_ANALYSIS_OPTIONS = ("inflation", "bounds", "qc")
# A filter has lost the truth when its error is this many times what it believes it to be.
_LOST = 3.0
# Seconds before the progress bar appears.
_PATIENCE = 1.0


def run(
    setup: Setup,
    method: Method | None,
    members: int,
    *,
    inflation: float | str | RTPS | RTPP | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    qc: float | None = None,
    seeds: int | Iterable[int] = 1,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Cycle a filter through a twin experiment, and score its analyses against the truth.

    Parameters
    ----------
    setup
        The model and its observations.
    method
        The filter; None gives the free run. The `reference` of a `MorphingEnKF` is one of the
        start; the model advances it, and each analysis gives the next.
    members
        The ensemble size.
    inflation, bounds, qc, threads
        As for `Assimilation`, so `inflation` may be "auto".
    seeds
        The number of repetitions, or their seeds. A seed fixes the truth and the data, whatever
        the filter.
    progress
        Whether to show a bar once the runs have taken a second; by default only on a terminal.

    Returns
    -------
    xarray.Dataset
        All along `seed`, and along `region` if the setup has regions:

        - `rmse`, `spread`, `crps`: the error of the ensemble mean, the root mean variance and the
          continuous ranked probability score, each averaged over the cycles after the burn-in.
        - `rmse_by_cycle`, `spread_by_cycle`, `crps_by_cycle`: the same for every `cycle`.
        - `rank_histogram`: how often `rank` members lay below the truth, after the burn-in.
        - `blew_up`: the ensemble overflowed or left the model's stable range. The run ends there,
          and its scores from then on are infinite.
        - `diverged`: it blew up, or `rmse` exceeds three times `spread`.

    Examples
    --------
    >>> model = fe.models.Lorenz96(40, dt=0.05)
    >>> setup = Setup(model, np.full(40, 8.0), Network(std=1.0), cycles=60, burn_in=40)
    >>> scores = run(setup, fe.LETKF("auto"), members=10, inflation="auto")
    >>> bool(scores.rmse < 0.5), bool(scores.diverged)
    (True, False)
    """
    settings = {"members": members, "inflation": inflation, "bounds": bounds, "qc": qc}
    return _run_all(setup, {"method": method, **settings}, {}, seeds, threads, progress)


def sweep(
    setup: Setup,
    method: Method | Mapping[str, Method | None] | None,
    members: int | Iterable[int],
    *,
    seeds: int | Iterable[int] = 1,
    threads: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """`run` for every combination of settings, all on the same truths and data.

    Parameters
    ----------
    method
        One filter, or a mapping of label to filter, which gives the dimension `method`.
    members, settings
        `settings` are `inflation`, `bounds`, `qc`, and the filters' own, such as `radius`. Each
        one given as a list, tuple, range or array becomes a dimension of that name; to sweep
        `bounds`, give a list of pairs. A filter that lacks a setting ignores it.

    Returns
    -------
    xarray.Dataset
        As from `run`, with the swept dimensions first.

    Examples
    --------
    >>> setup = Setup(fe.models.Lorenz96(40, dt=0.05), np.full(40, 8.0), Network(1.0), cycles=5)
    >>> sweep(setup, fe.LETKF(5), 10, radius=[5, 10, 20], inflation=[1.0, 1.05]).rmse.dims
    ('radius', 'inflation', 'seed')
    """
    fixed: dict[str, Any] = {"method": method, "members": members, **settings}
    swept: dict[str, dict[Any, Any]] = {}
    for name, given in fixed.items():
        if name == "method" and isinstance(given, Mapping):
            swept[name] = dict(given)
        elif _is_list(name, given):
            swept[name] = _labelled(name, list(given))
        if name in swept and not swept[name]:
            raise InputError(f"{name} is empty, so there is nothing to sweep")
    return _run_all(setup, fixed, swept, seeds, threads, progress)


def _is_list(name: str, given: Any) -> bool:
    if name == "method" or isinstance(given, (str, Mapping)) or not np.iterable(given):
        return False
    return name != "bounds" or any(np.iterable(item) for item in given)


def _labelled(name: str, values: list[Any]) -> dict[Any, Any]:
    """Numbers label themselves; any other list is labelled in words."""
    numeric = all(isinstance(value, Real) for value in values)
    labelled = {value if numeric else str(value): value for value in values}
    if len(labelled) < len(values):
        raise InputError(f"{name} repeats a value: {values}")
    return labelled


def _run_all(
    setup: Setup,
    fixed: dict[str, Any],
    swept: dict[str, dict[Any, Any]],
    seeds: int | Iterable[int],
    threads: int | None,
    progress: bool | None,
) -> xr.Dataset:
    from tqdm import tqdm

    if not isinstance(setup, Setup):
        raise InputError(f"setup must be a fe.twin.Setup, not {type(setup).__name__}")
    listed = seeds if isinstance(seeds, Iterable) else range(check_count("seeds", seeds))
    seeds = [check_count("each seed", seed, least=0) for seed in listed]
    if not seeds:
        raise InputError("seeds is empty")
    if len(set(seeds)) < len(seeds):
        raise InputError(f"seeds repeats a value: {seeds}")
    combinations = itertools.product(*(values.values() for values in swept.values()))
    cases = _read_cases([fixed | dict(zip(swept, one, strict=True)) for one in combinations])
    sizes = sorted({members for _, members, _ in cases})
    regions = len(setup.regions) if setup.regions else 1
    series = np.empty((len(NAMES), len(cases), len(seeds), setup.cycles, regions))
    ranks = np.zeros((len(cases), len(seeds), regions, sizes[-1] + 1), np.int64)
    common = {"threads": thread_count(threads)}
    total = len(cases) * len(seeds) * setup.cycles
    hidden = None if progress is None else not progress
    with tqdm(total=total, unit=" cycles", delay=_PATIENCE, leave=False, disable=hidden) as bar:
        for (k, seed), size in itertools.product(enumerate(seeds), sizes):
            start = setup._begin(Streams.of(seed).start, size)
            for case, (method, members, options) in enumerate(cases):
                if members == size:
                    series[:, case, k], ranks[case, k, :, : size + 1] = cycle_through(
                        setup, start, method, options | common, seed, bar.update
                    )
    labels = {name: list(values) for name, values in swept.items()}
    return _as_dataset(setup, labels | {"seed": seeds}, series, ranks)


def _read_cases(cases: list[dict[str, Any]]) -> list[tuple[Method | None, int, dict[str, Any]]]:
    """Each case as its filter, ensemble size and options of `analyze`."""
    read, known = [], {"method", "members", *_ANALYSIS_OPTIONS}
    for case in cases:
        method: Any = case["method"]
        if isinstance(method, Method):
            own = {field.name for field in fields(case["method"]) if field.init}
            method = replace(case["method"], **{name: case[name] for name in own & set(case)})
            known |= own
        elif method is not None:
            raise InputError(f"method must be a filter such as LETKF(10), or None, not {method!r}")
        if getattr(method, "errors", None) is not None:
            raise InputError("errors change each cycle; use fe.twin.ExtendedPiEnKF without them")
        options = {name: case.get(name) for name in _ANALYSIS_OPTIONS}
        read.append((method, check_count("members", case["members"], least=2), options))
    for name in set(cases[0]) - known:
        raise InputError(f"there is no setting {name!r}, only {', '.join(sorted(known))}")
    return read


def _as_dataset(
    setup: Setup, labels: dict[str, list[Any]], series: Array, ranks: Array
) -> xr.Dataset:
    import xarray as xr

    runs, shape = tuple(labels), tuple(map(len, labels.values()))
    scores = xr.Dataset(coords=labels)
    scores.coords["cycle"] = np.arange(1, setup.cycles + 1)
    scores.coords["rank"] = np.arange(ranks.shape[-1])
    for name, values in zip(NAMES, series.reshape(-1, *shape, *series.shape[-2:]), strict=True):
        scores[name] = (*runs, "region"), values[..., setup.burn_in :, :].mean(axis=-2)
        scores[f"{name}_by_cycle"] = (*runs, "cycle", "region"), values
    scores["rank_histogram"] = (*runs, "region", "rank"), ranks.reshape(*shape, *ranks.shape[-2:])
    scores["blew_up"] = scores.rmse == np.inf
    scores["diverged"] = scores.blew_up | (scores.rmse > _LOST * scores.spread)
    if not setup.regions:
        return scores.squeeze("region")
    return scores.assign_coords(region=list(setup.regions))
