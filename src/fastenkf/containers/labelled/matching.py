"""Which of the ensemble's points and layers each of an image's is.

Error messages continue "the image of 't' ...".
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import scipy
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_number
from fastenkf.containers.labelled.coordinates import Axis
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.planes import Dims, PlaneReader
from fastenkf.containers.labelled.vertical import describe_levels, says_above_ground
from fastenkf.grid import Grid, axes_of, on_sphere, unit_vectors
from fastenkf.grid.interpolation import interpolate_grid

# Two points are the same if they are within this share of the grid's spacing.
_SAME_POINT = 0.05
_NAME = "the image"


class OffGridError(InputError):
    """The image has points between those of the grid."""


class NoLevelError(InputError):
    """The image does not say which of the variable's levels it shows."""


class Image:
    """The coordinates of a labelled array."""

    def __init__(self, array: xr.DataArray) -> None:
        self.reader = PlaneReader(array.to_dataset(name=_NAME))
        self.dims = {dim: self.reader.axis(dim) for dim in array.dims}
        scalars = [name for name, one in array.coords.items() if one.ndim == 0]
        self.scalars = {name: self.reader.axis(name) for name in scalars}

    def dim_like(self, ours: Axis) -> Axis | None:
        """The dimension of the same name or role."""
        return _like(self.dims, ours)

    def scalar_like(self, ours: Axis) -> Axis | None:
        return _like(self.scalars, ours)

    def coordinate(self, theirs: Axis, ours: Axis) -> xr.Variable:
        values = (
            ours.in_own_turn(theirs.in_units(ours.units)) if theirs.is_numeric else theirs.numbers
        )
        if theirs.name in self.dims:
            return xr.Variable([theirs.name], values)
        return xr.Variable((), values[0])

    def level_apart(self, layout: Layout) -> tuple[Axis, str] | None:
        """Its pressures, heights or depths with their `level_units`, if they label no layers."""
        axes = [one for one in (self.dims | self.scalars).values() if one.role == "level"]
        if layout.level_dim is None or not axes:
            return None
        ours, known = layout.axes[layout.level_dim], layout.vertical
        theirs = self.dim_like(ours) or self.scalar_like(ours) or axes[0]
        if (measure := describe_levels(self.reader.dataset, theirs.name).plain) is None:
            return None
        if known.is_above_ground and measure.kind == "length":
            attrs = self.reader.dataset.variables[theirs.name].attrs
            is_altitude = "altitude" in (theirs.name, attrs.get("standard_name"))
            if is_altitude and known.has_altitudes:
                return theirs, f"{theirs.units} up"
            if says_above_ground(attrs) and not known.plain:
                measure = measure._replace(positive=None)
        if known.plain and known.plain.kind == measure.kind:
            is_opposed = {known.plain.positive, measure.positive} == {"up", "down"}
            is_apart = is_opposed or (not theirs.numbers.any() and ours.numbers.all())
        elif (
            theirs.name == ours.name and _equal(theirs.numbers[:, None], ours.numbers).any(1).all()
        ):
            is_apart = False
        else:
            is_apart = bool(known.plain or known.is_nominal or measure.kind in layout.level_kinds)
        return (theirs, f"{theirs.units} {measure.positive or ''}".strip()) if is_apart else None

    def degrees(self) -> list[xr.Variable] | None:
        return self.reader.degrees(_NAME)

    def shares_axes(self, layout: Layout) -> bool:
        """Whether each axis of the grid has its like here, in no other projection."""
        pairs = [(self.dim_like(layout.axes[dim]), layout.axes[dim]) for dim in layout.plane.dims]
        if not all(new and (new.is_numeric or new.size == old.size) for new, old in pairs):
            return False
        flat, ours = self.reader.projected(_NAME), layout.plane.projection
        return not (flat and flat.projection and ours) or ours.agrees(flat.projection, flat.grid)


def _like(axes: dict[Hashable, Axis], ours: Axis) -> Axis | None:
    by_role = (axis for axis in axes.values() if ours.role and axis.role == ours.role)
    return axes.get(ours.name) or next(by_role, None)


