"""Puts a labelled image on the ensemble's grid and layers, by its coordinates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.matching import (
    Image,
    NoLevelError,
    OffGridError,
    check_sole_level,
    match_layers,
    match_plane,
)
from fastenkf.grid import on_sphere
from fastenkf.observations import FieldObs, OperatorObs, PointObs, PredictedObs

Located = TypeVar("Located", bound=PointObs | OperatorObs | PredictedObs)


def align_stations(given: Located, layout: Layout) -> Located:
    """Stations whose `coords` are named "lat" and "lon", in the grid's own coordinates."""
    coords: Any = given.coords
    if not isinstance(coords, Mapping):
        return given
    if not {"lat", "lon"} <= set(coords.keys() | getattr(coords, "coords", {}).keys()):
        raise InputError("named coords must hold 'lat' and 'lon'", argument="coords")
    lat, lon = (as_floats("coords", coords[name], np.float64).ravel() for name in ("lat", "lon"))
    if len(lat) != len(lon):
        raise InputError(f"coords has {len(lat)} lat, but {len(lon)} lon", argument="coords")
    return replace(given, coords=layout.plane.from_degrees(np.column_stack([lat, lon])))


def align_field(given: FieldObs, layout: Layout, own_levels: bool = True) -> FieldObs:
    """`given` with plain values in the order of `layout`. Points that it lacks are gaps.

    Plain values are taken to have their axes in the order in which the variable is stored.
    Without `own_levels`, a `level` refers to other levels than the layout's.
    """
    if not isinstance(given.values, xr.DataArray):
        return _align_plain(given, layout)
    image = Image(given.values)
    if given.level is None and own_levels and (apart := image.level_apart(layout)):
        label, units = apart
        if label.size > 1:
            raise OffGridError(
                f"the image of {given.variable!r} has levels {label.name!r} that are not the "
                "variable's layers; give one image for each level"
            )
        return align_field(replace(given, level=float(label.numbers[0]), level_units=units), layout)
    is_a_layer = own_levels and not given.level_units and not isinstance(given.level, str)
    if given.level is not None and not is_a_layer:
        # The analysis finds such a level, which may lie between the layers.
        flat = replace(layout, layer_dims=(), layer_shape=(), level_name=None, levels=None)
        return replace(align_field(replace(given, level=None), flat), level=given.level)
    level: Any = given.level
    try:
        plane_dims, points = match_plane(image, layout)
        matches = [match_layers(image, layout, dim, level, plane_dims) for dim in layout.layer_dims]
        check_sole_level(image, layout, level)
    except InputError as error:
        raise type(error)(f"the image of {given.variable!r} {error}") from None
    dims = [dim for dim, _ in matches if dim is not None] + list(plane_dims)
    extra = _spare_dims(given, dims, layout)
    if len(points) > 1 and np.bincount(points + 1)[1:].max(initial=0) > 1:
        pixels = given.values.notnull().transpose(*extra, *dims).values.reshape(-1, len(points))
        points = _once(points, np.asarray(pixels.any(axis=0)))
    targets, shape, level = [index for _, index in matches], layout.layer_shape, None
    if (
        own_levels
        and layout.level_dim is not None
        and np.prod(shape) == layout.axes[layout.level_dim].size
    ):
        assert layout.levels is not None
        axis = layout.layer_dims.index(layout.level_dim)
        if len(hit := targets[axis][targets[axis] >= 0]) == 1:
            level, shape = float(layout.levels.ravel()[hit[0]]), (1,) * len(shape)
            targets[axis] = np.minimum(targets[axis], 0)

    def place(what: str, array: xr.Variable) -> Array:
        values = as_floats(what, array.transpose(*extra, *dims).values)
        placed = _scatter(values, [*targets, points], (*shape, layout.grid.size))
        return placed.reshape((shape if level is None else ()) + layout.grid.shape)

    std = given.std
    if std is not None and np.ndim(std) > 0:
        std = place("std", _like(std, given.values))
    return replace(given, values=place("values", given.values.variable), std=std, level=level)


