"""The grid of a variable, from latitudes and longitudes, from x and y, or from its dimensions."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.coordinates import Axis, fill_positions, in_degrees, staggered
from fastenkf.containers.labelled.projections import Projection, mapping_of
from fastenkf.containers.labelled.roles import Role, all_roles, stored_attrs, units_along
from fastenkf.grid import Grid, on_sphere

Dims: TypeAlias = tuple[Hashable, ...]


@dataclass(frozen=True)
class Plane:
    """A grid, with the dimensions that it spans and the variables that its coordinates are from.

    An axis of the grid on which one point was selected, such as one latitude, has no dimension.
    """

    grid: Grid
    dims: Dims
    coordinates: Dims = ()
    # Where the coordinates are missing, and the grid's positions are made up; None for nowhere.
    unplaced: Array | None = field(default=None, compare=False)
    # Of the x and y axes, which a grid on the sphere may have too.
    projection: Projection | None = field(default=None, compare=False)

    @property
    def axis_names(self) -> Dims:
        """Per coordinate of a position, its variable, or the dimension whose index it is."""
        return self.coordinates if len(self.coordinates) >= len(self.dims) else self.dims

    @property
    def takes_degrees(self) -> bool:
        return on_sphere(self.grid) or self.projection is not None

    @property
    def units_per_km(self) -> float | None:
        """What turns a radius in km into the grid's distances, where the globe tells that."""
        if on_sphere(self.grid):
            return 1.0
        return None if self.projection is None else self.projection.units_per_km

    def from_degrees(self, latlon: Array) -> Array:
        """Latitudes and longitudes `(p, 2)` as positions on the grid."""
        if on_sphere(self.grid):
            return latlon
        if self.projection is None:
            raise InputError("the grid has neither latitudes and longitudes nor a grid_mapping")
        return self.projection.from_degrees(latlon)


