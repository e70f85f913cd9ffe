"""WRF's horizontal meshes: how the winds are turned on them, and where WRF-Fire's lies.

The fire mesh divides each cell into r parts per axis. It is stored as if the atmosphere had one
cell more, so its last r rows and columns are unused.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import Grid, on_sphere, to_latlon, unit_vectors
from fastenkf.grid.angles import angle_from_east

CENTRES = ("south_north", "west_east")
ROTATION = ("COSALPHA", "SINALPHA")
_FIRE = tuple(f"{dim}_subgrid" for dim in CENTRES)
_POSITIONS = [f"{name}{at}" for name in ("XLAT", "XLONG") for at in ("", "_U", "_V")]
_LAMBERT, _POLAR, _MERCATOR = 1, 2, 3


class _FireAxis(NamedTuple):
    size: int
    used: int
    ratio: float

    @property
    def centres(self) -> Array:
        """In cells of the atmosphere, from the domain's edge."""
        return (np.arange(self.size) + 0.5) / self.ratio


def rotation(
    dataset: xr.Dataset, grid: Grid, dims: Sequence[str], read: Callable[[str], Array]
) -> Array:
    """At each centre, the angle in radians from east to the grid's x axis, anticlockwise."""
    if all(name in dataset.variables for name in ROTATION):
        cosine, sine = (read(name)[0].astype(float) for name in ROTATION)
        if (np.abs(np.hypot(cosine, sine) - 1) < 0.01).all():  # a run may leave both at zero
            return np.arctan2(sine, cosine)
    attrs = dataset.attrs
    projection = attrs.get("MAP_PROJ")
    if not on_sphere(grid) or projection == _MERCATOR:
        return np.zeros(grid.shape)
    positions = grid.coordinates().reshape(*grid.shape, 2)
    if projection in (_LAMBERT, _POLAR) and {"TRUELAT1", "STAND_LON"} <= attrs.keys():
        first, second = (float(attrs.get(f"TRUELAT{k}", attrs["TRUELAT1"])) for k in (1, 2))
        cone = 1.0 if projection == _POLAR else _cone(first, second)
        west = (float(attrs["STAND_LON"]) - positions[..., 1] + 180) % 360 - 180
        return np.radians(west) * np.copysign(cone, first)
    y, x = (angle_from_east(positions, dims.index(dim)) for dim in CENTRES)
    if np.cos(x).mean() >= 0:
        return x
    if np.sin(y - x).mean() < 0:  # WRF's axes are right-handed, so this one has been reversed
        return x + np.pi
    warnings.warn(
        "west_east runs westwards, and U is taken to blow that way; if both axes were reversed, "
        "keep COSALPHA and SINALPHA or the global attributes with the fields",
        stacklevel=2,
    )
    return x


def _cone(first: float, second: float) -> float:
    """Of a Lambert projection that is true at these latitudes."""
    lat = np.radians(np.abs([first, second]))
    if abs(first - second) <= 0.1 or abs(second) >= 90:
        return float(np.sin(lat[0]))
    return float((np.diff(np.log(np.cos(lat))) / np.diff(np.log(np.tan(np.pi / 4 - lat / 2))))[0])


def padding(dataset: xr.Dataset, name: str) -> Array | None:
    dims = [dim for dim in dataset.variables[name].dims if dim in _FIRE]
    if len(dims) < 2:
        return None
    axes = _fire_axes(dataset)
    rows, columns = (np.arange(axes[dim].size) >= axes[dim].used for dim in dims)
    return rows[:, None] | columns if rows.any() or columns.any() else None


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """With positions for the whole fire mesh: in degrees, or in metres for an idealised run."""
    if not any(set(_FIRE) <= set(one.dims) and one.size for one in dataset.variables.values()):
        return dataset
    axes = _fire_axes(dataset)
    used = tuple(slice(axes[dim].used) for dim in _FIRE)
    centres = _degrees(dataset, ("XLAT", "XLONG"), CENTRES)
    fire = _degrees(dataset, ("FXLAT", "FXLONG"), _FIRE, used)
    dataset = dataset.drop_vars(["FXLAT", "FXLONG"], errors="ignore")
    if centres is None and (fire is None or "XLAT" in dataset.variables):
        return _in_metres(dataset.drop_vars(_POSITIONS, errors="ignore"), axes)
    if fire is None:
        assert centres is not None
        whole = _at(centres, [axes[dim].centres - 0.5 for dim in _FIRE])
    else:
        whole = _at(fire, [np.arange(float(axes[dim].size)) for dim in _FIRE])
        whole[used] = fire
    return dataset.assign_coords(
        FXLAT=(_FIRE, whole[..., 0], {"units": "degree_north"}),
        FXLONG=(_FIRE, whole[..., 1], {"units": "degree_east"}),
    )


