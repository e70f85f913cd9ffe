"""How the variables of a dataset lie: members, layers and grid. Only coordinates are read."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from fastenkf.arrays import Array
from fastenkf.containers import grids_by_name
from fastenkf.errors import InputError
from fastenkf.grid import Grid
from fastenkf.labelled.coordinates import fill_positions, in_degrees
from fastenkf.labelled.roles import Role, dims_with_role, role_of

Dims: TypeAlias = tuple[Hashable, ...]
_STAGGERED = "_stag"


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

    @property
    def axis_names(self) -> Dims:
        """Per coordinate of a position, its variable, or the dimension whose index it is."""
        return self.coordinates if len(self.coordinates) >= len(self.dims) else self.dims


@dataclass(frozen=True, eq=False)
class Layout:
    """One variable of the state, as an array `(members, *layer_shape, *grid.shape)`."""

    member_dim: Hashable
    layer_dims: Dims
    layer_shape: tuple[int, ...]
    plane: Plane
    level_name: Hashable | None  # the vertical dimension, or a scalar vertical coordinate
    levels: Array | None  # of `layer_shape`; None where layers are told apart by index

    @property
    def grid(self) -> Grid:
        return self.plane.grid

    @property
    def level_dim(self) -> Hashable | None:
        return self.level_name if self.level_name in self.layer_dims else None

    @property
    def dims(self) -> Dims:
        """The variable's dimensions in the order of the analysis."""
        return (self.member_dim, *self.layer_dims, *self.plane.dims)


def find_member_dim(dataset: xr.Dataset) -> Hashable:
    """The dimension named as members usually are, else the first of the largest variable."""
    if named := dims_with_role(dataset, "member"):
        return max(named, key=lambda dim: dataset.sizes[dim])
    dims = max((v.dims for v in dataset.data_vars.values()), key=len, default=())
    if not dims or role_of(dataset, dims[0]) in ("lat", "lon"):
        raise InputError(
            f"the ensemble has no member dimension: its sizes are {dict(dataset.sizes)}; "
            "name that dimension 'member'"
        )
    return dims[0]


def find_layouts(
    dataset: xr.Dataset, grid: Any = None, member_dim: Hashable | None = None
) -> dict[Hashable, Layout]:
    """The variables that are state: floats on the members and on a grid, in the dataset's order.

    `grid`, one Grid or a mapping of variable to Grid, replaces what the coordinates give.
    """
    member_dim = find_member_dim(dataset) if member_dim is None else member_dim
    reader = CoordinateReader(dataset, member_dim)
    names = reader.fields()
    if grid is None:
        planes = reader.planes(names)
    else:
        grids = grids_by_name(grid, dict.fromkeys(map(str, names)))
        planes = {n: plane for n in names if (plane := reader.given(n, grids[str(n)]))}
        if names and not planes:
            raise _misfit(dataset[names[0]], grids[str(names[0])])
    if not planes:
        raise InputError(
            f"no variable holds floats along the member dimension {member_dim!r} and a grid; "
            f"there are {', '.join(map(str, dataset.data_vars)) or 'none'}"
        )
    return {name: reader.layout(name, plane) for name, plane in planes.items()}