def align_pixels(given: FieldObs, layout: Layout) -> PointObs:
    """The pixels of a labelled image that is on another grid, as stations."""
    assert isinstance(given.values, xr.DataArray)
    array, image = given.values, Image(given.values)
    is_geographic = on_sphere(layout.grid) or not image.shares_axes(layout)
    if is_geographic:
        if (along := image.degrees()) is None:
            raise InputError(f"the image of {given.variable!r} needs latitudes and longitudes")
    else:
        pairs = [(image.dim_like(layout.axes[dim]), layout.axes[dim]) for dim in layout.plane.dims]
        along = [image.coordinate(theirs, ours) for theirs, ours in pairs if theirs]
    level: Any = given.level
    if level is None and (apart := image.level_apart(layout)):
        level, given = image.coordinate(apart[0], apart[0]), replace(given, level_units=apart[1])
    elif level is None and layout.level_dim is not None:
        ours = layout.axes[layout.level_dim]
        if label := image.dim_like(ours) or image.scalar_like(ours):
            level = image.coordinate(label, ours)
        elif ours.size > 1:
            raise NoLevelError(f"the image of {given.variable!r} gives no level")
    placing = [*along, level] if isinstance(level, xr.Variable) else along
    _spare_dims(given, [dim for one in placing for dim in one.dims], layout)
    seen = ~np.isnan(array.values)

    def at_pixels(variable: xr.Variable) -> Array:
        return variable.set_dims(dict(array.sizes)).values[seen]

    coords = np.column_stack([at_pixels(one) for one in along])
    return _at_stations(
        given,
        layout.plane.from_degrees(coords) if is_geographic else coords,
        array.values[seen],
        at_pixels(_like(given.std, array)),
        at_pixels(level) if isinstance(level, xr.Variable) else level,
    )


def as_stations(given: FieldObs, layout: Layout) -> PointObs:
    """An image of something that is computed at stations. Plain values lie on `layout`'s grid."""
    if given.std is None:
        raise InputError(f"an image of {given.variable!r} needs std", argument="std")
    if isinstance(given.values, xr.DataArray):
        pixels = replace(given, values=given.values.fillna(np.inf))  # gaps keep their places
        found = align_pixels(pixels, layout)
        return replace(found, values=given.values.values.ravel())
    plain = _align_plain(replace(given, level=0.0), layout)
    if np.shape(plain.values) != layout.grid.shape:
        raise InputError(
            f"values has shape {np.shape(plain.values)}, but an image of {given.variable!r} "
            f"needs {layout.grid.shape}",
            argument="values",
        )
    values, std = (as_floats("values", one).ravel() for one in (plain.values, plain.std))
    return _at_stations(given, layout.grid.coordinates(), values, std, given.level)


def _at_stations(given: FieldObs, coords: Array, values: Array, std: Array, level: Any) -> PointObs:
    return PointObs(
        coords, values, std, variable=given.variable, level=level, level_units=given.level_units,
        radius=given.radius, vertical_radius=given.vertical_radius, assimilate=given.assimilate,
    )  # fmt: skip


def _spare_dims(given: FieldObs, matched: list[Hashable], layout: Layout) -> list[Hashable]:
    """The image's other dimensions, each of which must have length 1."""
    assert isinstance(given.values, xr.DataArray)
    spare = {dim: size for dim, size in given.values.sizes.items() if dim not in matched}
    if any(size != 1 for size in spare.values()):
        raise InputError(
            f"the image of {given.variable!r} has the dimensions {spare}, which are not among the "
            f"variable's {layout.dims[1:]}; select from them"
        )
    return list(spare)


def _align_plain(given: FieldObs, layout: Layout) -> FieldObs:
    wanted = layout.dims[1:] if given.level is None else layout.plane.dims
    axes = [layout.axes[dim] for dim in layout.stored_dims if dim in wanted]
    values = as_floats("values", given.values)
    if values.shape != tuple(axis.size for axis in axes):
        return given  # the analysis reports it
    own = [axis.name for axis in axes]
    labels = {axis.name: axis.values for axis in axes if axis.values is not None}
    image, std = xr.DataArray(values, labels, own), given.std
    if std is not None and np.ndim(std) > 0:
        std = _like(std, image).transpose(*wanted).values
    return replace(given, values=image.transpose(*wanted).values, std=std)


def _like(std: object, values: xr.DataArray) -> xr.Variable:
    """An array of errors with the dimensions and order of the values."""
    try:
        if isinstance(std, xr.DataArray):
            return std.reindex_like(values).variable.set_dims(dict(values.sizes))
        return xr.Variable(values.dims, np.broadcast_to(as_floats("std", std), values.shape))
    except ValueError:
        shape = np.shape(std)  # type: ignore[call-overload]
        raise InputError(f"std has shape {shape}, but values has shape {values.shape}") from None


def _once(points: Array, is_seen: Array) -> Array:
    """Of pixels at the same point, as on a repeated meridian, the first that has a value."""
    seen, kept = np.flatnonzero(is_seen), np.full(len(points), -1)
    first = seen[np.unique(points[seen], return_index=True)[1]]
    kept[first] = points[first]
    return kept


def _scatter(values: Array, targets: list[Array], shape: tuple[int, ...]) -> Array:
    """Each axis of `values` sent to its target indices, of which −1 means nowhere."""
    values = values.reshape([len(index) for index in targets])
    if all(np.array_equal(index, np.arange(n)) for index, n in zip(targets, shape, strict=True)):
        return values
    placed = np.full(shape, np.nan, values.dtype)
    kept = [np.flatnonzero(index >= 0) for index in targets]
    where = np.ix_(*(index[keep] for index, keep in zip(targets, kept, strict=True)))
    placed[where] = values[np.ix_(*kept)]
    return placed
