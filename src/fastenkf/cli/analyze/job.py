"""One run of the command: read, analyse, write."""

from __future__ import annotations

import sys
import time
import warnings
import zlib
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count
from fastenkf._support.parallel import thread_count
from fastenkf.analysis import Result
from fastenkf.analysis.settings import Settings
from fastenkf.analysis.steps import run_analysis
from fastenkf.cli.analyze import summary
from fastenkf.cli.analyze.asynchronous import at_own_times
from fastenkf.cli.analyze.destinations import Destinations
from fastenkf.cli.analyze.filters import build_method
from fastenkf.cli.analyze.observation_flags import read_sets
from fastenkf.cli.analyze.observation_table import write_observation_table
from fastenkf.cli.analyze.progress import showing_progress
from fastenkf.cli.analyze.settings import analysis_keywords
from fastenkf.cli.analyze.state import State
from fastenkf.cli.output import check_picture, save_picture
from fastenkf.containers import Container
from fastenkf.engines.base import Engine, Prepare
from fastenkf.engines.streaming import StreamingEngine
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.parameters import write_parameters
from fastenkf.io.states import write_states
from fastenkf.io.statistics import Statistic
from fastenkf.io.streams import Streams
from fastenkf.methods.base import Method
from fastenkf.observations import Observations

if TYPE_CHECKING:
    from fastenkf.cli.analyze.cluster import Cluster
    from fastenkf.cli.analyze.memory import Cycle


def run_job(arguments: Namespace) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # some packages' are UserWarnings too
        # xarray tries other packages' readers, which may need what `load` has hidden.
        warnings.filterwarnings("ignore", "Engine .* loading failed", RuntimeWarning)
        concerns = _run(arguments)
    for concern in dict.fromkeys([*(str(warning.message) for warning in caught), *concerns]):
        print(f"fastenkf: WARNING: {concern}", file=sys.stderr)


def _run(arguments: Namespace) -> list[str]:
    """Returns what the user should be warned of."""
    if arguments.plot:
        check_picture(arguments.plot)
    forecast = EnsembleFiles(
        arguments.forecast, arguments.time, arguments.member_dim, arguments.grid
    )
    with ExitStack() as stack:
        destinations = Destinations(arguments, stack)
        with showing_progress("reading observations"):
            sets, notes = read_sets(arguments, forecast)
        seed = _seed(arguments, forecast, sets)
        cluster, threads = _connect(arguments, stack), thread_count(arguments.threads)
        with _in_terms_of_files(forecast, sets), destinations.writing("output") as targets:
            with showing_progress("reading"):
                state = State(arguments, forecast, sets, destinations.workspace, threads)
            staging, updated, names = state.staging, state.updated, list(state.container.fields)
            method, concerns = build_method(arguments, forecast, names)
            keywords = analysis_keywords(arguments, names)
            threads = 1 if cluster and arguments.threads is None else threads
            statistics = _statistics(destinations, forecast, state)
            open_engine = _engine(Streams(staging.streams, threads), cluster)
            observations: list[Observations] = [one.for_analysis() for one in sets]
            if arguments.asynchronous:
                with showing_progress("reading other times"):
                    folder, skips = destinations.workspace, arguments.failed == "skip"
                    observations = at_own_times(
                        sets, forecast, arguments.method, folder, skips, arguments.log
                    )

            cycle, keywords["rng"] = _resume(arguments, method, dict(keywords), seed), seed
            if cycle:
                keywords |= {"rng": cycle.memory.rng, "inflation": cycle.inflation}

            started = time.perf_counter()
            settings = Settings.read(
                state.container, observations, method,
                threads=threads, parameters=state.parameters, **keywords,
            )  # fmt: skip
            with showing_progress("copying"):
                bounds = {n: one.bounds for n, one in zip(names, settings.treatments, strict=True)}
                staging.begin(targets, updated, bounds)
            with showing_progress("analysing"):
                labels = [f"{one.name} in {one.path}" for one in sets]
                run = partial(cycle.run, names=labels) if cycle else run_analysis
                result = run(state.container, settings, open_engine)
                state.complete(threads)
            seconds = time.perf_counter() - started
            with showing_progress("writing"):
                staging.end()
                clipped = sum(result.ensemble, _write_parameters(settings, forecast, targets))
        if cycle:
            with destinations.writing("memory") as (path,):
                cycle.write(path)
        parameters = settings.parameters.analysed if settings.parameters else {}
        _write_others(destinations, result, forecast, sets, statistics, parameters)
        destinations.commit()

    lines = summary.forecast_lines(forecast, notes)
    lines += summary.observation_lines(sets, result.diagnostics, forecast, updated)
    records = cycle.memory.records if cycle else []
    lines += summary.analysis_lines(arguments.method, seed, seconds, result.diagnostics, records)
    lines += summary.radius_lines(result.diagnostics, forecast.layouts[names[0]], forecast)
    lines += summary.spread_lines(updated, result.diagnostics, forecast)
    lines += summary.parameter_lines(state.parameters)
    lines.append(f"Wrote {', '.join(map(str, destinations.paths.values()))}")
    print("\n".join(lines), flush=True)
    concerns += summary.concerns(sets, result.diagnostics, forecast, clipped)
    concerns += [cycle.warning] if cycle and cycle.warning else []
    return concerns + summary.stale_members(destinations.stale)