class CoordinateReader:
    """Reads grids and levels from a dataset, each grid once."""

    def __init__(self, dataset: xr.Dataset, member_dim: Hashable | None = None) -> None:
        self.dataset, self.member_dim = dataset, member_dim
        self.roles = {name: role_of(dataset, name) for name in {*dataset.variables, *dataset.dims}}
        self._planes: dict[Dims, Plane | None] = {}

    def fields(self) -> list[Hashable]:
        """The float variables along the members, other than coordinates and their bounds."""
        bounds = {
            {**variable.encoding, **variable.attrs}.get("bounds")
            for variable in self.dataset.variables.values()
        }
        return [
            name
            for name, variable in self.dataset.data_vars.items()
            if variable.dtype.kind == "f"
            and (self.member_dim is None or self.member_dim in variable.dims)
            and self.roles[name] not in ("lat", "lon")
            and name not in bounds
        ]

    def planes(self, names: list[Hashable]) -> dict[Hashable, Plane]:
        """The best described grids there are. Variables that lack such a grid are left out."""
        for find in (self.geographic, self.projected):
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

    def given(self, name: Hashable, grid: Grid) -> Plane | None:
        """`grid` on the variable's horizontal dimensions if they fit, else on its last ones."""
        rank = len(grid.shape)
        others = tuple(dim for dim in self.dataset[name].dims if dim != self.member_dim)
        horizontal = [dim for dim in others if self.roles[dim] not in ("time", "level")]
        if grid._spherical:
            horizontal.sort(key=lambda dim: self.roles[dim] == "lon")
        for dims in (tuple(horizontal[-rank:]), others[-rank:]):
            if self._shape(dims) == grid.shape:
                return Plane(grid, dims)
        if len(horizontal) >= rank:
            raise _misfit(self.dataset[name], grid)
        return None

    def latlon_names(self, name: Hashable) -> Dims | None:
        pair = self._coordinate(name, "lat"), self._coordinate(name, "lon")
        return None if None in pair else pair

    def geographic(self, name: Hashable) -> Plane | None:
        """The variable's grid on the sphere, if it has latitudes and longitudes."""
        pair = self.latlon_names(name)
        if pair is None:
            return None
        if pair not in self._planes:
            self._planes[pair] = self._on_sphere(pair)
        return self._planes[pair]

    def projected(self, name: Hashable) -> Plane | None:
        """The variable's flat grid, if it has an x and a y axis. They keep the dataset's order."""
        pair = self._coordinate(name, "y"), self._coordinate(name, "x")
        if None in pair:
            return None
        order = [self.roles[dim] for array in self.dataset.data_vars.values() for dim in array.dims]
        if next((role for role in order if role in ("x", "y")), None) == "x":
            pair = pair[::-1]
        if all(axis in self.dataset.dims for axis in pair):
            return self._flat(pair)
        if not all(axis in self.dataset.variables for axis in pair):
            return None
        first, second = (self._fixed(axis) for axis in pair)
        if first.ndim != 1 or second.ndim != 1:
            return None
        if first.dims == second.dims:
            return Plane(Grid.points(np.column_stack([first, second])), first.dims, pair)
        return Plane(Grid.rectilinear(first, second), (*first.dims, *second.dims), pair)

    def layout(self, name: Hashable, plane: Plane) -> Layout:
        own = self.dataset[name].dims
        layer_dims = tuple(dim for dim in own if dim != self.member_dim and dim not in plane.dims)
        shape = self._shape(layer_dims)
        vertical = [dim for dim in layer_dims if self.roles[dim] == "level"] or [
            dim for dim in layer_dims if self.roles[dim] != "time"
        ]
        if not vertical:
            sole = self._sole_level()
            levels = None if sole is None else np.full(shape, float(self.dataset[sole]))
            return Layout(self.member_dim, layer_dims, shape, plane, sole, levels)
        along = xr.Variable(vertical[-1:], self.axis(vertical[-1]))
        levels = along.set_dims(dict(zip(layer_dims, shape, strict=True))).values
        return Layout(self.member_dim, layer_dims, shape, plane, vertical[-1], levels)

    def axis(self, dim: Hashable) -> Array:
        """A dimension's coordinate, else its indices; those of WRF's cell faces are half less."""
        variable = self.dataset.variables.get(dim)
        if variable is not None and variable.dims == (dim,) and variable.dtype.kind in "fiu":
            return variable.values.astype(np.float64)
        size = self.dataset.sizes[dim]
        faces = str(dim).endswith(_STAGGERED) and not str(dim).startswith("soil")
        return np.arange(size) - 0.5 * faces

    def _sole_level(self) -> Hashable | None:
        """The scalar coordinate that remains when one level of a dataset has been selected."""
        levels = [name for name in self.dataset.coords if self.roles[name] == "level"]
        if len(levels) != 1 or any(self.roles[dim] == "level" for dim in self.dataset.dims):
            return None
        level = self.dataset.variables[levels[0]]
        return levels[0] if level.ndim == 0 and level.dtype.kind in "fiu" else None

    def _span(self, name: Hashable) -> Dims:
        """The dimensions that may be the grid of a variable without a known one."""
        others = [dim for dim in self.dataset[name].dims if dim != self.member_dim]
        timeless = [dim for dim in others if self.roles[dim] != "time"]
        return tuple([dim for dim in timeless if self.roles[dim] != "level"] or timeless or others)

    def _flat(self, dims: Dims) -> Plane:
        plane = self._planes.get(dims)
        if plane is None:
            grid = Grid.rectilinear(*map(self.axis, dims)) if dims else Grid(1)
            named = tuple(dim for dim in dims if dim in self.dataset.variables)
            plane = self._planes[dims] = Plane(grid, dims, named)
        return plane

    def _on_sphere(self, pair: Dims) -> Plane | None:
        lat, lon = (in_degrees(self._fixed(name)) for name in pair)
        dims = tuple(dict.fromkeys(lat.dims + lon.dims))
        if not dims or len(dims) > 2:
            return None
        if lat.size > 1 and lon.size > 1 and np.ptp(lat.values) == np.ptp(lon.values) == 0:
            return None  # idealised runs of WRF fill both with one value
        try:
            if len(dims) == lat.ndim + lon.ndim and max(lat.ndim, lon.ndim) == 1:
                return Plane(Grid.latlon(lat.values, lon.values), dims, pair)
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
        listed = str({**variable.encoding, **variable.attrs}.get("coordinates", "")).split()
        ranked = {}
        for other in (*self.dataset.variables, *variable.dims):
            if self.roles[other] != role or other in (name, self.member_dim):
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


def _misfit(variable: xr.DataArray, grid: Grid) -> InputError:
    return InputError(
        f"variable {variable.name!r} has sizes {dict(variable.sizes)}, "
        f"but the grid has shape {grid.shape}"
    )
