"""One run of the command: read, analyse, write."""

from __future__ import annotations

import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from tqdm import tqdm

from fastenkf.analysis import Result
from fastenkf.api import analyze
from fastenkf.arrays import Array
from fastenkf.cli.analyze import summary
from fastenkf.cli.analyze.filters import build_method
from fastenkf.cli.analyze.observation_table import write_observation_table
from fastenkf.cli.analyze.plot import Picture
from fastenkf.cli.output import check_picture, whole_file, whole_folder
from fastenkf.errors import InputError, check_count
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations import read_observations
from fastenkf.io.observations.options import EVERY, ReadingOptions
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.states import write_states
from fastenkf.io.template import MEMBER
from fastenkf.methods.base import Method
from fastenkf.parallel import reporting_progress

if TYPE_CHECKING:
    from fastenkf.cli.analyze.cluster import Cluster

_SIDE_OUTPUTS = ("plot", "obs_out", "reference_out", "errors_out")
_PATIENCE = 1.0  # seconds before a progress bar appears


def run_job(arguments: Namespace) -> None:
    if arguments.plot:
        check_picture(arguments.plot)
    forecast = EnsembleFiles(arguments.forecast, arguments.time, arguments.member_dim)
    with ExitStack() as stack:
        targets, sides = _reserve_outputs(arguments, stack)
        with _progress("reading observations"):
            sets, notes = read_observations(arguments.obs, forecast, _request(arguments))
        cluster = _connect(arguments, stack)
        ensemble, updated = _read_state(arguments, forecast, sets, cluster)
        method, concerns = build_method(arguments, forecast, list(map(str, ensemble.data_vars)))
        picture = Picture(ensemble, forecast.layouts, sets) if arguments.plot else None

        seed, started = _seed(arguments, forecast), time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            result = _analyse(arguments, ensemble, sets, method, seed, in_place=cluster is None)
        concerns += [str(warning.message) for warning in caught]
        seconds = time.perf_counter() - started

        with _progress("writing"), _writing(arguments.output):
            forecast.copy_to(targets)
            if cluster is None:
                clipped = forecast.write(targets, {n: result.ensemble[n].data for n in updated})
            else:
                # Most of a lazy analysis runs while it is written.
                clipped = cluster.write(forecast, targets, result, updated)
                seconds = time.perf_counter() - started
        for key, path in sides.items():
            with _writing(getattr(arguments, key)):
                if key == "plot" and picture:
                    picture.save(path, result)
                elif key == "obs_out":
                    write_observation_table(path, sets, result.diagnostics, forecast)
                else:
                    write_states(_own_state(key, result), path)

    lines = summary.forecast_lines(forecast, notes)
    lines += summary.observation_lines(sets, result.diagnostics, forecast, updated)
    lines += summary.analysis_lines(arguments.method, seed, seconds, result.diagnostics)
    lines += summary.spread_lines(updated, result.diagnostics, forecast)
    written = [arguments.output, *(getattr(arguments, key) for key in sides)]
    print("\n".join(lines), f"Wrote {', '.join(map(str, written))}", sep="\n", flush=True)
    for concern in concerns + summary.concerns(sets, result.diagnostics, forecast, clipped):
        print(f"fastenkf: WARNING: {concern}", file=sys.stderr)


def _reserve_outputs(arguments: Namespace, stack: ExitStack) -> tuple[list[Path], dict[str, Path]]:
    """Scratch paths for the analysis and the other outputs, which `stack` gives their names."""
    sides = {key: path for key in _SIDE_OUTPUTS if (path := getattr(arguments, key))}
    names = _member_names(arguments.forecast)
    finals = [arguments.output / name for name in names] or [arguments.output]
    own = [arguments.reference, arguments.errors, arguments.sample]
    taken = {path.resolve() for path in (*arguments.forecast, *arguments.obs, *filter(None, own))}
    for path in (*finals, *sides.values()):
        if path.resolve() in taken:
            raise InputError(f"cannot write {path}: it is an input, or another output, of this run")
        taken.add(path.resolve())
    overwrite = arguments.overwrite
    if names:
        targets = stack.enter_context(whole_folder(arguments.output, names, overwrite=overwrite))
    else:
        targets = [stack.enter_context(whole_file(arguments.output, overwrite=overwrite))]
    return targets, {
        key: stack.enter_context(whole_file(path, overwrite=overwrite))
        for key, path in sides.items()
    }


