"""Which of the forecast's variables a run reads, and which it writes."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.analysis.parameters import Parameters
from fastenkf.analysis.steps import run_prediction
from fastenkf.containers import Container
from fastenkf.containers.known_models import conventions_of
from fastenkf.containers.labelled.container import LabelledContainer
from fastenkf.containers.labelled.layout import warn_unplaced
from fastenkf.engines.streaming import StreamingEngine
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.followers import rewrite
from fastenkf.io.observations.options import EVERY
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.parameters import differing_scalars, read_parameters
from fastenkf.io.staging import Staging
from fastenkf.io.streams import Streams
from fastenkf.observations import FieldObs, PointObs


class State:
    """`container` has the variables of the analysis, unread. Those in `updated` are written."""

    def __init__(
        self, arguments: Namespace, forecast: EnsembleFiles, sets: Sequence[ObservationSet],
        folder: Path, threads: int,
    ) -> None:  # fmt: skip
        bounded = [name for name, _ in arguments.bounds if name != EVERY]
        _check_names("--variables", arguments.variables or [], forecast)
        parameters = read_parameters(forecast, arguments.parameters)
        inflated = [name for name, _ in arguments.inflation if name != EVERY]
        for flag, own in {
            "--bounds": bounded,
            "--log": arguments.log,
            "--inflation": inflated,
        }.items():
            _check_names(flag, [name for name in own if name not in parameters], forecast)
        rules = conventions_of(forecast.template)
        named = {*bounded, *(one.variable for one in sets if one.observations.assimilate)}
        wanted = arguments.variables or [
            name for name in forecast.layouts if name in named or name not in rules.kept
        ]
        read = {term for one in sets for term in rules.terms_of(one.variable)}
        given = [one.observations for one in sets]
        radii = [arguments.vertical_radius, *(one.vertical_radius for one in given)]
        is_vertical = any(radius is not None for radius in radii)
        read |= _level_terms(forecast, {*wanted, *read} if is_vertical else _at_levels(given))
        following = {term for one in rules.followers(wanted) for term in one.terms}
        needed = [name for name in forecast.layouts if name in {*wanted, *read, *following}]
        self.staging = Staging(forecast, needed, folder, threads)
        if not arguments.variables:
            others = [str(name) for name in forecast.unplaced if name not in parameters]
            scalars = [name for name in differing_scalars(forecast) if name not in parameters]
            warn_unplaced([*forecast.differing(others), *scalars])
            # Terrain and other constants stay where they are, even under morphing and bounds.
            wanted = [name for name in wanted if name in bounded or self.staging.varies(name)]
        if not wanted:
            raise InputError("the members are all the same, so there is no spread to analyse")
        self._followers = rules.followers(wanted)
        self.updated = list(dict.fromkeys([*wanted, *(one.name for one in self._followers)]))
        names = [name for name in needed if name in self.updated or name in read]
        for name in names:
            self._check_placed(name, forecast)
        self.container = _container(forecast, names)
        self.parameters = Parameters(parameters, self.container) if parameters else None

    def complete(self, threads: int) -> None:
        """Once the analysis is written, bring the variables that follow others into step."""
        for follower in self._followers:
            rewrite(follower, self.staging.streams, threads)

    def _check_placed(self, name: str, forecast: EnsembleFiles) -> None:
        plane, stream = forecast.layouts[name].plane, self.staging.streams[name]
        if plane.unplaced is None:
            return
        values = np.empty((1, plane.grid.size), stream.dtype)
        for layer in range(len(stream.sources[0].offsets)):
            stream.read(0, np.array([layer]), range(plane.grid.size), values)
            if not np.isnan(values[0, plane.unplaced.ravel()]).all():
                lat, lon = plane.coordinates
                raise InputError(
                    f"variable {name!r} has values at points where {lat!r} or {lon!r} is missing"
                )


def predictions(
    forecast: EnsembleFiles, observations: Sequence[FieldObs | PointObs], folder: Path,
    skips_failed: bool = False,
) -> list[Array]:  # fmt: skip
    """Each set's `(members, p)`, NaN where it cannot be predicted. `folder` is for scratch."""
    rules = conventions_of(forecast.template)
    read = {term for one in observations for term in rules.terms_of(str(one.variable))}
    read |= _level_terms(forecast, _at_levels(observations))
    names = [name for name in forecast.layouts if name in read]
    with tempfile.TemporaryDirectory(dir=folder) as own:
        storage = Streams(Staging(forecast, names, Path(own)).streams)
        engine = partial(StreamingEngine, storage=storage)
        return run_prediction(_container(forecast, names), observations, engine, skips_failed)


def _container(forecast: EnsembleFiles, names: Sequence[str]) -> Container:
    dataset = forecast.template.drop_vars(set(forecast.layouts) - set(names))
    return LabelledContainer(dataset, None, {name: forecast.layouts[name] for name in names})


def _at_levels(observations: Sequence[FieldObs | PointObs]) -> set[str]:
    """The variables that are observed at a level other than that of their layers' coordinate."""
    return {
        str(one.variable)
        for one in observations
        if one.level_units or (one.level is not None and np.asarray(one.level).dtype.kind in "OU")
    }


def _level_terms(forecast: EnsembleFiles, names: set[str]) -> set[str]:
    """The fields that the levels of `names` are computed from."""
    layouts = [forecast.layouts[name] for name in names if name in forecast.layouts]
    recipes = {recipe for layout in layouts for recipe in layout.vertical.recipes}
    return {str(term) for recipe in recipes for term in recipe.terms.values()}


def _check_names(flag: str, names: Sequence[str], forecast: EnsembleFiles) -> None:
    for name in names:
        if name not in forecast.layouts:
            raise InputError(
                f"{flag} names {name!r}, but the forecast's fields are "
                + ", ".join(forecast.layouts)
            )
