"""Gridded observations in NetCDF, on the forecast's grid or on another."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf._support.units import conversion
from fastenkf.containers.labelled.alignment import align_field, align_pixels
from fastenkf.containers.labelled.matching import NoLevelError, OffGridError
from fastenkf.containers.labelled.roles import units_of
from fastenkf.io.markers import without_markers
from fastenkf.io.netcdf import read_coordinates, unpacked
from fastenkf.io.observations.options import (
    ReadingOptions,
    fill_errors,
    no_level,
    setting_for,
    unused_default,
)
from fastenkf.io.observations.plausibility import ForecastRange
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.vocabulary import Vocabulary, is_error_of
from fastenkf.observations import FieldObs, PointObs

# Values, errors, positions and their scratch copies, per pixel.
_BYTES_PER_PIXEL = 64


def read_images(
    stored: xr.Dataset, path: Path, vocabulary: Vocabulary, options: ReadingOptions,
    range_of: Callable[[str], ForecastRange],
) -> list[ObservationSet]:  # fmt: skip
    """A set for each variable of the file that the forecast has too."""
    coordinates = read_coordinates(stored)
    fields = {
        str(name): variable
        for name, variable in stored.variables.items()
        if name not in coordinates and variable.dtype.kind in "fiu"
        if variable.ndim or name in vocabulary.layouts
    }
    errors = [name for name in fields if vocabulary.mapped(name) == "std"]
    sets = []
    for name, variable in _observed(fields, path, vocabulary).items():
        require_memory(f"{name!r} of {path}", _BYTES_PER_PIXEL * fields[name].size)
        image, usual = _labelled(fields[name], coordinates), range_of(variable)
        image.data = without_markers(image.values, options.missing)
        what = f"{path}: {name!r}"
        units = setting_for(options.units, name, variable) or units_of(image)
        convert = usual.conversion_from(units, what, image.values)
        values = convert(image.values.astype(np.float64))
        impossible = usual.impossible(values)
        image = image.copy(data=np.where(impossible, np.nan, values))

        own = None
        if error := next(iter(errors or [one for one in fields if is_error_of(one, name)]), None):
            own = _error_field(fields[error], image, f"{path}: {error!r}", units)
        default = setting_for(options.std, name, variable)
        std = fill_errors(own, default, path, name)
        if own is not None and (lacking := np.count_nonzero(np.isnan(std) & image.notnull())):
            raise InputError(f"{what} has no error at {lacking:,} pixels; set one with --obs-std")
        given = FieldObs(image, std * convert.factor, variable=variable)
        found = _placed(given, path, name, vocabulary, options.level)
        found.unlisted["impossible value"] = count = int(np.count_nonzero(impossible))
        found.unlisted["missing"] -= count
        found.notes += unused_default(own, default, image.values) + convert.notes
        sets.append(found)
    return sets


def _observed(fields: dict[str, xr.Variable], path: Path, vocabulary: Vocabulary) -> dict[str, str]:
    """The forecast variable of each field: by name, else by standard name, else the only one."""
    if by_name := vocabulary.observed(fields):
        return by_name
    meanings = {name: str(field.attrs.get("standard_name", "")) for name, field in fields.items()}
    if by_meaning := vocabulary.observed(set(meanings.values()) - {""}):
        return {name: by_meaning[key] for name, key in meanings.items() if key in by_meaning}
    if len(fields) == len(vocabulary.layouts) == 1:
        return dict(zip(fields, vocabulary.layouts, strict=True))
    raise vocabulary.no_variable(path, fields)


def _labelled(stored: xr.Variable, coordinates: dict[Hashable, xr.Variable]) -> xr.DataArray:
    own = {name: one for name, one in coordinates.items() if set(one.dims) <= set(stored.dims)}
    return xr.DataArray(unpacked(stored), own)


def _error_field(stored: xr.Variable, image: xr.DataArray, what: str, image_units: str) -> Array:
    """The file's errors, with the image's shape and in its units."""
    if not set(stored.dims) <= set(image.dims):
        raise InputError(f"{what} has the dimensions {stored.dims}, the image {image.dims}")
    factor = conversion(units_of(stored), image_units, what).factor
    return unpacked(stored).set_dims(dict(image.sizes)).values * factor


def _placed(
    given: FieldObs, path: Path, name: str, vocabulary: Vocabulary, default_level: float | None
) -> ObservationSet:
    variable = str(given.variable)
    layout = vocabulary.layouts[variable]
    notes = []
    aligned: FieldObs | PointObs
    try:
        try:
            aligned = align_field(given, layout)
        except OffGridError:
            aligned = align_pixels(given, layout)
            notes.append("not on the forecast's grid, so its pixels are taken as stations")
    except NoLevelError:
        if default_level is None:
            raise no_level(path, variable, np.asarray(layout.levels)) from None
        return _placed(replace(given, level=default_level), path, name, vocabulary, None)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    values = np.ravel(aligned.values)
    seen, placed = (np.count_nonzero(~np.isnan(np.asarray(v))) for v in (given.values, values))
    unlisted = {"missing": int(np.size(given.values) - seen), "outside": int(seen - placed)}
    return ObservationSet(path, name, aligned, values, unlisted=unlisted, notes=notes)
