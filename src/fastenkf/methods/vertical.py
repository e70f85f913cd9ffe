"""One coordinate in which vertical distances are measured, whatever the variables' levels are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import Grid
from fastenkf.grid.columns import at_layers, columns_at, find_layers
from fastenkf.grid.interpolation import interpolate_grid
from fastenkf.grid.levels import Coordinate, Measure, Scale, Vertical, read_vertical_radius
from fastenkf.grid.stencil import Stencil
from fastenkf.methods.layering import Layering
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.state import Region, Variable
from fastenkf.observations.levels import SeenLevels
from fastenkf.observations.operators import Linear, Selection

_GROUND_PRESSURE = 1e5  # Pa, where the levels are the same everywhere


def vertical_frame(problem: Problem, radius: Any) -> Frame:
    """The frame for a method's `vertical_radius`, as the user gave it, and for the sets' own."""
    radii = [radius, *(one.vertical_radius for one in problem.observations)]
    scale = next((s for _, s in map(read_vertical_radius, radii) if s is not None), None)
    layering = next((one.layering for one in problem.observations if one.layering), None)
    layered = [one for one in problem.variables if one.layers > 1] or problem.variables
    observed = [
        problem.variables[number]
        for one in problem.observations
        if isinstance(one.operator, (Selection, Linear))
        for number in one.operator.columns
    ]
    main = next((one for one in observed if one in layered), max(layered, key=lambda v: v.layers))
    frame = Frame(layering, main)
    plain = frame.vertical_of(main).plain
    if plain is not None and plain.measure.kind != "index":
        frame.plain_scale = Scale(plain.measure.kind, plain.measure.unit)
    frame.measure_in(scale or frame.plain_scale, [main, *problem.variables])
    return frame


@dataclass(eq=False)
class Frame:
    """Levels as the members' means, in the unit of the radius. NaN and None mean every level.

    Without a scale they are the numbers of the layers. With one, whatever has no level of that kind
    lies at the surface. A pickled frame serves only `of_region`.
    """

    layering: Layering | None
    main: Variable  # a level without units refers to its layers
    plain_scale: Scale | None = None  # of a radius without units
    scale: Scale | None = None
    _reference: Coordinate | None = None  # tells where the surface is
    _coordinates: dict[str, Coordinate] = field(default_factory=dict)
    _last: dict[tuple[Coordinate, Grid], tuple[bytes, Array]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "layering": None, "_last": {}}

    def vertical_of(self, variable: Variable) -> Vertical:
        return self.layering.vertical(variable.name) if self.layering else Vertical()

    def measure_in(self, scale: Scale | None, variables: Sequence[Variable]) -> None:
        self.scale = scale
        verticals = {one.name: self.vertical_of(one) for one in variables}
        if scale is not None:
            fitting = [found for one in verticals.values() if (found := one.of_kind(scale.kind))]
            if not fitting and self.main.layers > 1:
                why = verticals[self.main.name].lack or "no variable has such levels"
                problem = f"vertical_radius is a {scale.kind}, but {why}"
                raise InputError(problem, argument="vertical_radius")
            # The ground under air is the surface of all else.
            first = min(fitting, key=lambda one: not _follows_terrain(one), default=None)
            self._reference = first and self._mean(first)
        self._coordinates = {
            name: found for name, one in verticals.items() if (found := self._choose(one))
        }

    def radius(self, given: Any) -> float:
        """A radius as the user gave it, in the frame's unit."""
        radius, own = read_vertical_radius(given)
        own = own or self.plain_scale
        if math.isinf(radius) or own == self.scale:
            return radius
        if own and self.scale and own.kind == self.scale.kind and own.unit and self.scale.unit:
            return radius * own.unit / self.scale.unit
        raise InputError(
            f"vertical_radius {given!r} is of another kind than the other vertical radii",
            argument="vertical_radius",
        )

    def of_region(self, region: Region) -> Array | None:
        """`(layers,)`, or `(layers, points)` if they differ between the points."""
        variable = region.variable
        if (coordinate := self._coordinates.get(variable.name)) is not None:
            found = self._on_grid(coordinate, region)[region.layers]
        elif self._reference is not None:
            surface = self._surface(self._on_grid(self._reference, region))
            found = np.broadcast_to(surface, (len(region.layers), len(surface)))
        else:
            return None if self.scale or variable.levels is None else variable.levels[region.layers]
        found, source = self._in_unit(found), coordinate or self._reference
        return found[:, 0] if source is None or source.grid is None else found

    def restrict(self, regions: Sequence[Region]) -> Frame | RegionLevels:
        """What these regions need, without the mean fields of the whole domain."""
        if not any(one and one.grid for one in (self._reference, *self._coordinates.values())):
            return self
        shared, found = dict[Any, Array | None](), RegionLevels()
        for region in regions:
            name, *place = key = _key(region)
            alike = self._coordinates.get(name, name), region.variable.grid, *place
            if alike not in shared:
                shared[alike] = self.of_region(region)
            found[key] = shared[alike]
        return found

    def of_observations(self, observed: Observed) -> Array:
        """`(p,)`"""
        (coords, numbers), seen = observed.positions(), observed.seen_levels()
        count, reference = len(observed.values), self._reference
        if self.scale and reference is None:
            return np.full(count, np.nan)
        if seen is not None and seen.vertical is None:
            if seen.measure is None and self.scale is None:
                return seen.numbers
            if (
                seen.measure is None
                or reference is None
                or seen.measure.kind != reference.measure.kind
            ):
                seen = self._among_layers(seen, coords, observed)
            else:
                seen = SeenLevels(seen.numbers, seen.measure, Vertical((reference,)))
        found = np.full(count, np.nan)
        if seen and seen.vertical and (coordinate := self._choose(seen.vertical)):
            stated = seen.measure or (seen.vertical.plain and seen.vertical.plain.measure)
            own = seen.measure and seen.vertical.counted_in(seen.measure)
            is_same_datum = own in (None, seen.vertical.of_kind(coordinate.measure.kind))
            if stated and stated.kind == coordinate.measure.kind and is_same_datum:
                found = coordinate.linear(seen.on(coordinate))
            if seen.layers is not None and np.isnan(found).any():
                columns, column = self._above(coordinate, coords, count)
                found = np.where(np.isnan(found), at_layers(columns[0], column, seen.layers), found)
        elif reference is None:
            if (
                numbers is None
                and seen
                and seen.layers is not None
                and self.main.levels is not None
            ):
                return at_layers(self.main.levels[:, None], np.zeros(count, int), seen.layers)
            return found if numbers is None else numbers
        if reference is not None and np.isnan(found).any():
            columns, column = self._above(reference, coords, count)
            found = np.where(np.isnan(found), self._surface(columns[0])[column], found)
        return self._in_unit(found)

    def _mean(self, coordinate: Coordinate) -> Coordinate:
        assert self.layering is not None
        return self.layering.mean_of(coordinate)

    def _choose(self, vertical: Vertical) -> Coordinate | None:
        found = vertical.of_kind(self.scale.kind if self.scale else "index")
        if found is None or (self.scale and self._reference is None):
            return None
        if self._reference is not None:
            is_soil = _follows_terrain(self._reference) and found.measure.positive == "down"
            if is_soil or found.measure.is_logarithmic != self._reference.measure.is_logarithmic:
                return None
        return found if found is self._reference else self._mean(found)

    def _among_layers(
        self, seen: SeenLevels, coords: Array | None, observed: Observed
    ) -> SeenLevels | None:
        """Levels of no variable, placed on the main one, and no further than its ends."""
        vertical = self.vertical_of(self.main)
        own = vertical.of_kind(seen.measure.kind) if seen.measure else vertical.plain
        if seen.at_surface.all() or (own is None and seen.measure and self.scale):
            return None
        if own is None and (seen.measure or self.main.levels is None):
            raise observed.refusal(
                f"its levels are of a kind that {self.main.name!r} does not have"
            )
        if own is not None and self.scale and own.measure.kind == self.scale.kind:
            return SeenLevels(seen.numbers, own.measure, vertical)
        own = self._mean(own or Coordinate.uniform(np.asarray(self.main.levels), Measure()))
        columns, column = self._above(own, coords, len(seen.numbers))
        ends = np.fmin.reduce(columns[0])[column], np.fmax.reduce(columns[0])[column]
        layers = find_layers(own, columns, column, np.clip(own.linear(seen.on(own)), *ends))
        return SeenLevels(np.full(len(column), np.nan), None, vertical, layers.mean_layer)

    def _above(
        self, coordinate: Coordinate, coords: Array | None, count: int
    ) -> tuple[Array, Array]:
        """Columns `(1, layers, n)`, and each position's. Without positions, the domain's mean."""
        grid = coordinate.grid
        if grid is not None and coords is not None:
            places, column = np.unique(coords, return_inverse=True, axis=0)
            return columns_at(coordinate, interpolate_grid(grid, places), None), column.ravel()
        size = grid.size if grid else 1
        everywhere = Stencil(np.arange(size)[None], np.full((1, size), 1 / size), np.ones(1, bool))
        return columns_at(coordinate, everywhere, None), np.zeros(count, int)

    def _on_grid(self, coordinate: Coordinate, region: Region) -> Array:
        """`(layers, points or 1)`. The variables of one tile ask for the same in turn."""
        grid, points = region.variable.grid, region.points
        if coordinate.grid is None:
            return coordinate.linear(coordinate.at(np.zeros(1, int)))[0]
        key = b"" if points is None else points.tobytes()
        known, found = self._last.get((coordinate, grid), (None, None))
        if known != key or found is None:
            if coordinate.grid == grid:
                found = coordinate.linear(
                    coordinate.at(np.arange(grid.size) if points is None else points)
                )[0]
            else:
                stencil = interpolate_grid(coordinate.grid, grid.coordinates(points))
                found = columns_at(coordinate, stencil, None)[0]
            self._last[coordinate, grid] = key, found
        return found

    def _surface(self, columns: Array) -> Array:
        """The surface of each of the reference's columns `(layers, n)`."""
        reference = self._reference
        assert reference is not None
        lowest = np.fmin.reduce(columns)
        if reference.is_submerged(columns):
            return np.zeros_like(lowest)
        if reference.grid is not None:
            return lowest
        is_air = reference.measure.is_logarithmic
        return np.minimum(lowest, -math.log(_GROUND_PRESSURE)) if is_air else np.zeros(1)

    def _in_unit(self, linear: Array) -> Array:
        if self.scale is None or self._reference is None:
            return linear
        measure, unit = self._reference.measure, self.scale.unit
        if measure.is_logarithmic:
            return linear if unit is None else np.exp(-linear) / unit
        if unit is None:
            problem = "vertical_radius in lnp needs air pressure; give one like '200dbar'"
            raise InputError(problem, argument="vertical_radius")
        return linear * ((measure.unit if measure.kind == "pressure" else 1.0) / unit)


class RegionLevels(dict[Any, Array | None]):
    def of_region(self, region: Region) -> Array | None:
        return self[_key(region)]


def _key(region: Region) -> tuple[str, bytes, bytes]:
    layers, points = (np.asarray(one if one is not None else (), np.int64) for one in region[1:])
    return region.variable.name, layers.tobytes(), blake2b(points.tobytes()).digest()


def _follows_terrain(coordinate: Coordinate) -> bool:
    return coordinate.grid is not None and coordinate.measure.positive != "down"
