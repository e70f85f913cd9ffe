"""Which of the ensemble's points and layers each of an image's is.

The image is the variable `IMAGE` of a Dataset. Error messages continue "the image of 't' ...".
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_number
from fastenkf._support.units import conversion
from fastenkf.containers.labelled.coordinates import axis_values
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.planes import Dims, Plane, PlaneReader
from fastenkf.containers.labelled.roles import role_of, units_of
from fastenkf.grid import Grid, axes_of, on_sphere, unit_vectors
from fastenkf.grid.interpolation import interpolate_grid

# Two points are the same if they are within this share of the grid's spacing.
_SAME_POINT = 0.05
IMAGE = "the image"


class OffGridError(InputError):
    """The image has points between those of the grid."""


class NoLevelError(InputError):
    """The image does not say which of the variable's levels it shows."""


def match_plane(image: xr.Dataset, ensemble: xr.Dataset, plane: Plane) -> tuple[Dims, Array]:
    """The image's horizontal dimensions, and the flat grid index of each of its points."""
    reader = PlaneReader(image)
    names = reader.latlon_names(IMAGE) if on_sphere(plane.grid) and plane.coordinates else None
    is_swath = any(image[name].isnull().any() for name in names or ())
    on_gappy_grid = plane.unplaced is not None
    theirs = reader.geographic(IMAGE) if names and (on_gappy_grid or not is_swath) else None
    if is_swath and (theirs is None or theirs.grid != plane.grid):
        raise OffGridError("has pixels without a position; give its pixels as PointObs")
    if theirs is None:
        pairs = [(counterpart(image, ensemble, dim), dim) for dim in plane.dims]
        if any(other is None for other, _ in pairs):
            return _match_unnamed(image, ensemble, plane)
        indices = [_match_axis(image, other, ensemble, dim) for other, dim in pairs]
        shape = tuple(ensemble.sizes[dim] for dim in plane.dims)
        return tuple(other for other, _ in pairs), _flat_indices(indices, shape)
    if theirs.grid == plane.grid:
        return theirs.dims, np.arange(plane.grid.size)
    their_axes, our_axes = axes_of(theirs.grid), axes_of(plane.grid)
    if their_axes is None or our_axes is None:
        return theirs.dims, _match_points(theirs.grid, plane.grid)
    axes = zip(("latitudes", "longitudes"), their_axes, our_axes, strict=True)
    indices = [_match_line(what, new, old, what == "longitudes") for what, new, old in axes]
    return theirs.dims, _flat_indices(indices, plane.grid.shape)


def _match_unnamed(image: xr.Dataset, ensemble: xr.Dataset, plane: Plane) -> tuple[Dims, Array]:
    """Dimensions without any coordinates are matched by position, as those of a plain array."""
    array = image[IMAGE]
    dims = array.dims[max(0, array.ndim - len(plane.dims)) :]
    labelled = any(dim in image.variables or dim in plane.dims for dim in dims)
    if labelled or tuple(array.sizes[dim] for dim in dims) != plane.grid.shape:
        sizes = {dim: ensemble.sizes[dim] for dim in plane.dims}
        raise InputError(f"has sizes {dict(array.sizes)}, but the grid has {sizes}")
    return dims, np.arange(plane.grid.size)


def counterpart(image: xr.Dataset, ensemble: xr.Dataset, dim: Hashable) -> Hashable | None:
    """The image's dimension of the same name or role."""
    if dim in image[IMAGE].dims:
        return dim
    role = role_of(ensemble, dim)
    return next((d for d in image[IMAGE].dims if role and role_of(image, d) == role), None)


def _match_axis(image: xr.Dataset, other: Hashable, ensemble: xr.Dataset, dim: Hashable) -> Array:
    if other in image.variables and dim in ensemble.variables and ensemble[dim].dtype.kind in "fiu":
        new, old = in_units_of(image[other], ensemble[dim]), ensemble[dim].values
        return _match_line(f"{other!r}", new, old.astype(float), role_of(ensemble, dim) == "lon")
    if image.sizes[other] != ensemble.sizes[dim]:
        raise InputError(
            f"has {image.sizes[other]} points along {other!r}, but the grid has "
            f"{ensemble.sizes[dim]}, and no coordinate tells where they lie"
        )
    return np.arange(ensemble.sizes[dim])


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
    distance, index = KDTree(old[:, None]).query(new[:, None])
    between = (distance > tolerance) & (new > old.min()) & (new < old.max())
    if between.any():
        raise OffGridError(
            f"has {what} between those of the grid, such as {new[between][0]:g}; "
            "interpolate it, or give its pixels as PointObs"
        )
    return np.where(distance <= tolerance, index, -1)