def _fire_axes(dataset: xr.Dataset) -> dict[object, _FireAxis]:
    axes: dict[object, _FireAxis] = {}
    for dim, fine in zip(CENTRES, _FIRE, strict=True):
        size, cells = dataset.sizes[fine], dataset.sizes.get(dim)
        faces = dataset.attrs.get(f"{dim.upper().replace('_', '-')}_GRID_DIMENSION")
        if cells is None and faces is not None and size % int(faces) == 0:
            cells = int(faces) - 1
        if cells is None:  # the fire mesh alone: its positions are zero in the padding
            used = size
            if "FXLAT" in dataset.variables:
                lat = dataset.variables["FXLAT"]
                is_set = (lat != 0).any([other for other in lat.dims if other != fine]).values
                used = len(np.trim_zeros(is_set, "b")) or size
            axes[fine] = _FireAxis(size, used, 1.0)
        elif size % (cells + 1) == 0:
            axes[fine] = _FireAxis(size, size // (cells + 1) * cells, size // (cells + 1))
        elif size % cells == 0:
            axes[fine] = _FireAxis(size, size, size // cells)
        else:
            raise InputError(
                f"the fire mesh has {size} points along {fine!r}, which do not divide the "
                f"{cells} cells of {dim!r}; cut both meshes alike"
            )
    return axes


def _degrees(
    dataset: xr.Dataset, names: Sequence[str], dims: Sequence[str], part: tuple[slice, ...] = ()
) -> Array | None:
    """Positions `(ny, nx, 2)`, unless an idealised run has put metres or one number there."""
    if dataset.attrs.get("MAP_PROJ") == 0 or not set(names) <= dataset.variables.keys():
        return None
    planes = []
    for stored in (dataset.variables[name] for name in names):
        first = stored.isel({dim: 0 for dim in stored.dims if dim not in dims})
        planes.append(first.transpose(*dims).values[part].astype(float))
    lat, lon = planes
    return np.stack(planes, axis=-1) if np.ptp(lon) > 0 and np.abs(lat).max() <= 90 else None


def _at(positions: Array, indices: Sequence[Array]) -> Array:
    """Positions at fractional indices along each axis, continued in straight lines."""
    nodes = unit_vectors(positions)
    for axis, index in enumerate(indices):
        left = np.clip(np.floor(index).astype(int), 0, nodes.shape[axis] - 2)
        share = (index - left).reshape(-1, *[1] * (2 - axis))
        nodes = (1 - share) * nodes.take(left, axis) + share * nodes.take(left + 1, axis)
    return to_latlon(nodes)


def _in_metres(dataset: xr.Dataset, axes: dict[object, _FireAxis]) -> xr.Dataset:
    coordinates = {}
    for dim, fine, letter in zip(CENTRES, _FIRE, "YX", strict=True):
        spacing = dataset.attrs.get(f"D{letter}")
        attrs = {"axis": letter} | ({} if spacing is None else {"units": "m"})
        in_cells = {fine: axes[fine].centres}
        for own, offset in ((dim, 0.5), (f"{dim}_stag", 0.0)):
            if own in dataset.dims:
                in_cells[own] = np.arange(dataset.sizes[own]) + offset
        for own, values in in_cells.items():
            coordinates[own] = xr.Variable([own], values * float(spacing or 1), attrs)
    return dataset.assign_coords(coordinates)