def match_plane(image: Image, layout: Layout) -> tuple[Dims, Array]:
    """The image's horizontal dimensions, and the flat grid index of each of its points."""
    reader, plane = image.reader, layout.plane
    names = reader.latlon_names(_NAME) if on_sphere(plane.grid) and plane.coordinates else None
    is_swath = any(reader.dataset[name].isnull().any() for name in names or ())
    on_gappy_grid = plane.unplaced is not None
    theirs = reader.geographic(_NAME) if names and (on_gappy_grid or not is_swath) else None
    if is_swath and (theirs is None or theirs.grid != plane.grid):
        raise OffGridError("has pixels without a position; give its pixels as PointObs")
    if theirs is None:
        return _match_by_axes(image, layout)
    if theirs.grid == plane.grid:
        return theirs.dims, np.arange(plane.grid.size)
    their_axes, our_axes = axes_of(theirs.grid), axes_of(plane.grid)
    if their_axes is None or our_axes is None:
        return theirs.dims, _match_points(theirs.grid.coordinates(), plane.grid)
    axes = zip(("latitudes", "longitudes"), their_axes, our_axes, strict=True)
    indices = [_match_line(what, new, old, what == "longitudes") for what, new, old in axes]
    return theirs.dims, _flat_indices(indices, plane.grid.shape)


def _match_by_axes(image: Image, layout: Layout) -> tuple[Dims, Array]:
    """By x and y, else through a projection; without any coordinates, as a plain array is."""
    plane, ours = layout.plane, [layout.axes[dim] for dim in layout.plane.dims]
    if plane.takes_degrees and not image.shares_axes(layout) and (along := image.degrees()):
        sizes = {**along[0].sizes, **along[1].sizes}
        latlon = np.column_stack([one.set_dims(sizes).values.ravel() for one in along])
        if not np.isfinite(latlon).all():
            raise OffGridError("has pixels without a position; give its pixels as PointObs")
        if sizes:
            return tuple(sizes), _match_points(plane.from_degrees(latlon), plane.grid)
    theirs = [found for axis in ours if (found := image.dim_like(axis))]
    if len(theirs) == len(ours):
        indices = [_match_axis(new, old) for new, old in zip(theirs, ours, strict=True)]
        shape = tuple(axis.size for axis in ours)
        return tuple(axis.name for axis in theirs), _flat_indices(indices, shape)
    last = list(image.dims.values())[max(0, len(image.dims) - len(ours)) :]
    labelled = any(axis.values is not None or axis.name in plane.dims for axis in last)
    if labelled or tuple(axis.size for axis in last) != plane.grid.shape:
        given, wanted = ({a.name: a.size for a in axes} for axes in (image.dims.values(), ours))
        raise InputError(f"has sizes {given}, but the grid has {wanted}")
    return tuple(axis.name for axis in last), np.arange(plane.grid.size)


def _match_axis(theirs: Axis, ours: Axis) -> Array:
    if theirs.is_numeric and ours.is_numeric:
        new = ours.in_own_turn(theirs.in_units(ours.units))
        return _match_line(f"{theirs.name!r}", new, ours.numbers, ours.role == "lon")
    if theirs.size != ours.size:
        raise InputError(
            f"has {theirs.size} points along {theirs.name!r}, but the grid has {ours.size}, "
            "and no coordinate tells where they lie"
        )
    return np.arange(ours.size)


def _match_line(what: str, new: Array, old: Array, circular: bool) -> Array:
    """The index in `old` of each of `new`, or −1 beyond its ends."""
    if np.array_equal(new, old):
        return np.arange(len(old))
    steps = np.abs(np.diff(old if len(old) > 1 else new))
    tolerance = _SAME_POINT * steps.min() if len(steps) else 1e-6 * abs(old[0])
    if circular:
        old = np.unwrap(old, period=360.0)
        start = old.min() - tolerance
        new = (new - start) % 360.0 + start
    distance, index = scipy.spatial.KDTree(old[:, None]).query(new[:, None])
    between = (distance > tolerance) & (new > old.min()) & (new < old.max())
    if between.any():
        raise OffGridError(
            f"has {what} between those of the grid, such as {new[between][0]:g}; "
            "interpolate it, or give its pixels as PointObs"
        )
    return np.where(distance <= tolerance, index, -1)


