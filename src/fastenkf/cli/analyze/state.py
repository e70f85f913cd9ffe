"""Which of the forecast's variables a run reads, and which it writes."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastenkf._support.errors import InputError
from fastenkf.containers import Container
from fastenkf.containers.conventions import conventions_of
from fastenkf.containers.labelled.container import LabelledContainer
from fastenkf.containers.labelled.layout import warn_unplaced
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.followers import rewrite
from fastenkf.io.observations.options import EVERY
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.staging import Staging


class State:
    """`container` has the variables of the analysis, unread. Those in `updated` are written."""

    def __init__(
        self, arguments: Namespace, forecast: EnsembleFiles, sets: Sequence[ObservationSet],
        folder: Path,
    ) -> None:  # fmt: skip
        bounded = [name for name, _ in arguments.bounds if name != EVERY]
        _check_names("--variables", arguments.variables or [], forecast)
        _check_names("--bounds", bounded, forecast)
        rules = conventions_of(forecast.template)
        named = {*bounded, *(one.variable for one in sets if one.observations.assimilate)}
        wanted = arguments.variables or [
            name for name in forecast.layouts if name in named or name not in rules.kept
        ]
        read = {term for one in sets for term in rules.terms_of(one.variable)}
        read |= _level_terms(arguments, forecast, sets, {*wanted, *read})
        following = {term for one in rules.followers(wanted) for term in one.terms}
        needed = [name for name in forecast.layouts if name in {*wanted, *read, *following}]
        self.staging = Staging(forecast, needed, folder)
        if not arguments.variables:
            warn_unplaced(forecast.differing(list(map(str, forecast.unplaced))))
            # Terrain and other constants stay where they are, even under morphing and bounds.
            wanted = [name for name in wanted if name in bounded or self.staging.varies(name)]
        if not wanted:
            raise InputError("the members are all the same, so there is no spread to analyse")
        self._followers = rules.followers(wanted)
        self.updated = list(dict.fromkeys([*wanted, *(one.name for one in self._followers)]))
        names = [name for name in needed if name in self.updated or name in read]
        for name in names:
            self._check_placed(name, forecast)
        dataset = forecast.template.drop_vars(set(forecast.layouts) - set(names))
        layouts = {name: forecast.layouts[name] for name in names}
        self.container: Container = LabelledContainer(dataset, None, layouts)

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


def _level_terms(
    arguments: Namespace, forecast: EnsembleFiles, sets: Sequence[ObservationSet], names: set[str]
) -> set[str]:
    """The fields that the levels of `names` are computed from, where the analysis needs those."""
    given = [one.observations for one in sets]
    if arguments.vertical_radius is None and all(one.vertical_radius is None for one in given):
        names = {
            str(one.variable)
            for one in given
            if one.level_units
            or (one.level is not None and np.asarray(one.level).dtype.kind in "OU")
        }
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
