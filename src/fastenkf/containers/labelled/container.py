"""A DataArray or Dataset as named fields, and the way back."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array, as_numbers
from fastenkf._support.errors import InputError
from fastenkf._support.units import known_unit, same_units
from fastenkf.containers import Container, Field
from fastenkf.containers.known_models import conventions_of
from fastenkf.containers.labelled.alignment import align_field, align_stations, as_stations
from fastenkf.containers.labelled.coordinates import level_coordinates
from fastenkf.containers.labelled.layout import Layout, find_layouts, unplaced_names, warn_unplaced
from fastenkf.containers.labelled.masking import land_masks, mask_placeholders, unmasked
from fastenkf.containers.labelled.operators import align_operator
from fastenkf.containers.labelled.planes import PlaneReader
from fastenkf.containers.labelled.roles import units_of
from fastenkf.containers.labelled.terms import TermReader
from fastenkf.grid.levels import Measure, Vertical
from fastenkf.observations import FieldObs, Observations, PointObs

_UNNAMED = "state"
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


class LabelledContainer(Container):
    """The variables that are not state are passed through to the result."""

    def __init__(
        self, ensemble: xr.DataArray | xr.Dataset, grid: Any,
        layouts: Mapping[Any, Layout] | None = None,
    ) -> None:  # fmt: skip
        """With `layouts`, the values may be placeholders, and are not looked at."""
        self.ensemble = ensemble
        dataset = _as_dataset(ensemble)
        self.conventions = conventions_of(dataset)
        if layouts is None:
            dataset = self.conventions.with_coordinates(dataset)
        self.dataset = dataset.assign_coords(level_coordinates(dataset, dataset.coords))
        found = find_layouts(self.dataset, grid) if layouts is None else layouts
        self._keys = {str(key): key for key in found}
        self.layouts = {str(key): layout for key, layout in found.items()}
        self._member_dim = next(iter(found.values())).member_dim
        self.fields = {
            name: _field(values, self.layouts[name])
            for name, values in self.unpack("the ensemble", ensemble).items()
        }
        self.followers = self.conventions.followers(self.fields)
        self._masked: set[str] = set()  # the fields that are masked where they hold no data
        if layouts is None:
            self._inspect()
        else:  # whoever chose them has applied these rules
            self.conventions.kept = ()
            self.followers = []

    def _inspect(self) -> None:
        masks = land_masks(self.dataset, self._member_dim)
        for name, field in self.fields.items():
            layout = self.layouts[name]
            _check_placed(name, field.values, layout)
            like = self.dataset.variables[self._keys[name]].transpose(*layout.dims)
            if (masked := mask_placeholders(name, like, field.values, masks)) is not None:
                field.values = masked
                self._masked.add(name)
        others = unplaced_names(self.dataset, self._keys.values(), self._member_dim)
        variables = self.dataset.variables
        warn_unplaced([key for key in others if _varies(variables[key], self._member_dim)])

    def unpack(self, what: str, other: Any, *, single: bool = False) -> dict[str, Array]:
        if isinstance(self.ensemble, xr.DataArray) and not isinstance(other, xr.Dataset):
            other = dict.fromkeys(self._keys.values(), other)
        if not isinstance(other, Mapping) or not all(key in other for key in self._keys.values()):
            raise InputError(f"{what} must be a Dataset with the variables {list(self._keys)}")
        arrays = {
            name: self._in_order(f"{what}, variable {name!r},", other[key], name, single)
            for name, key in self._keys.items()
        }
        if what == "out":  # a masked target is given the placeholders, and a plain one NaN
            arrays |= {name: np.ma.asarray(arrays[name]) for name in self._masked}
        return arrays

    def restore(self, arrays: dict[str, Array], *, single: bool = False) -> Any:
        member_dim = self._member_dim
        count = len(next(iter(arrays.values())))
        frame: Any = self.ensemble
        if single or count != frame.sizes[member_dim]:
            along = [key for key, v in self.dataset.variables.items() if member_dim in v.dims]
            frame = frame.drop_vars(set(along) - set(self._keys.values()))
            frame = frame.isel({member_dim: 0 if single else np.zeros(count, int)})
        data = {}
        for name, array in arrays.items():
            layout, key = self.layouts[name], self._keys[name]
            own = (frame if isinstance(frame, xr.DataArray) else frame[key]).dims
            dims = layout.dims[single:]
            array = unmasked(array) if name in self._masked else array
            shaped = array.reshape([frame.sizes[dim] for dim in dims])
            data[key] = shaped.transpose([dims.index(dim) for dim in own])
        if isinstance(frame, xr.DataArray):
            return _with_data(frame, *data.values())
        restored = frame.copy()
        restored.update({key: _with_data(frame.variables[key], data[key]) for key in data})
        return restored

    def align(self, observations: Observations) -> Observations:
        if not isinstance(observations, (FieldObs, PointObs)):
            layouts = list(self.layouts.values())
            return align_operator(align_stations(observations, layouts[0]), layouts)
        values, name = observations.values, observations.variable
        if name is None and len(self.layouts) == 1:
            name = next(iter(self.layouts))
        elif name is None and isinstance(values, xr.DataArray) and values.name in self.layouts:
            name = str(values.name)
        if name and (quantity := self.conventions.quantities.get(name)):
            if isinstance(values, xr.DataArray):
                _check_units(name, units_of(values), quantity.units)
            layout = self.layouts.get(quantity.beside) or next(iter(self.layouts.values()))
            if isinstance(observations, FieldObs):
                return as_stations(observations, layout)
            return align_stations(observations, layout)
        if name not in self.layouts:
            return observations  # the analysis reports it
        observations = replace(observations, variable=name)
        layout = self.layouts[name]
        if isinstance(values, xr.DataArray):
            _check_units(name, units_of(values), layout.units)
        self._check_meaning(name, observations.level_units)
        if isinstance(observations, PointObs):
            return align_stations(observations, layout)
        return align_field(observations, layout, name not in self.given_levels)

    def align_levels(self, name: str, values: Any) -> Any:
        """A plain array with the shape of the variable, or of a member, has its dimensions too."""
        layout, stored = self.layouts[name], self.dataset.variables[self._keys[name]]
        if isinstance(values, xr.DataArray):
            if not set(layout.plane.dims) <= set(values.dims) <= set(layout.dims):
                return values.data
            self._check_coordinates("levels", values, layout)
            dims, values = values.dims, values.data
        else:
            dims = stored.dims if values.ndim == stored.ndim else layout.stored_dims
            if values.shape != tuple(stored.sizes[dim] for dim in dims):
                return values
        values = values.transpose([dims.index(dim) for dim in layout.dims if dim in dims])
        members = values.shape[: layout.member_dim in dims]
        return values.reshape(*members, -1, *layout.grid.shape)

    def _check_meaning(self, name: str, level_units: str | None) -> None:
        """At a pressure or a height, WRF's T is more likely a slip for the air's temperature."""
        measure = Measure.known(level_units) if level_units else None
        if measure is None or measure.kind == "index":
            return
        if meaning := self.conventions.quantity_for(name, "", measure.kind):
            warnings.warn(
                f"{name!r} is observed as the model stores it, which is not what an instrument "
                f"reports; for that, give variable={meaning.name!r}",
                stacklevel=2,
            )

    def vertical(self, name: str) -> Vertical:
        if name in self.given_levels or name not in self.layouts:
            return super().vertical(name)
        return self._terms.vertical(self.layouts[name])

    @cached_property
    def _terms(self) -> TermReader:
        return TermReader(PlaneReader(self.dataset, self._member_dim), self.layouts)

    def array_of(self, variable: xr.Variable) -> Array:
        """The values of a variable; a subclass may leave them unread."""
        return variable.values

    def _in_order(self, what: str, given: Any, name: str, single: bool) -> Array:
        """A view as `(members, *layers, *grid)`. A plain array has the ensemble's own axes."""
        layout = self.layouts[name]
        dims = layout.dims[single:]
        if isinstance(given, xr.DataArray):
            array, own = self.array_of(given.variable), given.dims
            extra = [dim for dim in own if dim not in layout.dims]
            if len(extra) == 1 and not single and layout.member_dim not in own:
                own = tuple(layout.member_dim if dim in extra else dim for dim in own)
            self._check_coordinates(what, given, layout)
        else:
            array = as_numbers(what, given)
            own = tuple(dim for dim in self.dataset.variables[self._keys[name]].dims if dim in dims)
        if set(own) != set(dims) or array.ndim != len(dims):
            raise InputError(f"{what} has shape {array.shape} along {own}, but needs {dims}")
        array = array.transpose([own.index(dim) for dim in dims])
        missing_axes = len(layout.grid.shape) - len(layout.plane.dims)
        if missing_axes and layout.grid.shape[-1] == 1:
            return array[..., None]
        return array[..., None, :] if missing_axes else array

    def _check_coordinates(self, what: str, given: xr.DataArray, layout: Layout) -> None:
        for dim in (layout.level_dim, *layout.plane.dims):
            ours, theirs = self.dataset.indexes.get(dim), given.indexes.get(dim)
            if ours is not None and theirs is not None and not ours.equals(theirs):
                raise InputError(f"{what} has another coordinate {dim!r} than the ensemble")


