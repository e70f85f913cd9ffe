"""Gridded observations in NetCDF, on the forecast's grid or on another."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf.containers.conventions import LevelGiven
from fastenkf.containers.labelled.alignment import align_field, align_pixels
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.matching import NoLevelError, OffGridError
from fastenkf.containers.labelled.projections import is_mapping
from fastenkf.containers.labelled.roles import role_of, units_along, units_of
from fastenkf.grid.levels import Measure
from fastenkf.io.markers import without_markers
from fastenkf.io.netcdf import read_coordinates, unpacked
from fastenkf.io.observations.flags import flagged_values, linked_error
from fastenkf.io.observations.options import (
    SURFACE,
    ReadingOptions,
    fill_errors,
    no_level,
    read_level,
    setting_for,
    unused_default,
)
from fastenkf.io.observations.plausibility import ForecastRange, RangeOf
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.table import Scene
from fastenkf.io.observations.vocabulary import Target, Vocabulary, is_error_of
from fastenkf.io.times import seconds_after, within
from fastenkf.observations import FieldObs, PointObs

# Values, errors, positions and their scratch copies, per pixel.
_BYTES_PER_PIXEL = 64


class ImageReader:
    """Reads one dataset. `range_of` describes a forecast variable; `date` is the time observed."""

    def __init__(
        self, stored: xr.Dataset, path: Path, vocabulary: Vocabulary, options: ReadingOptions,
        range_of: RangeOf, date: cftime.datetime | None,
    ) -> None:  # fmt: skip
        self.stored, self.path, self.vocabulary, self.options = stored, path, vocabulary, options
        self.range_of, self.date = range_of, date
        self.coordinates = read_coordinates(stored)
        self.coordinates |= {name: one for name, one in stored.variables.items() if is_mapping(one)}
        self.fields = {
            str(name): variable
            for name, variable in stored.variables.items()
            if name not in self.coordinates and variable.dtype.kind in "fiu"
            if variable.ndim or name in vocabulary.layouts
        }

    def read(self) -> list[ObservationSet]:
        """A set for each variable of the file that the forecast has too."""
        return [self._read_set(name, target) for name, target in self._observed().items()]

    def read_scene(self, scene: Scene, target: Target) -> ObservationSet:
        has_surface = target.layout.level_dim and target.layout.level_kinds
        found = self._read_set(scene.name, replace(target, at_surface=bool(has_surface)), True)
        found.unlisted["missing"] -= sum(scene.dropped.values())
        found.unlisted |= scene.dropped
        found.notes += scene.notes
        return found

    def _observed(self) -> dict[str, Target]:
        """What each field observes: by name, by standard name, or the forecast's only variable."""
        vocabulary, fields = self.vocabulary, self.fields
        mapped = [name for name in fields if vocabulary.mapped(name) in vocabulary.observables]
        meanings = {name: str(one.attrs.get("standard_name", "")) for name, one in fields.items()}
        for labels in ({name: name for name in mapped or fields}, meanings):
            found = {name: self._target(name, label) for name, label in labels.items() if label}
            if targets := {name: one for name, one in found.items() if one is not None}:
                return targets
        if len(fields) == len(vocabulary.layouts) == 1:
            return dict(zip(fields, map(vocabulary.stored, vocabulary.layouts), strict=True))
        raise vocabulary.no_variable(self.path, fields)

    def _target(self, name: str, label: str) -> Target | None:
        """A field that the forecast stores is compared as it is, unless it is at true levels."""
        vocabulary, field = self.vocabulary, self.fields[name]
        variable, given = vocabulary.variable(label), self._level_given(field)
        if variable and (given is None or vocabulary.layouts[variable].levels is None):
            return vocabulary.stored(variable)
        units = setting_for(self.options.units, name) or units_of(field)
        found = vocabulary.target(label, units, given)
        if found and found.lacks:
            lacking = ", ".join(found.lacks)
            raise InputError(f"{self.path}: to predict {name!r}, the forecast lacks {lacking}")
        if found and found.quantity and (found.quantity.is_surface or given in (None, SURFACE)):
            return replace(found, at_surface=True)
        return found

    def _level_given(self, field: xr.Variable) -> LevelGiven:
        own = [name for name, one in self.coordinates.items() if {*one.dims} <= {*field.dims}]
        levels = [name for name in (*own, *field.dims) if role_of(self.stored, name) == "level"]
        level, units = read_level(self.options.level)
        if levels:
            units = units_along(self.stored, levels[0])
        elif level in (None, SURFACE):
            return None if level is None else SURFACE
        return measure.kind if (measure := Measure.known(units)) else "index"

    def _read_set(self, name: str, target: Target, is_of_the_sea: bool = False) -> ObservationSet:
        stored, options, what = self.fields[name], self.options, f"{self.path}: {name!r}"
        require_memory(f"{name!r} of {self.path}", _BYTES_PER_PIXEL * stored.size)
        own = {key: one for key, one in self.coordinates.items() if {*one.dims} <= {*stored.dims}}
        image, variable = xr.DataArray(unpacked(stored), own), target.variable
        usual = self.range_of(variable)
        usual = usual.with_units_of_the_sea() if is_of_the_sea else usual
        values = without_markers(image.values, options.missing).astype(np.float64)
        notes: list[str] = []
        counts = {}

        def drop(where: xr.Variable, reason: str) -> None:
            hit = where.set_dims(stored.sizes).values & ~np.isnan(values)
            counts[reason], values[hit] = int(np.count_nonzero(hit)), np.nan

        if (flagged := flagged_values(self.stored, name, options, notes)) is not None:
            drop(flagged, "flagged")
        units = setting_for(options.units, name, variable) or units_of(image)
        convert = usual.conversion_from(units, what, values, stored.attrs)
        values = np.asarray(convert(values))
        drop(xr.Variable(stored.dims, usual.impossible(values)), "impossible value")
        seconds = self._seconds(stored)
        if seconds is not None and options.window is not None:
            drop(seconds.copy(data=~within(seconds.values, options.window)), "other time")

        errors = self._errors(name, usual, convert.factor)
        default = setting_for(options.std, name, variable)
        std = fill_errors(errors, default and default * convert.factor, self.path, name)
        if errors is not None and (lacking := np.count_nonzero(np.isnan(std) & ~np.isnan(values))):
            raise InputError(f"{what} has no error at {lacking:,} pixels; set one with --obs-std")
        image = image.copy(data=values).assign_attrs(units=usual.units)
        given = FieldObs(
            image, std, variable=variable, level=SURFACE if target.at_surface else None
        )
        found = self._placed(given, name, target, seconds)
        found.unlisted["missing"] -= sum(counts.values())
        found.unlisted |= counts
        found.notes += unused_default(errors, default, values) + convert.notes + notes
        return found

    def _errors(self, name: str, usual: ForecastRange, factor: float) -> Array | None:
        """The file's errors, in the image's shape and the forecast's units."""
        mapped = [one for one in self.fields if self.vocabulary.mapped(one) == "std"]
        named = [one for one in self.fields if is_error_of(one, name)]
        found = next(filter(None, [*mapped, linked_error(self.stored, name), *named]), None)
        if found is None:
            return None
        stored, image = self.stored.variables[found], self.fields[name]
        what = f"{self.path}: {found!r}"
        if not set(stored.dims) <= set(image.dims):
            raise InputError(f"{what} has the dimensions {stored.dims}, the image {image.dims}")
        if units_of(stored) not in ("", units_of(image)):
            factor = usual.error_factor(units_of(stored), what)
        return unpacked(stored).set_dims(image.sizes).values.astype(np.float64) * factor

    def _seconds(self, image: xr.Variable) -> xr.Variable | None:
        """From the time observed to the image, or to each of its lines or pixels."""
        clocks = [
            one
            for name, one in self.stored.variables.items()
            if one.dtype.kind in "fiu" and " since " in units_of(one)
            if {*one.dims} <= {*image.dims}
            if one.attrs.get("standard_name") in ("time", None)
            if one.attrs.get("standard_name") or self.vocabulary.role(str(name)) == "time"
        ]
        if not clocks or self.date is None:
            return None
        clock = unpacked(max(clocks, key=lambda one: one.size))
        terms = units_of(clock), str(clock.attrs.get("calendar", "standard")), str(self.path)
        try:
            return xr.Variable(clock.dims, seconds_after(self.date, clock.values, *terms))
        except InputError:
            if self.options.window is not None:
                raise
        return None

    def _placed(
        self, given: FieldObs, name: str, target: Target, seconds: xr.Variable | None
    ) -> ObservationSet:
        layout, notes = target.layout, []
        aligned: FieldObs | PointObs
        try:
            try:
                aligned = (align_pixels if target.quantity else align_field)(given, layout)
            except OffGridError:
                aligned = align_pixels(given, layout)
                notes.append("not on the forecast's grid, so its pixels are taken as stations")
        except NoLevelError:
            level, units = read_level(self.options.level)
            if level is None or given.level is not None:
                raise no_level(self.path, target.variable, np.asarray(layout.levels)) from None
            return self._placed(
                replace(given, level=level, level_units=units), name, target, seconds
            )
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        values = np.ravel(aligned.values)
        seen, placed = (np.count_nonzero(~np.isnan(np.asarray(v))) for v in (given.values, values))
        unlisted = {"missing": int(np.size(given.values) - seen), "outside": int(seen - placed)}
        return ObservationSet(
            self.path, name, aligned, values, layout, (target.quantity or layout).units,
            unlisted=unlisted, notes=notes, quantity=target.quantity,
            seconds=None if seconds is None else _times_of(aligned, given, layout, seconds),
        )  # fmt: skip


def _times_of(
    aligned: FieldObs | PointObs, given: FieldObs, layout: Layout, seconds: xr.Variable
) -> Array:
    """One for all, or one for each of the aligned values."""
    image = given.values
    assert isinstance(image, xr.DataArray)
    if seconds.size == 1:
        return seconds.values.reshape(())
    times = image.copy(data=seconds.set_dims(image.sizes).values)
    if isinstance(aligned, PointObs):
        return times.values[~np.isnan(image.values)]
    return np.ravel(align_field(replace(given, values=times, std=1.0), layout).values)
