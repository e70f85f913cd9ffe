"""A set of observations with where it came from, and what the reader dropped of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis.diagnostics import ObservationDiagnostics
from fastenkf.containers.conventions import Quantity
from fastenkf.containers.labelled.layout import Layout
from fastenkf.io.observations.cells import Coded
from fastenkf.observations import FieldObs, PointObs


@dataclass(eq=False)
class ObservationSet:
    """The observations of one variable in one file, in the forecast's units.

    Those that the reader dropped are NaN in `observations`, and listed by index in `dropped`.
    """

    path: Path
    name: str  # in the file
    observations: FieldObs | PointObs
    values: Array  # flat, with those that were dropped
    layout: Layout  # of the variable, or of the one beside which a computed quantity lies
    units: str
    dropped: dict[str, Array] = field(default_factory=dict)
    unlisted: dict[str, int] = field(default_factory=dict)  # an image's dropped pixels, by reason
    lines: Array | None = None
    ids: Coded | None = None
    seconds: Array | None = None  # after the time observed; of each value, or one for all
    notes: list[str] = field(default_factory=list)
    quantity: Quantity | None = None  # if it is computed from the forecast's variables
    averaged: int = 0  # values that are left out, because they went into averages
    shift: Array | None = None  # added to the values, to bring them to the time of the analysis
    ratio: Array | None = None  # the same as a factor, for logarithms

    @property
    def variable(self) -> str:
        return str(self.observations.variable)

    @property
    def at_surface(self) -> bool:
        return isinstance(self.observations.level, str)

    @property
    def is_of_the_ground(self) -> bool:
        """Then its level is the station's elevation."""
        return self.quantity is not None and self.quantity.is_surface

    @property
    def period(self) -> float | None:
        return (self.quantity or self.layout).period

    @property
    def usable(self) -> Array:
        """The flat values, NaN where they are dropped."""
        return np.ravel(self.observations.values)

    def positions(self, rows: Array) -> tuple[Array, Array]:
        """The coordinates and the levels of some values; a level is NaN if it is no number."""
        given, layout = self.observations, self.layout
        level = np.asarray(np.nan if given.level is None or self.at_surface else given.level)
        if isinstance(given, PointObs):
            return np.asarray(given.coords)[rows], np.broadcast_to(level, self.values.shape)[rows]
        layers, points = np.divmod(rows, layout.grid.size)
        levels = level if given.level is not None or layout.levels is None else layout.levels
        return layout.grid.coordinates(points), levels.ravel()[layers]

    def take(self, rows: Array) -> ObservationSet:
        """Some of the stations, in rising order."""
        given = self.observations
        assert isinstance(given, PointObs)

        def some(array: Any) -> Any:
            return array[rows] if np.ndim(array) else array

        own = {key: some(getattr(given, key)) for key in ("coords", "values", "std", "level")}
        return replace(
            self, observations=replace(given, **own), values=self.values[rows],
            dropped={why: np.flatnonzero(np.isin(rows, at)) for why, at in self.dropped.items()},
            lines=some(self.lines), seconds=some(self.seconds),
            ids=None if self.ids is None else self.ids.take(rows),
        )  # fmt: skip

    def for_analysis(self) -> FieldObs | PointObs:
        """`analyze` takes an image with its axes in the order in which the variable is stored."""
        given, layout = self.observations, self.layout
        if isinstance(given, PointObs):
            return given
        dims = layout.dims[1:] if given.level is None else layout.plane.dims
        order = [dims.index(dim) for dim in layout.stored_dims if dim in dims]

        def turned(array: Any) -> Any:
            return np.transpose(array, order) if np.ndim(array) == len(dims) else array

        return replace(given, values=turned(given.values), std=turned(given.std))

    def drop(self, rows: Array, reason: str) -> None:
        if len(rows):
            values = np.array(self.observations.values, np.float64, order="C")
            values.ravel()[rows] = np.nan
            self.observations = replace(self.observations, values=values)
            self.dropped[reason] = np.union1d(self.dropped.get(reason, rows), rows)

    def status(self, found: ObservationDiagnostics) -> Array:
        """For each of `values`, "used" or why the reader or the analysis dropped it."""
        status = found.status.ravel().astype(object)
        for reason, rows in self.dropped.items():
            status[rows] = reason
        return status