def _match_points(positions: Array, ours: Grid) -> Array:
    embed = unit_vectors if on_sphere(ours) else np.asarray
    tree = scipy.spatial.KDTree(embed(ours.coordinates()))
    sample = tree.data[:: max(1, ours.size // 1000)]
    spacing = np.median(tree.query(sample, k=2)[0][:, 1]) if ours.size > 1 else 1e-6
    distance, index = tree.query(embed(positions))
    apart = distance > _SAME_POINT * spacing
    if apart.any() and interpolate_grid(ours, positions[apart]).inside.any():
        raise OffGridError(
            "has points between those of the grid; interpolate it, or give its pixels as PointObs"
        )
    return np.where(apart, -1, index)


def _flat_indices(indices: list[Array], shape: tuple[int, ...]) -> Array:
    if not indices:
        return np.zeros(1, int)
    mesh = np.broadcast_arrays(*np.ix_(*indices))
    flat = np.ravel_multi_index(tuple(mesh), shape, mode="clip")
    return np.where(np.min(mesh, axis=0) < 0, -1, flat).ravel()


def match_layers(
    image: Image, layout: Layout, dim: Hashable, level: float | None, plane_dims: Dims
) -> tuple[Hashable | None, Array]:
    """The image's dimension along `dim`, if it has one, and the layer at each of its indices."""
    axis, vertical = layout.axes[dim], dim == layout.level_dim
    other = image.dim_like(axis)
    other = None if other and other.name in plane_dims else other
    size, count = axis.size, 1 if other is None else other.size
    ours = axis.numbers if vertical or axis.values is None else axis.values
    label = other or image.scalar_like(axis)
    if vertical and level is not None and count == 1:
        theirs = np.array([check_number("level", level)])
    elif label and label.values is not None and axis.values is not None and (vertical or size > 1):
        theirs = label.in_units(axis.units)
        ours = ours if theirs.dtype.kind == "f" else axis.values
    elif count == size:
        theirs = ours
    else:
        problem = f"does not say where it lies among the {size} of {dim!r}"
        if vertical:
            raise NoLevelError(f"{problem}; name the layer with level=")
        raise InputError(f"{problem}; select one from the ensemble")
    equal = _equal(theirs[:, None], ours, vertical)
    if vertical and level is not None:
        equal &= _equal(np.array(check_number("level", level)), axis.numbers)
    if not equal.any():
        at = theirs.tolist() if level is None or not vertical else level
        raise InputError(f"is at {dim} {at}, but the ensemble has only {ours.tolist()}")
    return other and other.name, np.where(equal.any(axis=1), equal.argmax(axis=1), -1)


def check_sole_level(image: Image, layout: Layout, level: float | None) -> None:
    """Without a vertical dimension there is one level, which the image must not contradict."""
    if layout.level_dim is not None:
        return
    own = 0.0 if layout.levels is None else float(layout.levels.flat[0])
    label = (image.dims | image.scalars).get(layout.level_name)
    if level is None and label and label.is_numeric and label.size == 1:
        level = label.in_units(layout.axes[label.name].units).item()
    if level is not None and not _equal(np.array(check_number("level", level)), np.array(own)):
        raise InputError(f"is at level {level:g}, but the ensemble has only {own:g}")


def _equal(theirs: Array, ours: Array, rounded: bool = True) -> Array:
    if rounded and theirs.dtype.kind == ours.dtype.kind == "f":
        return np.isclose(theirs, ours, rtol=1e-6, atol=0)
    return np.asarray(theirs.astype(object) == ours.astype(object), bool)