def _resume(
    arguments: Namespace, method: Method, options: dict[str, Any], seed: int
) -> Cycle | None:
    if not arguments.memory:
        return None
    from fastenkf.cli.analyze.memory import Cycle

    return Cycle(arguments.memory, method, options | {"parameters": arguments.parameters}, seed)


def _write_parameters(
    settings: Settings, forecast: EnsembleFiles, targets: list[Path]
) -> Counter[str]:
    if settings.parameters is None:
        return Counter()
    values = settings.parameters.analysed
    bounds = {n: one.bounds for n, one in zip(values, settings.parameter_treatments, strict=True)}
    return Counter(write_parameters(forecast, targets, values, bounds))


def _seed(arguments: Namespace, forecast: EnsembleFiles, sets: list[ObservationSet]) -> int:
    """By default the date or else the values, so that a run repeats but each cycle draws afresh."""
    if arguments.seed is not None:
        return check_count("--seed", arguments.seed, least=0)
    if forecast.date is not None:
        return int("".join(filter(str.isdigit, str(forecast.date))))
    sets = [one for one in sets if one.observations.assimilate]
    seed = forecast.fingerprint({one.variable for one in sets} & set(forecast.layouts))
    for one in sets:
        seed = zlib.crc32(np.nan_to_num(one.values).astype("<f4").tobytes(), seed)
    return seed


def _connect(arguments: Namespace, stack: ExitStack) -> Cluster | None:
    if arguments.workers is None and arguments.scheduler is None:
        return None
    try:
        from fastenkf.cli.analyze.cluster import Cluster
        from fastenkf.cli.analyze.connection import connect
    except ImportError:
        raise InputError(
            "--scheduler and --workers need Dask: pip install 'dask[array,distributed]'"
        ) from None
    client = stack.enter_context(connect(arguments.scheduler, arguments.workers))
    return Cluster(client, is_local=arguments.scheduler is None)


def _engine(streams: Streams, cluster: Cluster | None) -> Callable[[Container, Prepare], Engine]:
    if cluster is None:
        return partial(StreamingEngine, storage=streams)
    size = cluster.block_bytes(streams.nbytes)
    return partial(StreamingEngine, storage=streams, runner=cluster, block_bytes=size)


def _statistics(
    destinations: Destinations, forecast: EnsembleFiles, state: State
) -> dict[str, Statistic]:
    """Morphing's next reference is the mean, if it has none and no observation is used."""
    names = state.container.fields if "reference_out" in destinations.paths else state.updated
    flags = {"mean": "mean", "spread": "spread", "reference_out": "mean"}
    streams = {name: state.staging.streams[name] for name in names}
    wanted = {what for flag, what in flags.items() if flag in destinations.paths}
    return {what: Statistic(what, forecast, streams, destinations.workspace) for what in wanted}


def _write_others(
    destinations: Destinations, result: Result, forecast: EnsembleFiles,
    sets: list[ObservationSet], statistics: dict[str, Statistic], parameters: Mapping[str, Array],
) -> None:  # fmt: skip
    """The outputs beside the analysis."""
    for what in statistics.keys() & destinations.paths.keys():
        with destinations.writing(what) as (path,):
            statistics[what].write(path, parameters)
    if "plot" in destinations.paths:
        try:
            with destinations.writing("plot") as (path,):
                save_picture(result.plot, path)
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
        with destinations.writing("reference_out") as (path,):
            if result.reference is None:
                statistics["mean"].write(path, {})
            else:
                write_states(result.reference, path)


@contextmanager
def _in_terms_of_files(forecast: EnsembleFiles, sets: list[ObservationSet]) -> Iterator[None]:
    """Adds to a refusal of the library the file at fault, or the way out."""
    try:
        yield
    except InputError as error:
        raise InputError(summary.refusal(error, sets, forecast)) from None
