"""Where the rows of a table lie on a variable's grid and among its levels."""

from __future__ import annotations

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.coordinates import to_latlon
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.planes import Dims
from fastenkf.containers.labelled.roles import role_of
from fastenkf.grid import on_sphere, unit_vectors
from fastenkf.io.observations.columns import Columns
from fastenkf.io.observations.vocabulary import Vocabulary, axis_roles


def read_positions(columns: Columns, layout: Layout, rows: Array) -> Array:
    """Coordinates in the grid's order and units; NaN where they are missing."""
    roles, plane = axis_roles(columns.vocabulary.forecast, layout), layout.plane
    if roles and all(map(columns.find, roles)):
        if on_sphere(layout.grid):
            return np.column_stack([columns.degrees(columns.need(role), rows) for role in roles])
        coords = _along(columns, roles, plane.axis_names, rows)
        for k, name in enumerate(plane.axis_names):
            if name in layout.axes:
                coords[:, k] = layout.axes[name].in_own_turn(coords[:, k])
        return coords
    if not roles:
        raise InputError(f"{columns.table.path} holds stations, but the forecast has no grid")
    if plane.takes_degrees and columns.find("lat") and columns.find("lon"):
        degrees = [columns.degrees(columns.need(role), rows) for role in ("lat", "lon")]
        beyond = (np.abs(degrees[0]) > 90) | (np.abs(degrees[1]) > 360)
        return np.where(beyond[:, None], np.inf, plane.from_degrees(np.column_stack(degrees)))
    forecast = columns.vocabulary.forecast
    axes = tuple(str(role_of(forecast, dim)) for dim in plane.dims if dim in forecast.variables)
    if on_sphere(layout.grid) and sorted(axes) == ["x", "y"] and all(map(columns.find, axes)):
        nodes = [forecast[dim].values.astype(np.float64) for dim in plane.dims]
        return _to_sphere(_along(columns, axes, plane.dims, rows), nodes, layout)
    raise InputError(
        f"{columns.table.path} needs the columns {' and '.join(roles)}, in which the forecast's "
        "grid is given; --obs-map names them"
        + ". Degrees need a grid_mapping in the forecast"
        * bool(columns.having("lat"))
    )


def impossible_positions(coords: Array, layout: Layout) -> Array:
    if on_sphere(layout.grid):
        return (np.abs(coords[:, 0]) > 90) | (np.abs(coords[:, 1]) > 360)
    return np.asarray(np.isinf(coords).any(axis=1))


def near_forecast(vocabulary: Vocabulary, lat: Array, lon: Array) -> tuple[Array, Array]:
    """Which latitudes and which longitudes may lie on the forecast's grids, by a wide margin."""
    grids = {id(one.grid): one.grid for one in vocabulary.layouts.values()}.values()
    if not all(map(on_sphere, grids)):
        return np.ones(lat.shape, bool), np.ones(lon.shape, bool)
    rows, columns = np.concatenate([grid.coordinates() for grid in grids]).T
    rows, columns = np.unique(rows), np.unique(columns % 360)
    margin = 1 + np.diff(rows).max(initial=0)
    gaps = np.diff(columns, append=columns[0] + 360)
    # The widest gap between meridians is outside, unless it is only one more cell.
    widest, reach = np.argmax(gaps), 1 + np.sort(gaps)[:-1].max(initial=0)
    east = (lon - columns[widest]) % 360
    is_outside = (east > reach) & (east < gaps[widest] - reach)
    return (lat >= rows[0] - margin) & (lat <= rows[-1] + margin), ~is_outside


def _along(columns: Columns, roles: tuple[str, ...], names: Dims, rows: Array) -> Array:
    pairs = zip(roles, names, strict=True)
    return np.column_stack([columns.coordinate(columns.need(r), rows, name) for r, name in pairs])


def _to_sphere(flat: Array, nodes: list[Array], layout: Layout) -> Array:
    """Latitudes and longitudes from x and y, on a grid that has both kinds of coordinate."""
    from scipy.interpolate import RegularGridInterpolator  # slow to load, and rarely needed

    vectors = unit_vectors(layout.grid.coordinates()).reshape(*layout.grid.shape, 3)
    interpolate = RegularGridInterpolator(nodes, vectors, bounds_error=False, fill_value=None)
    return to_latlon(interpolate(flat))