def _member_names(paths: list[Path]) -> list[str]:
    """The files' names in the output folder; with their own folders if the names alone clash."""
    if len(paths) == 1:
        return []
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    absolute = [os.path.abspath(path) for path in paths]
    return [os.path.relpath(path, os.path.commonpath(absolute)) for path in absolute]


def _request(arguments: Namespace) -> ReadingOptions:
    return ReadingOptions(
        mapping=dict(arguments.obs_map),
        std=dict(arguments.obs_std),
        units=dict(arguments.obs_units),
        level=arguments.obs_level,
        time=arguments.obs_time,
        window=arguments.obs_window,
        missing=arguments.obs_missing,
        encoding=arguments.obs_encoding,
    )


def _connect(arguments: Namespace, stack: ExitStack) -> Cluster | None:
    if arguments.workers is None and arguments.scheduler is None:
        return None
    from fastenkf.cli.analyze.cluster import connect

    return stack.enter_context(connect(arguments))


def _read_state(
    arguments: Namespace, forecast: EnsembleFiles, sets: list[ObservationSet],
    cluster: Cluster | None,
) -> tuple[xr.Dataset, list[str]]:  # fmt: skip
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
    needed = [n for n in forecast.layouts if n in wanted or n in observed]
    with _progress("reading"), _suggesting_workers(arguments):
        forecast.find_undeclared_fills(needed)
        arrays = forecast.read(needed) if cluster is None else cluster.read(forecast, needed, sets)
    varies = _varies if cluster is None else cluster.varies
    # Terrain and other constants stay where they are, even under morphing and bounds.
    updated = arguments.variables or [n for n in wanted if n in bounded or varies(arrays[n])]
    if not updated:
        raise InputError("the members are all the same, so there is no spread to analyse")
    kept = {name: array for name, array in arrays.items() if name in updated or name in observed}
    return forecast.dataset(kept), list(dict.fromkeys(updated))


def _varies(members: Array) -> bool:
    return any(not np.array_equal(member, members[0], equal_nan=True) for member in members[1:])


def _seed(arguments: Namespace, forecast: EnsembleFiles) -> int:
    """By default the date, so that a run repeats but the cycles of a filter draw afresh."""
    if arguments.seed is not None:
        return check_count("--seed", arguments.seed, least=0)
    return int("".join(filter(str.isdigit, str(forecast.files[0].time.date))) or 0)


def _analyse(
    arguments: Namespace, ensemble: xr.Dataset, sets: list[ObservationSet], method: Method,
    seed: int, *, in_place: bool,
) -> Result:  # fmt: skip
    limits = dict(arguments.bounds)
    bounds = {str(name): limits.get(name, limits.get(EVERY)) for name in ensemble.data_vars}
    try:
        with _progress("analysing"), _suggesting_workers(arguments):
            return analyze(
                ensemble, [one.observations for one in sets], method,
                inflation=arguments.inflation, qc=arguments.qc, rng=seed, threads=arguments.threads,
                bounds={name: pair for name, pair in bounds.items() if pair},
                out=ensemble if in_place else None,
            )  # fmt: skip
    except InputError as error:
        raise InputError(summary.in_terms_of_files(str(error), sets, arguments.forecast)) from None


def _own_state(key: str, result: Result) -> xr.Dataset:
    if key == "errors_out":
        return result.errors
    if result.reference is None:
        return result.ensemble.mean(MEMBER, keep_attrs=True)
    return result.reference


@contextmanager
def _progress(phase: str) -> Iterator[None]:
    """A bar on a terminal, once the phase has proved long. Each pass of a filter fills it anew."""
    shape = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    bar = tqdm(
        desc=phase, total=1, bar_format=shape, delay=_PATIENCE, leave=False, disable=None,
        miniters=0,
    )  # fmt: skip
    with bar, reporting_progress(lambda done, total: _advance(bar, done / total)):
        yield


def _advance(bar: tqdm, share: float) -> None:
    bar.n = share
    bar.update(0)


@contextmanager
def _suggesting_workers(arguments: Namespace) -> Iterator[None]:
    """Adds the way out to a refusal for memory, if the filter can run block by block."""
    try:
        yield
    except InputError as error:
        in_memory_only = arguments.method == "morphing" or arguments.resampling or arguments.errors
        is_lazy = arguments.workers or arguments.scheduler
        if "GB of memory" not in str(error) or in_memory_only or is_lazy:
            raise
        raise InputError(f"{error}; --workers N analyses it block by block") from None


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Names the output, rather than its scratch file, in an error."""
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
