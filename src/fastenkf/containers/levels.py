"""The `levels` argument, as what is known of each variable's layers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastenkf._support.arrays import as_floats
from fastenkf._support.errors import InputError
from fastenkf.containers import Container, Field
from fastenkf.grid import Grid
from fastenkf.grid.formulas import Formula, Term
from fastenkf.grid.levels import Coordinate, Levels, Measure, Vertical


def take_levels(container: Container, levels: Any) -> None:
    """Levels for all go to every variable with layers, unless it has others that xarray tells."""
    fields, is_named = container.fields, isinstance(levels, Mapping)
    if is_named and (unknown := [name for name in levels if name not in fields]):
        raise _refusal(f"levels names {unknown[0]!r}, but the variables are {list(fields)}")
    layered = [name for name, field in fields.items() if _layer_shape(field)] or list(fields)
    found, known = {}, dict[Any, Coordinate | None]()

    def fit(given: Levels, shape: tuple[int, int], owner: str) -> Coordinate | None:
        """On the grid of the variable `owner`. Variables share it, so that it is read once."""
        grid = fields[owner].grid
        if known.get(key := (given, shape, grid)) is None:
            measure = Measure.read(given.units, "units", given.positive)
            known[key] = _fit(container.align_levels(owner, given.values), measure, *shape, grid)
        return known[key]

    for name, given in (levels if is_named else dict.fromkeys(layered, levels)).items():
        field, several = fields[name], given if isinstance(given, (list, tuple)) else [given]
        if not several or not all(isinstance(one, Levels) for one in several):
            raise _refusal(
                "levels must be fe.Levels, a list of them, or a mapping of variable to those, "
                f"not {type(given).__name__}"
            )
        shape = len(field.values), math.prod(_layer_shape(field))
        fitted = [
            next(filter(None, (fit(one, shape, owner) for owner in (name, *fields))), None)
            for one in several
        ]
        coordinates = tuple(filter(None, fitted))
        if None in fitted:
            if not is_named and len(layered) > 1 and container.vertical(name).coordinates:
                continue
            raise _refusal(
                f"levels has shape {several[fitted.index(None)].values.shape}, but {name!r} needs "
                f"{shape[1:]}, {shape[1:] + field.grid.shape} or {shape + field.grid.shape}"
                + "; give a mapping of variable to levels"
                * (not is_named and len(layered) > 1),
                name,
            )
        if len({one.measure.kind for one in coordinates}) < len(coordinates):
            raise _refusal(f"levels gives {name!r} two sets of one kind", name)
        if coordinates[0].grid is None:
            field.levels = np.asarray(several[0].values).reshape(_layer_shape(field) or 1)
        found[name] = Vertical(coordinates, coordinates[0])
    container.given_levels = found


def _fit(values: Any, measure: Measure, members: int, layers: int, grid: Grid) -> Coordinate | None:
    if values.shape == (layers,):
        numbers = as_floats("levels", values, np.float64)
        if not np.isfinite(numbers).all() or len(np.unique(numbers)) < layers:
            raise _refusal("levels must be finite, and differ between the layers")
        if measure.kind == "pressure" and numbers.min() < 0:
            raise _refusal("levels must hold no negative pressure")
        return Coordinate.uniform(numbers, measure)
    if values.shape not in ((layers, *grid.shape), (members, layers, *grid.shape)):
        return None
    values = values if values.ndim > 1 + len(grid.shape) else values[None]
    return Coordinate(Formula.of(Term((layers,), values=values), grid), measure)


def _layer_shape(field: Field) -> tuple[int, ...]:
    return field.values.shape[1 : max(1, field.values.ndim - len(field.grid.shape))]


def _refusal(message: str, variable: str | None = None) -> InputError:
    return InputError(message, argument="levels", variable=variable)
