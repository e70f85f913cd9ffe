"""Winds and currents that a model stores along its grid, while instruments give east and north."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from fastenkf.containers.labelled.planes import Plane
from fastenkf.containers.labelled.roles import role_of
from fastenkf.grid import axes_of, on_sphere
from fastenkf.grid.angles import angle_from_east
from fastenkf.io.observations.names import folded
from fastenkf.io.observations.sets import ObservationSet

_NAMES = r"[uv](_?10m?|[aon]|as|bar|vel|wnd|grd)?|10[uv]|vozocrtx|vomecrty"
_ALONG_GRID = r"grid_(east|north)ward|(^|_)[xy]_(wind|velocity)"
_ON_EARTH = "eastward|northward"
_NEGLIGIBLE = 2.0  # degrees
_SAMPLES = 33  # per axis


def notes_on_components(forecast: xr.Dataset, observed: ObservationSet) -> Iterator[str]:
    if observed.quantity is not None:
        return
    name, attrs = observed.variable, forecast.variables[observed.variable].attrs
    title = folded(f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}")
    is_named = re.fullmatch(_NAMES, name.lower())
    if is_named and re.search("normal_velocity|velocity_normal", title):
        yield f"{name!r} is the flow across the edges of the mesh, and is observed as that"
        return
    # cfgrib calls a wind eastward whatever the message says.
    is_stated = re.search(_ALONG_GRID, title) or (is_named and attrs.get("GRIB_uvRelativeToGrid"))
    follows_grid = is_stated or (is_named and not re.search(_ON_EARTH, title))
    if follows_grid and (turn := _turn(forecast, observed.layout.plane)) > _NEGLIGIBLE:
        yield (
            f"{name!r} is observed along the grid, whose axes are turned by up to {turn:.0f} "
            "degrees from east and north; turn eastward and northward values into its axes first"
        )


def _turn(forecast: xr.Dataset, plane: Plane) -> float:
    """The largest angle in degrees between the grid's x axis and the parallels."""
    grid = plane.grid
    if len(grid.shape) != 2 or min(grid.shape) < 2 or not plane.takes_degrees:
        return 0.0
    if on_sphere(grid) and axes_of(grid) is not None:
        return 0.0
    first = plane.dims[0]
    is_x_first = role_of(forecast, first) == "x" or re.fullmatch(r"xi_\w+|n?i|nlon|nx", str(first))
    axis = 0 if is_x_first else 1
    starts = np.meshgrid(*(np.linspace(0, n - 2, _SAMPLES).astype(int) for n in grid.shape))
    points = np.ravel_multi_index(tuple(starts), grid.shape).ravel()
    if plane.unplaced is not None:
        points = points[~plane.unplaced.ravel()[points]]
    steps = grid.coordinates(np.concatenate([points, points + (1 if axis else grid.shape[1])]))
    if plane.projection is not None and not on_sphere(grid):
        steps = plane.projection.to_degrees(steps)
    angles = np.abs(angle_from_east(steps.reshape(2, -1, 2), 0)[0])
    return float(np.degrees(np.nanmax(angles, initial=0.0)))
