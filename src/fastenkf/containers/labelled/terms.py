"""A recipe's variables as the terms of a formula, for one variable of the state."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.conventions import Recipe
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.planes import Plane, PlaneReader
from fastenkf.grid.formulas import Formula, Term
from fastenkf.grid.levels import Coordinate, Vertical


@dataclass
class TermReader:
    reader: PlaneReader
    layouts: Mapping[str, Layout]
    _known: dict[Hashable, Vertical] = field(default_factory=dict)

    def vertical(self, layout: Layout) -> Vertical:
        """Variables on the same layers share theirs, so that it is evaluated once."""
        if (key := (layout.level_name, layout.layer_dims)) not in self._known:
            self._known[key] = self._read(layout)
        return self._known[key]

    def _read(self, layout: Layout) -> Vertical:
        measure, recipes, lack, *_ = layout.vertical
        plain = None
        if measure is not None and layout.levels is not None:
            plain = Coordinate.uniform(layout.levels, measure)
        coordinates = [] if plain is None else [plain]
        for recipe in recipes:
            try:
                coordinates.append(Coordinate(self.formula(recipe, layout), recipe.measure))
            except InputError as error:
                lack = str(error)
        return Vertical(tuple(coordinates), plain, lack)

    def formula(self, recipe: Recipe, layout: Layout) -> Formula:
        """Its values are for the layers of `layout`, but lie on the grid of the terms."""
        for name in set(recipe.terms.values()).difference(self.reader.dataset.variables):
            raise InputError(f"its levels are computed from {name!r}, which was not read")
        long = [dim for dim in layout.layer_dims if layout.axes[dim].size > 1]
        if layout.level_dim in long[:-1]:
            raise InputError(f"its levels need {layout.level_dim!r} to follow {long[-1]!r}")
        times = [dim for dim in long if dim != layout.level_dim]
        spans = {name: self._horizontal(name) for name in recipe.terms.values()}
        plane = self._plane(spans, layout)
        terms = {
            key: self._term(name, times, plane if spans[name] else None, recipe.factors.get(key, 1))
            for key, name in recipe.terms.items()
        }
        shape = [1, self._size(times), 1, 1]
        grid = plane.grid if plane else None
        return Formula(partial(_for_times, recipe.function, shape), terms, grid)

    def _size(self, dims: list[Hashable]) -> int:
        return math.prod(self.reader.dataset.sizes[dim] for dim in dims)

    def _horizontal(self, name: Hashable) -> set[Hashable]:
        variable, roles = self.reader.dataset.variables[name], self.reader.roles
        placed = {dim for one in self.layouts.values() for dim in one.plane.dims}
        own = self.reader.geographic(name) or self.reader.projected(name)
        placed |= set(own.dims if own else ())
        return {d for d in variable.dims if d in placed or roles[d] in ("lat", "lon", "x", "y")}

    def _plane(self, spans: Mapping[Hashable, set[Hashable]], layout: Layout) -> Plane | None:
        """The one grid that all terms lie on."""
        if not (dims := set().union(*spans.values())):
            return None
        planes: list[Plane | None] = [one.plane for one in (layout, *self.layouts.values())]
        planes += [self.reader.geographic(name) or self.reader.projected(name) for name in spans]
        if found := next((plane for plane in planes if plane and dims <= set(plane.dims)), None):
            return found
        raise InputError(f"its levels are computed from {list(spans)}, which lie on no one grid")

    def _term(
        self, name: Hashable, times: list[Hashable], plane: Plane | None, factor: float
    ) -> Term:
        variable, member_dim = self.reader.dataset.variables[name], self.reader.member_dim
        across = plane.dims if plane else ()
        long = [d for d, n in variable.sizes.items() if n > 1 and d not in (member_dim, *across)]
        layers = [dim for dim in long if dim not in times]
        if len(layers) > 1 or any(self.reader.roles[dim] == "time" for dim in layers):
            raise InputError(f"its levels are computed from {name!r}, which also has {layers[0]!r}")
        times = times if set(times) & set(long) else []
        shape = self._size(times), self._size(layers)
        own = self.layouts.get(str(name))
        if own and own.plane == plane and long == times + layers:
            return Term(shape, variable=str(name), factor=factor)
        members = [member_dim] if member_dim in variable.dims else []
        dims = {dim: self.reader.dataset.sizes[dim] for dim in (*members, *times, *layers, *across)}
        variable = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
        values = variable.set_dims(dims).data
        values = values.reshape(self._size(members), *shape, *(plane.grid.shape if plane else ()))
        return Term(shape, values=values, factor=factor)


def _for_times(function: Callable[..., Array], shape: list[int], **terms: Array) -> Array:
    return function(**terms) + np.zeros(shape)
