"""A set of observations with where it came from, and what the reader dropped of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis.diagnostics import ObservationDiagnostics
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

    @property
    def variable(self) -> str:
        return str(self.observations.variable)

    @property
    def at_surface(self) -> bool:
        return isinstance(self.observations.level, str)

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
