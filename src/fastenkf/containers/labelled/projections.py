"""Map projections and rotated poles, from a CF `grid_mapping`. pyproj is loaded on first use."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.units import conversion, degrees_per
from fastenkf.containers.labelled.roles import stored_attrs
from fastenkf.grid import EARTH_RADIUS_KM, Grid

Parameters: TypeAlias = tuple[tuple[str, Any], ...]

_CF_KEYS = ("grid_mapping_name", "crs_wkt", "spatial_ref")
_PROJ_KEYS = ("proj4", "proj4_params", "proj4text", "proj4string", "epsg_code")
# Where a place that the projection cannot show is put: outside every grid, and finite.
_FAR = 1e15


def is_mapping(variable: xr.Variable) -> bool:
    return any(key in variable.attrs for key in _CF_KEYS + _PROJ_KEYS) and variable.ndim < 2


def mapping_of(
    variables: Mapping[Hashable, xr.Variable], name: Hashable, axes: tuple[Hashable, ...]
) -> tuple[str, Parameters] | None:
    """The name and attributes of the mapping that a variable names, else of the only one."""
    text = str(stored_attrs(variables[name]).get("grid_mapping", "")).strip()
    # The long form is "crs_a: x y crs_b: lat lon".
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", text)
    named = next((key for key, its in listed if str(axes[0]) in its.split()), text)
    found = [key for key in ([named] if text else variables) if key in variables]
    found = [key for key in found if is_mapping(variables[key])]
    if len(found) != 1:
        return None
    attrs = variables[found[0]].attrs
    return str(found[0]), tuple((str(key), _hashable(attrs[key])) for key in sorted(attrs))


@dataclass(frozen=True)
class Projection:
    """Between latitudes and longitudes and the two axes of a flat grid."""

    name: str
    parameters: Parameters
    x_first: bool
    units: tuple[str, str]  # of the grid's axes, in their order
    middle_x: float  # tells how a rotated longitude is counted

    def from_degrees(self, latlon: Array) -> Array:
        transformer, scales, is_angular = self._open()
        x, y = np.array(transformer.transform(latlon[:, 1], latlon[:, 0]))
        shown = np.isfinite(x) & np.isfinite(y)
        if is_angular:
            west = self.middle_x * scales[0] - 180.0
            x = (np.where(shown, x, 0.0) - west) % 360.0 + west
        flat = np.where(shown[:, None], np.column_stack([x, y]) / scales, _FAR)
        flat[np.isnan(latlon).any(axis=1)] = np.nan
        return flat if self.x_first else flat[:, ::-1]

    def to_degrees(self, coords: Array) -> Array:
        """NaN off the globe."""
        transformer, scales, _ = self._open()
        x, y = ((coords if self.x_first else coords[:, ::-1]) * scales).T
        latlon = np.column_stack(transformer.transform(x, y, direction="INVERSE")[::-1])
        return np.where(np.isfinite(latlon), latlon, np.nan)

    def agrees(self, other: Projection, their_grid: Grid) -> bool:
        """Whether the same x and y mean the same place in both, however they are described."""
        if self.parameters == other.parameters:
            return True
        theirs = their_grid.coordinates(np.linspace(0, their_grid.size - 1, 16).astype(int))
        latlon = other.to_degrees(theirs)
        latlon = latlon[np.isfinite(latlon).all(axis=1)]
        ours, its = (
            np.column_stack(one._open()[0].transform(*latlon.T[::-1])) for one in (self, other)
        )
        return bool(np.allclose(ours, its, rtol=0, atol=1e-4 if self._open()[2] else 10.0))

    @property
    def units_per_km(self) -> float:
        """Along the equator of a rotated grid, and where a projection is true to scale."""
        transformer, scales, is_angular = self._open()
        if is_angular:
            return float(math.degrees(1 / EARTH_RADIUS_KM) / scales[1])
        return float(1e3 / transformer.target_crs.axis_info[0].unit_conversion_factor / scales[1])

    def _open(self) -> tuple[Any, Array, bool]:
        units = self.units if self.x_first else self.units[::-1]
        return _transformer(self.name, self.parameters, units)


@lru_cache(maxsize=8)
def _transformer(
    name: str, parameters: Parameters, units: tuple[str, str]
) -> tuple[Any, Array, bool]:
    """From (lon, lat) to (x, y); its units per unit of the grid's; and whether x is an angle."""
    import pyproj

    attrs, what = dict(parameters), f"an axis of the grid mapping {name!r}"

    def metres(unit: str) -> float:
        if "perspective_point_height" in attrs and unit.startswith("rad"):
            return float(attrs["perspective_point_height"])  # a satellite's scan angles
        return conversion(unit, "m", what).factor

    try:
        # CF states these in the units of the axes, and pyproj takes metres.
        for key, unit in zip(("false_easting", "false_northing"), units, strict=True):
            if attrs.get(key):
                attrs[key] = float(attrs[key]) * metres(unit)
        if any(key in attrs for key in _CF_KEYS):
            # Without this, pyproj spends half a second searching its database for Greenwich.
            crs = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0, **attrs})
        else:
            crs = pyproj.CRS(next(attrs[key] for key in _PROJ_KEYS if key in attrs))
        crs = crs.sub_crs_list[0] if crs.is_compound else crs
        crs = (crs.source_crs or crs) if crs.is_bound else crs
        transformer = pyproj.Transformer.from_crs(crs.source_crs or crs, crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the grid mapping {name!r} cannot be read: {reason}") from None
    if crs.is_geographic:
        return transformer, np.array([degrees_per(unit) for unit in units]), True
    own = crs.axis_info[0].unit_conversion_factor
    return transformer, np.array([metres(unit) / own if unit else 1.0 for unit in units]), False


def _hashable(value: Any) -> Any:
    values = np.ravel(value).tolist()
    return values[0] if len(values) == 1 else tuple(values)