def _match_points(theirs: Grid, ours: Grid) -> Array:
    tree = KDTree(unit_vectors(ours.coordinates()))
    sample = tree.data[:: max(1, ours.size // 1000)]
    spacing = np.median(tree.query(sample, k=2)[0][:, 1]) if ours.size > 1 else 1e-6
    positions = theirs.coordinates()
    distance, index = tree.query(unit_vectors(positions))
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
    image: xr.Dataset, ensemble: xr.Dataset, layout: Layout, dim: Hashable,
    level: float | None, plane_dims: Dims,
) -> tuple[Hashable | None, Array]:  # fmt: skip
    """The image's dimension along `dim`, if it has one, and the layer at each of its indices."""
    other = counterpart(image, ensemble, dim)
    other = None if other in plane_dims else other
    size, count = ensemble.sizes[dim], 1 if other is None else image.sizes[other]
    vertical = dim == layout.level_dim
    ours = axis_values(ensemble, dim) if vertical else ensemble[dim].values
    label = scalar_counterpart(image, ensemble, dim) if other is None else other
    if vertical and level is not None and count == 1:
        theirs = np.array([check_number("level", level)])
    elif label in image.variables and dim in ensemble.variables and (vertical or size > 1):
        theirs = in_units_of(image[label], ensemble[dim])
        ours = ours if theirs.dtype.kind == "f" else ensemble[dim].values
    elif count == size:
        theirs = ours
    else:
        problem = f"does not say where it lies among the {size} of {dim!r}"
        if vertical:
            raise NoLevelError(f"{problem}; name the layer with level=")
        raise InputError(f"{problem}; select one from the ensemble")
    equal = _equal(theirs[:, None], ours, vertical)
    if vertical and level is not None:
        equal &= _equal(np.array(check_number("level", level)), axis_values(ensemble, dim))
    if not equal.any():
        at = theirs.tolist() if level is None or not vertical else level
        raise InputError(f"is at {dim} {at}, but the ensemble has only {ours.tolist()}")
    return other, np.where(equal.any(axis=1), equal.argmax(axis=1), -1)


def check_sole_level(
    image: xr.Dataset, ensemble: xr.Dataset, layout: Layout, level: float | None
) -> None:
    """Without a vertical dimension there is one level, which the image must not contradict."""
    if layout.level_dim is not None:
        return
    own = 0.0 if layout.levels is None else float(layout.levels.flat[0])
    name = layout.level_name
    if level is None and name in image.variables and image[name].size == 1:
        level = in_units_of(image[name], ensemble[name]).item()
    if level is not None and not _equal(np.array(check_number("level", level)), np.array(own)):
        raise InputError(f"is at level {level:g}, but the ensemble has only {own:g}")


def scalar_counterpart(image: xr.Dataset, ensemble: xr.Dataset, dim: Hashable) -> Hashable | None:
    scalars, role = [n for n, v in image.coords.items() if v.ndim == 0], role_of(ensemble, dim)
    if dim in scalars:
        return dim
    return next((name for name in scalars if role and role_of(image, name) == role), None)


def in_units_of(theirs: xr.DataArray, ours: xr.DataArray) -> Array:
    values = np.atleast_1d(theirs.values)
    if values.dtype.kind not in "fiu":
        return values
    what = f"has a coordinate {theirs.name!r} that"
    return conversion(units_of(theirs), units_of(ours), what)(values.astype(np.float64))


def _equal(theirs: Array, ours: Array, rounded: bool = True) -> Array:
    if rounded and theirs.dtype.kind == ours.dtype.kind == "f":
        return np.isclose(theirs, ours, rtol=1e-6, atol=0)
    return np.asarray(theirs.astype(object) == ours.astype(object), bool)