class PlaneReader:
    """Reads the grids of a dataset, each once."""

    def __init__(self, dataset: xr.Dataset, member_dim: Hashable | None = None) -> None:
        self.dataset, self.member_dim = dataset, member_dim
        self.roles = all_roles(dataset)
        self._planes: dict[Dims, Plane | None] = {}
        self._having: dict[Role | None, list[Hashable]] = {}
        for name, role in self.roles.items():
            self._having.setdefault(role, []).append(name)

    def axis(self, name: Hashable) -> Axis:
        return Axis.of(self.dataset, name, self.roles[name])

    def from_coordinates(self, names: list[Hashable]) -> dict[Hashable, Plane]:
        """The best described grids there are. Variables that lack such a grid are left out."""
        for find in (self._geographic_or_staggered, self.projected):
            if found := {name: plane for name in names if (plane := find(name))}:
                return found
        spans = {name: self._span(name) for name in names}
        ranks = {len(span) for span in spans.values()}
        rank = 2 if 2 in ranks else min(3, max(ranks, default=0))
        return {
            name: self._flat(span[len(span) - rank :])
            for name, span in spans.items()
            if len(span) >= rank
        }

    def from_grids(self, grids: Mapping[Hashable, Grid]) -> dict[Hashable, Plane]:
        """The caller's grids. Variables with too few dimensions for theirs are left out."""
        found = {name: plane for name, grid in grids.items() if (plane := self._fitted(name, grid))}
        if grids and not found:
            name = next(iter(grids))
            raise _misfit(self.dataset[name], grids[name])
        return found

    def latlon_names(self, name: Hashable) -> Dims | None:
        pair = self._coordinate(name, "lat"), self._coordinate(name, "lon")
        return None if None in pair else pair

    def geographic(self, name: Hashable) -> Plane | None:
        """The variable's grid on the sphere, if it has latitudes and longitudes."""
        pair = self.latlon_names(name)
        return None if pair is None else self._spherical(pair, name)

    def degrees(self, name: Hashable) -> list[xr.Variable] | None:
        """The latitudes and longitudes of a variable's points, stated or from its projection."""
        if (pair := self.latlon_names(name)) is not None:
            return [in_degrees(one, self.dataset.variables[one]) for one in pair]
        plane = self.projected(name)
        if plane is None or plane.projection is None:
            return None
        latlon = plane.projection.to_degrees(plane.grid.coordinates())
        return [xr.Variable(plane.dims, one.reshape(plane.grid.shape)) for one in latlon.T]

    def projected(self, name: Hashable) -> Plane | None:
        """The variable's flat grid, if it has an x and a y axis. They keep the dataset's order."""
        pair: Dims = self._coordinate(name, "y"), self._coordinate(name, "x")
        if None in pair:
            return None
        pair = pair[::-1] if self._has_x_first else pair
        projection = self._projection(name, pair)
        if all(axis in self.dataset.dims for axis in pair):
            return replace(self._flat(pair), projection=projection)
        if not all(axis in self.dataset.variables for axis in pair):
            return None
        first, second = (self._fixed(axis) for axis in pair)
        if first.ndim != 1 or second.ndim != 1:
            return None
        if first.dims == second.dims:
            grid, dims = Grid.points(np.column_stack([first, second])), first.dims
        else:
            grid, dims = Grid.rectilinear(first, second), (*first.dims, *second.dims)
        return Plane(grid, dims, pair, projection=projection)

    @cached_property
    def _has_x_first(self) -> bool:
        dims = (dim for name in self.dataset.data_vars for dim in self.dataset.variables[name].dims)
        return next((self.roles[d] for d in dims if self.roles[d] in ("x", "y")), None) == "x"

    def _projection(self, name: Hashable, axes: Dims) -> Projection | None:
        roles = [self.roles[axis] for axis in axes if axis in self.dataset.variables]
        if roles not in (["x", "y"], ["y", "x"]):
            return None
        if (mapping := mapping_of(self.dataset.variables, name, axes)) is None:
            return None
        x = self.dataset.variables[axes[roles.index("x")]]
        units = units_along(self.dataset, axes[0]), units_along(self.dataset, axes[1])
        return Projection(*mapping, roles[0] == "x", units, float(np.mean(x.values)))

    def _spherical(self, pair: Dims, name: Hashable) -> Plane | None:
        if pair not in self._planes:
            plane = self._on_sphere(pair)
            projection = self._projection(name, plane.dims) if plane else None
            self._planes[pair] = plane and replace(plane, projection=projection)
        return self._planes[pair]

    def _geographic_or_staggered(self, name: Hashable) -> Plane | None:
        """ROMS and WRF may give positions only for the centres of cells, not for their faces."""
        if plane := self.geographic(name):
            return plane
        own = {_stem(dim): dim for dim in self.dataset.variables[name].dims}
        for lat in self._having.get("lat", ()):
            if lat not in self.dataset.variables:
                continue
            spans = self.dataset.variables[lat].dims
            is_centre = all(str(dim) in (_stem(dim), f"{_stem(dim)}_rho") for dim in spans)
            if not is_centre or (lon := self._coordinate(lat, "lon")) is None:
                continue
            centres = self._spherical((lat, lon), lat)
            if centres is None or len(centres.dims) != 2:
                continue
            dims = tuple(own.get(_stem(dim)) for dim in centres.dims)
            if None in dims or np.abs(np.subtract(self._shape(dims), centres.grid.shape)).max() > 1:
                continue
            if (key := (lat, *dims)) not in self._planes:
                nodes = centres.grid.coordinates().reshape(*centres.grid.shape, 2)
                faces = np.moveaxis(staggered(nodes, self._shape(dims)), -1, 0)
                self._planes[key] = Plane(Grid.latlon(*faces), dims, centres.coordinates)
            return self._planes[key]
        return None

    def _fitted(self, name: Hashable, grid: Grid) -> Plane | None:
        """`grid` on the variable's horizontal dimensions if they fit, else on its last ones."""
        rank = len(grid.shape)
        others = tuple(dim for dim in self.dataset.variables[name].dims if dim != self.member_dim)
        horizontal = [dim for dim in others if self.roles[dim] not in ("time", "level")]
        if on_sphere(grid):
            horizontal.sort(key=lambda dim: self.roles[dim] == "lon")
        for dims in (tuple(horizontal[-rank:]), others[-rank:]):
            if self._shape(dims) == grid.shape:
                return Plane(grid, dims)
        if len(horizontal) >= rank:
            raise _misfit(self.dataset[name], grid)
        return None

    def _span(self, name: Hashable) -> Dims:
        """The dimensions that may be the grid of a variable without a known one."""
        others = [dim for dim in self.dataset.variables[name].dims if dim != self.member_dim]
        timeless = [dim for dim in others if self.roles[dim] != "time"]
        return tuple([dim for dim in timeless if self.roles[dim] != "level"] or timeless or others)

    def _flat(self, dims: Dims) -> Plane:
        plane = self._planes.get(dims)
        if plane is None:
            axes = [self.axis(dim).numbers for dim in dims]
            grid = Grid.rectilinear(*axes) if dims else Grid(1)
            named = tuple(dim for dim in dims if dim in self.dataset.variables)
            plane = self._planes[dims] = Plane(grid, dims, named)
        return plane

    def _on_sphere(self, pair: Dims) -> Plane | None:
        lat, lon = (in_degrees(name, self._fixed(name)) for name in pair)
        dims = tuple(dict.fromkeys(lat.dims + lon.dims))
        if not dims or len(dims) > 2:
            return None
        if lat.size > 1 and lon.size > 1 and np.ptp(lat.values) == np.ptp(lon.values) == 0:
            return None  # idealised runs of WRF fill both with one value
        try:
            if len(dims) == lat.ndim + lon.ndim and max(lat.ndim, lon.ndim) == 1:
                return Plane(Grid.latlon(lat.values, lon.values), dims, pair)
            if lat.ndim == 2 and (lat.values == lat.values[:1]).all():
                dims = dims[::-1]  # a regular grid, stored with the longitudes first
            sizes = dict(zip(dims, self._shape(dims), strict=True))
            both = [coordinate.set_dims(sizes).values for coordinate in (lat, lon)]
            if len(dims) == 1:
                return Plane(Grid.points(np.column_stack(both), latlon=True), dims, pair)
            unplaced = np.isnan(both[0]) | np.isnan(both[1])
            if unplaced.any() and not unplaced.all():
                return Plane(Grid.latlon(*fill_positions(*both)), dims, pair, unplaced)
            return Plane(Grid.latlon(*both), dims, pair)
        except InputError as error:
            raise InputError(f"coordinates {pair[0]!r} and {pair[1]!r}: {error}") from None

    def _coordinate(self, name: Hashable, role: Role) -> Hashable | None:
        """The coordinate of this role that spans most of the variable, preferring one it names."""
        variable = self.dataset.variables[name]
        listed = str(stored_attrs(variable).get("coordinates", "")).split()
        ranked = {}
        for other in self._having.get(role, ()):
            if other in (name, self.member_dim):
                continue
            coordinate = self.dataset.variables.get(other)
            dims = (other,) if coordinate is None else coordinate.dims
            spatial = set(dims) - set(self._passing(dims))
            numeric = coordinate is None or coordinate.dtype.kind in "fiu"
            unlabelled = coordinate is None and role in ("lat", "lon")
            is_state = role in ("x", "y") and self.member_dim in dims
            if numeric and not (unlabelled or is_state) and spatial <= set(variable.dims):
                ranked[other] = (len(spatial), other in listed, other in self.dataset.coords)
        return max(ranked, key=ranked.__getitem__, default=None)

    def _passing(self, dims: Dims) -> Dims:
        """Members and times, along which a grid must not change."""
        return tuple(dim for dim in dims if dim == self.member_dim or self.roles[dim] == "time")

    def _fixed(self, name: Hashable) -> xr.Variable:
        coordinate = self.dataset.variables[name].compute()
        for dim in self._passing(coordinate.dims):
            first = coordinate.isel({dim: 0})
            if not coordinate.broadcast_equals(first):
                cure = "members need one grid" if dim == self.member_dim else "select one time"
                raise InputError(f"the coordinate {name!r} changes along {dim!r}; {cure}")
            coordinate = first
        return coordinate

    def _shape(self, dims: Dims) -> tuple[int, ...]:
        return tuple(self.dataset.sizes[dim] for dim in dims)


def _stem(dim: Hashable) -> str:
    return re.sub("_(rho|u|v|psi|stag)$", "", str(dim))


def _misfit(variable: xr.DataArray, grid: Grid) -> InputError:
    return InputError(
        f"variable {variable.name!r} has sizes {dict(variable.sizes)}, "
        f"but the grid has shape {grid.shape}"
    )