def _field(values: Array, layout: Layout) -> Field:
    labels = layout.units, tuple(map(str, layout.plane.axis_names)), str(layout.level_name or "")
    return Field(values, layout.grid, layout.levels, layout.period, labels)


def _as_dataset(ensemble: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """A Dataset in which integers are floats if there is nothing else to analyse."""
    if isinstance(ensemble, xr.DataArray):
        name: Hashable = ensemble.name
        ensemble = ensemble.to_dataset(name=_UNNAMED if name in (None, *ensemble.coords) else name)
    variables = {name: ensemble.variables[name] for name in ensemble.data_vars}
    if any(variable.dtype.kind == "f" for variable in variables.values()):
        return ensemble
    return ensemble.assign(
        {name: v.astype(np.float64) for name, v in variables.items() if v.dtype.kind in "iub"}
    )


def _with_data(template: Any, data: Array) -> Any:
    """A DataArray or Variable with new values, and its encoding as far as that still holds them."""
    result = template.copy(deep=False, data=data)
    encoding = result.encoding
    stored = np.dtype(encoding.get("dtype", data.dtype))
    if stored.kind in "iu" and not _fits(data, stored, encoding):
        # xarray would wrap around when it writes such values, so let it write floats.
        result.encoding = {key: value for key, value in encoding.items() if key not in _PACKING}
    return result


def _fits(data: Array, stored: np.dtype[Any], encoding: dict[str, Any]) -> bool:
    """Whether the values pack into `stored` without wrapping or turning into a fill value."""
    if not isinstance(data, np.ndarray):
        return False  # lazy values cannot be inspected
    if str(encoding.get("_Unsigned")).lower() == "true":
        stored = np.dtype(f"u{stored.itemsize}")
    packed = np.rint((data - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    marks = [np.ravel(encoding[key]) for key in ("_FillValue", "missing_value") if key in encoding]
    fills = [mark.astype(stored) for mark in marks if mark.dtype.kind in "iu"]
    limits = np.iinfo(stored)
    outside = (packed < limits.min) | (packed > limits.max)
    return not outside.any() and not any(np.isin(packed, fill).any() for fill in fills)


def _varies(variable: xr.Variable, member_dim: Hashable) -> bool:
    return not variable.broadcast_equals(variable.isel({member_dim: 0}))


def _check_placed(name: str, values: Array, layout: Layout) -> None:
    """Points without coordinates must be outside the state. Lazy values are taken on trust."""
    unplaced = layout.plane.unplaced
    if unplaced is None or not isinstance(values, np.ndarray):
        return
    if not np.isnan(values[0][..., unplaced]).all():
        lat, lon = layout.plane.coordinates
        raise InputError(
            f"variable {name!r} has values at points where {lat!r} or {lon!r} is missing"
        )


def _check_units(name: str, given: str, own: str) -> None:
    if given != own and known_unit(given) and known_unit(own) and not same_units(given, own):
        raise InputError(f"the observations of {name!r} are in {given!r}, the ensemble in {own!r}")
