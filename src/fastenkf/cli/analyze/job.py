"""One run of the command: read, analyse, write."""

from __future__ import annotations

import sys
import time
import warnings
import zlib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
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
from fastenkf.containers.labelled.layout import warn_unplaced
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations.options import EVERY
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.states import write_states
from fastenkf.io.template import MEMBER


def run_job(arguments: Namespace) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        concerns = _run(arguments)
    for concern in dict.fromkeys([*(str(warning.message) for warning in caught), *concerns]):
        print(f"fastenkf: WARNING: {concern}", file=sys.stderr)


def _run(arguments: Namespace) -> list[str]:
    """Returns what the user should be warned of."""
    if arguments.plot:
        check_picture(arguments.plot)
    forecast = EnsembleFiles(arguments.forecast, arguments.time, arguments.member_dim)
    with ExitStack() as stack:
        destinations = Destinations(arguments, stack)
        with showing_progress("reading observations"):
            sets, notes = read_sets(arguments, forecast)
        seed = _seed(arguments, forecast, sets)
        if not arguments.variables:
            warn_unplaced(forecast.differing(list(map(str, forecast.unplaced))))
        storage = _open_storage(arguments, stack)
        with showing_progress("reading"), _in_terms_of_files(arguments, forecast, sets):
            ensemble, updated = _read_state(arguments, forecast, sets, storage)
        method, concerns = build_method(arguments, forecast, list(map(str, ensemble.data_vars)))
        picture = Picture(ensemble, forecast.layouts, sets) if arguments.plot else None

        started = time.perf_counter()
        keywords = analysis_keywords(arguments, list(map(str, ensemble.data_vars)))
        with showing_progress("analysing"), _in_terms_of_files(arguments, forecast, sets):
            result = analyze(
                ensemble, [one.observations for one in sets], method,
                rng=seed, out=None if storage.is_lazy else ensemble, **keywords,
            )  # fmt: skip
        analysed = time.perf_counter()
        with showing_progress("writing"), destinations.writing("output") as targets:
            forecast.copy_to(targets)
            clipped = storage.write(forecast, targets, result, updated, keywords["bounds"])
        # Most of a lazy analysis runs while it is written.
        seconds = (time.perf_counter() if storage.is_lazy else analysed) - started
        _write_others(destinations, result, forecast, sets, picture)
        destinations.commit()

    lines = summary.forecast_lines(forecast, notes)
    lines += summary.observation_lines(sets, result.diagnostics, forecast, updated)
    lines += summary.analysis_lines(arguments.method, seed, seconds, result.diagnostics)
    lines += summary.spread_lines(updated, result.diagnostics, forecast)
    lines.append(f"Wrote {', '.join(map(str, destinations.paths.values()))}")
    print("\n".join(lines), flush=True)
    concerns += summary.concerns(sets, result.diagnostics, forecast, clipped)
    return concerns + summary.stale_members(destinations.stale)


def _seed(arguments: Namespace, forecast: EnsembleFiles, sets: list[ObservationSet]) -> int:
    """By default the date or else the values, so that a run repeats but each cycle draws afresh."""
    if arguments.seed is not None:
        return check_count("--seed", arguments.seed, least=0)
    if forecast.date is not None:
        return int("".join(filter(str.isdigit, str(forecast.date))))
    seed = forecast.fingerprint({one.variable for one in sets} & set(forecast.layouts))
    for one in sets:
        seed = zlib.crc32(np.nan_to_num(one.values).astype("<f4").tobytes(), seed)
    return seed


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


def _write_others(
    destinations: Destinations, result: Result, forecast: EnsembleFiles,
    sets: list[ObservationSet], picture: Picture | None,
) -> None:  # fmt: skip
    """The outputs beside the analysis."""
    if picture:
        try:
            with destinations.writing("plot") as (path,):
                picture.save(path, result)
        except Exception as error:  # whatever matplotlib raises must not cost the analysis
            reason = " ".join(str(error).split())
            warnings.warn(f"{destinations.paths['plot']} is not drawn: {reason}", stacklevel=1)
            destinations.abandon("plot")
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
def _in_terms_of_files(
    arguments: Namespace, forecast: EnsembleFiles, sets: list[ObservationSet]
) -> Iterator[None]:
    """Adds to a refusal of the library the file at fault, or the way out."""
    try:
        yield
    except InputError as error:
        message = summary.refusal(error, sets, forecast)
        in_memory_only = (
            arguments.method == "morphing" or arguments.resampling or arguments.error_ensemble
        )
        is_lazy = arguments.workers or arguments.scheduler
        if error.kind == "memory" and not (in_memory_only or is_lazy):
            message += "; --workers N analyses it block by block"
        raise InputError(message) from None
