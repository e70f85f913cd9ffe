"""One run of the command: read, analyse, write."""

from __future__ import annotations

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import xarray as xr

from fastenkf._support.errors import InputError, check_count
from fastenkf.analysis import Result
from fastenkf.analysis.call import analyze
from fastenkf.cli.analyze import summary
from fastenkf.cli.analyze.destinations import Destinations
from fastenkf.cli.analyze.filters import build_method
from fastenkf.cli.analyze.observation_flags import read_sets
from fastenkf.cli.analyze.observation_table import write_observation_table
from fastenkf.cli.analyze.plot import Picture
from fastenkf.cli.analyze.progress import showing_progress
from fastenkf.cli.analyze.settings import analysis_keywords
from fastenkf.cli.analyze.storage import Storage
from fastenkf.cli.output import check_picture
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations.options import EVERY
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.states import write_states
from fastenkf.io.template import MEMBER
from fastenkf.methods.base import Method


def run_job(arguments: Namespace) -> None:
    if arguments.plot:
        check_picture(arguments.plot)
    forecast = EnsembleFiles(arguments.forecast, arguments.time, arguments.member_dim)
    seed = _seed(arguments, forecast)
    with ExitStack() as stack:
        destinations = Destinations(arguments, stack)
        with showing_progress("reading observations"):
            sets, notes = read_sets(arguments, forecast)
        storage = _open_storage(arguments, stack)
        with showing_progress("reading"), _suggesting_workers(arguments):
            ensemble, updated = _read_state(arguments, forecast, sets, storage)
        method, concerns = build_method(arguments, forecast, list(map(str, ensemble.data_vars)))
        picture = Picture(ensemble, forecast.layouts, sets) if arguments.plot else None

        started = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            result = _analyse(arguments, ensemble, sets, method, seed, storage)
        concerns += [str(warning.message) for warning in caught]
        analysed = time.perf_counter()
        with showing_progress("writing"), destinations.writing("output") as targets:
            forecast.copy_to(targets)
            clipped = storage.write(forecast, targets, result, updated)
        # Most of a lazy analysis runs while it is written.
        seconds = (time.perf_counter() if storage.is_lazy else analysed) - started
        _write_others(destinations, result, forecast, sets, picture)

    lines = summary.forecast_lines(forecast, notes)
    lines += summary.observation_lines(sets, result.diagnostics, forecast, updated)
    lines += summary.analysis_lines(arguments.method, seed, seconds, result.diagnostics)
    lines += summary.spread_lines(updated, result.diagnostics, forecast)
    lines.append(f"Wrote {', '.join(map(str, destinations.paths.values()))}")
    print("\n".join(lines), flush=True)
    for concern in concerns + summary.concerns(sets, result.diagnostics, forecast, clipped):
        print(f"fastenkf: WARNING: {concern}", file=sys.stderr)


def _seed(arguments: Namespace, forecast: EnsembleFiles) -> int:
    """By default the date, so that a run repeats but the cycles of a filter draw afresh."""
    if arguments.seed is not None:
        return check_count("--seed", arguments.seed, least=0)
    return int("".join(filter(str.isdigit, str(forecast.date))) or 0)


def _open_storage(arguments: Namespace, stack: ExitStack) -> Storage:
    if arguments.workers is None and arguments.scheduler is None:
        return Storage()
    try:
        from fastenkf.cli.analyze.cluster import ClusterStorage
        from fastenkf.cli.analyze.connection import connect
    except ImportError:
        raise InputError(
            "--scheduler and --workers need Dask: pip install 'dask[array,distributed]'"
        ) from None
    client = stack.enter_context(connect(arguments.scheduler, arguments.workers))
    return ClusterStorage(client, arguments.method, is_local=arguments.radius is not None)


def _read_state(
    arguments: Namespace, forecast: EnsembleFiles, sets: list[ObservationSet], storage: Storage
) -> tuple[xr.Dataset, list[str]]:
    """The ensemble to analyse, and which of its variables are to be written."""
    bounded = [name for name, _ in arguments.bounds if name != EVERY]
    for option, names in (("--variables", arguments.variables or []), ("--bounds", bounded)):
        for name in names:
            if name not in forecast.layouts:
                raise InputError(
                    f"{option} names {name!r}, but the forecast's fields are "
                    f"{', '.join(forecast.layouts)}"
                )
    wanted = arguments.variables or list(forecast.layouts)
    observed = {one.variable for one in sets}
    needed = [name for name in forecast.layouts if name in wanted or name in observed]
    forecast.find_undeclared_fills(needed)
    arrays = storage.read(forecast, needed, sets)
    # Terrain and other constants stay where they are, even under morphing and bounds.
    updated = arguments.variables or [
        name for name in wanted if name in bounded or storage.varies(arrays[name])
    ]
    if not updated:
        raise InputError("the members are all the same, so there is no spread to analyse")
    kept = {name: array for name, array in arrays.items() if name in updated or name in observed}
    return forecast.dataset(kept), list(dict.fromkeys(updated))


def _analyse(
    arguments: Namespace, ensemble: xr.Dataset, sets: list[ObservationSet], method: Method,
    seed: int, storage: Storage,
) -> Result:  # fmt: skip
    keywords = analysis_keywords(arguments, list(map(str, ensemble.data_vars)))
    try:
        with showing_progress("analysing"), _suggesting_workers(arguments):
            return analyze(
                ensemble, [one.observations for one in sets], method,
                rng=seed, out=None if storage.is_lazy else ensemble, **keywords,
            )  # fmt: skip
    except InputError as error:
        raise InputError(summary.in_terms_of_files(str(error), sets, arguments.forecast)) from None


def _write_others(
    destinations: Destinations, result: Result, forecast: EnsembleFiles,
    sets: list[ObservationSet], picture: Picture | None,
) -> None:  # fmt: skip
    """The outputs beside the analysis."""
    if picture:
        with destinations.writing("plot") as (path,):
            picture.save(path, result)
    if "obs_out" in destinations.paths:
        with destinations.writing("obs_out") as (path,):
            write_observation_table(path, sets, result.diagnostics, forecast)
    if "error_ensemble_out" in destinations.paths:
        with destinations.writing("error_ensemble_out") as (path,):
            write_states(result.errors, path)
    if "reference_out" in destinations.paths:
        reference = result.reference
        if reference is None:  # none was given, and no observation was used
            reference = result.ensemble.mean(MEMBER, keep_attrs=True)
        with destinations.writing("reference_out") as (path,):
            write_states(reference, path)


@contextmanager
def _suggesting_workers(arguments: Namespace) -> Iterator[None]:
    """Adds the way out to a refusal for memory, if the filter can run block by block."""
    try:
        yield
    except InputError as error:
        in_memory_only = (
            arguments.method == "morphing" or arguments.resampling or arguments.error_ensemble
        )
        is_lazy = arguments.workers or arguments.scheduler
        if "GB of memory" not in str(error) or in_memory_only or is_lazy:
            raise
        raise InputError(f"{error}; --workers N analyses it block by block") from None
