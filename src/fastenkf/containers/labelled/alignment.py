"""Puts a labelled image on the ensemble's grid and layers, by its coordinates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.coordinates import in_degrees
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.matching import (
    IMAGE,
    NoLevelError,
    check_sole_level,
    counterpart,
    in_units_of,
    match_layers,
    match_plane,
    scalar_counterpart,
)
from fastenkf.containers.labelled.planes import Dims, PlaneReader
from fastenkf.grid import on_sphere
from fastenkf.observations import FieldObs, PointObs


def align_field(given: FieldObs, ensemble: xr.Dataset, own_dims: Dims, layout: Layout) -> FieldObs:
    """`given` with plain values in the order of `layout`. Points that it lacks are gaps.

    Plain values are taken to have their axes in the order `own_dims` of the observed variable.
    """
    if not isinstance(given.values, xr.DataArray):
        return _align_plain(given, ensemble, own_dims, layout)
    image = given.values.to_dataset(name=IMAGE)
    try:
        plane_dims, points = match_plane(image, ensemble, layout.plane)
        matches = [
            match_layers(image, ensemble, layout, dim, given.level, plane_dims)
            for dim in layout.layer_dims
        ]
        check_sole_level(image, ensemble, layout, given.level)
    except InputError as error:
        raise type(error)(f"the image of {given.variable!r} {error}") from None
    dims = [dim for dim, _ in matches if dim is not None] + list(plane_dims)
    extra = _spare_dims(given, dims, layout)
    targets, shape, level = [index for _, index in matches], layout.layer_shape, None
    if layout.level_dim is not None and np.prod(shape) == ensemble.sizes[layout.level_dim]:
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


def align_pixels(given: FieldObs, ensemble: xr.Dataset, layout: Layout) -> PointObs:
    """The pixels of a labelled image that is on another grid, as stations."""
    assert isinstance(given.values, xr.DataArray)
    array, image = given.values, given.values.to_dataset(name=IMAGE)
    if on_sphere(layout.grid):
        if (names := PlaneReader(image).latlon_names(IMAGE)) is None:
            raise InputError(f"the image of {given.variable!r} needs latitudes and longitudes")
        along = [in_degrees(image.variables[name]) for name in names]
    else:
        pairs = [(counterpart(image, ensemble, dim), dim) for dim in layout.plane.dims]
        along = [xr.Variable([new], in_units_of(image[new], ensemble[old])) for new, old in pairs]
    level: Any = given.level
    if level is None and (dim := layout.level_dim) is not None:
        label = counterpart(image, ensemble, dim) or scalar_counterpart(image, ensemble, dim)
        if label is not None:
            values = in_units_of(image[label], ensemble[dim]).reshape(image[label].shape)
            level = xr.Variable(image[label].dims, values)
        elif ensemble.sizes[dim] > 1:
            raise NoLevelError(f"the image of {given.variable!r} gives no level")
    placing = [*along, level] if isinstance(level, xr.Variable) else along
    _spare_dims(given, [dim for one in placing for dim in one.dims], layout)
    seen = ~np.isnan(array.values)

    def at_pixels(variable: xr.Variable) -> Array:
        return variable.set_dims(dict(array.sizes)).values[seen]

    return PointObs(
        np.column_stack([at_pixels(one) for one in along]),
        array.values[seen],
        at_pixels(_like(given.std, array)),
        variable=given.variable,
        level=at_pixels(level) if isinstance(level, xr.Variable) else level,
    )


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


def _align_plain(given: FieldObs, ensemble: xr.Dataset, own_dims: Dims, layout: Layout) -> FieldObs:
    wanted = layout.dims[1:] if given.level is None else layout.plane.dims
    own = [dim for dim in own_dims if dim in wanted]
    shape = tuple(ensemble.sizes[dim] for dim in own)
    values = as_floats("values", given.values)
    if values.shape != shape:
        return given  # the analysis reports it
    labels = {dim: ensemble.indexes[dim] for dim in own if dim in ensemble.indexes}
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
