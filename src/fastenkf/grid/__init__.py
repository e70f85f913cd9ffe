"""Where the state's values lie."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_count, check_positive

EARTH_RADIUS_KM = 6371.0
_WIDEST_HALO = 8


class Grid:
    """A regular grid of 1 to 3 dimensions whose first point is at 0.

    `Grid.rectilinear`, `Grid.latlon` and `Grid.points` make the other kinds.

    Parameters
    ----------
    shape
        Points along each axis.
    spacing
        Distance between neighbours, for all axes or for each.
    periodic
        Whether an axis wraps around, for all axes or for each.

    Examples
    --------
    >>> fe.Grid((2, 3), spacing=10.0).coordinates([0, 5])
    array([[ 0.,  0.],
           [10., 20.]])
    >>> fe.Grid.latlon([50, 51], [-1, 0, 1])
    <Grid 2×3 on the sphere>
    """

    shape: tuple[int, ...]
    # A grid has either one coordinate vector per axis, or a position for each point.
    _axes: tuple[Array, ...] | None = None
    _positions: Array | None = None
    # Per coordinate, the length after which the domain repeats; 0 if it does not.
    _periods: tuple[float, ...]
    # Whether coordinates are (latitude, longitude) in degrees, and distances great-circle km.
    _spherical = False

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        lengths: Any = shape if np.iterable(shape) else [shape]
        self.shape = tuple(check_count("each length of the grid's shape", n) for n in lengths)
        if not 1 <= len(self.shape) <= 3:
            raise InputError(f"a grid has 1 to 3 dimensions, but its shape is {self.shape}")
        steps = [check_positive("spacing", h) for h in self._per_axis("spacing", spacing)]
        wraps = self._per_axis("periodic", periodic)
        self._axes = tuple(np.arange(n) * h for n, h in zip(self.shape, steps, strict=True))
        self._periods = tuple(
            n * h if wrap else 0.0 for n, h, wrap in zip(self.shape, steps, wraps, strict=True)
        )

    @classmethod
    def rectilinear(cls, *axes: ArrayLike) -> Grid:
        """A flat grid with the given coordinates along each axis, rising or falling."""
        vectors = tuple(_coordinates("each axis", axis, ndims=(1,)) for axis in axes)
        grid = cls([len(vector) for vector in vectors])
        grid._axes = vectors
        return grid

    @classmethod
    def latlon(cls, lat: ArrayLike, lon: ArrayLike) -> Grid:
        """A grid on the sphere, with distances in great-circle km.

        `lat` and `lon` are degrees: two vectors for the shape `(len(lat), len(lon))`, or two
        arrays of the grid's shape. Longitudes that circle the globe wrap around.
        """
        lat, lon = _coordinates("lat", lat, ndims=(1, 2)), _coordinates("lon", lon, ndims=(1, 2))
        _check_latitudes(lat)
        if max(lat.ndim, lon.ndim) == 2 and lat.shape != lon.shape:
            raise InputError(f"lat has shape {lat.shape}, but lon has shape {lon.shape}")
        if lat.ndim == 2 and (lat == lat[:, :1]).all() and (lon == lon[:1]).all():
            lat, lon = lat[:, 0], lon[0]
        if lat.ndim == 2:
            grid = cls._scattered(lat.shape, np.column_stack([lat.ravel(), lon.ravel()]))
        else:
            lon, wraps = _continuous_longitudes(lon)
            grid = cls.rectilinear(lat, lon)
            grid._periods = (0.0, 360.0 * wraps)
        grid._spherical = True
        return grid

    @classmethod
    def points(cls, coords: ArrayLike, *, latlon: bool = False) -> Grid:
        """An unstructured grid from `(points, 1 to 3)` coordinates, or from (lat, lon) pairs."""
        positions = _coordinates("coords", coords, ndims=(1, 2))
        positions = positions.reshape(len(positions), -1)
        if positions.shape[1] not in ((2,) if latlon else (1, 2, 3)):
            wanted = "(points, 2)" if latlon else "(points, 1 to 3)"
            raise InputError(f"coords must have shape {wanted}, not {positions.shape}")
        if latlon:
            _check_latitudes(positions[:, 0])
        grid = cls._scattered((len(positions),), positions)
        grid._spherical = latlon
        return grid

    @classmethod
    def _scattered(cls, shape: tuple[int, ...], positions: Array) -> Grid:
        grid = cls.__new__(cls)
        grid.shape, grid._positions = shape, positions
        grid._periods = (0.0,) * positions.shape[1]
        return grid

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def coordinates(self, points: ArrayLike | None = None) -> Array:
        """The positions `(count, coordinates)` of all points, or of the given flat indices."""
        flat = np.arange(self.size) if points is None else np.asarray(points)
        if self._positions is not None:
            return self._positions[flat]
        assert self._axes is not None
        along = np.unravel_index(flat, self.shape)
        return np.column_stack([axis[i] for axis, i in zip(self._axes, along, strict=True)])

    def _per_axis(self, name: str, given: Any) -> list[Any]:
        each = list(given) if np.iterable(given) else [given] * len(self.shape)
        if len(each) != len(self.shape):
            raise InputError(f"{name} has {len(each)} entries, but the shape is {self.shape}")
        return each

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return self is other or self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.shape, self._periods, self._spherical))

    def _identity(self) -> tuple[Any, ...]:
        arrays: Any = self._axes or [self._positions]
        return self.shape, self._periods, self._spherical, [array.tobytes() for array in arrays]

    def __repr__(self) -> str:
        return f"<Grid {'×'.join(map(str, self.shape))}{' on the sphere' * self._spherical}>"


# Questions about a grid are functions, because a method would be public and kept for good.


def on_sphere(grid: Grid) -> bool:
    """Whether positions are (latitude, longitude) in degrees, and distances great-circle km."""
    return grid._spherical


def is_mesh(grid: Grid) -> bool:
    """Whether the points come in no order, so that consecutive ones may lie far apart."""
    return grid._positions is not None and len(grid.shape) == 1


def axes_of(grid: Grid) -> tuple[Array, ...] | None:
    """The coordinates along each axis; None if each point has a position of its own."""
    return grid._axes


def periods_of(grid: Grid) -> tuple[float, ...]:
    """Per coordinate, the length after which the domain repeats; 0 if it does not."""
    return grid._periods


def coordinate_count(grid: Grid) -> int:
    """How many numbers make a position."""
    return len(grid._periods)


def unit_vectors(latlon: Array) -> Array:
    """Positions `(..., 2)` in degrees as points `(..., 3)` on the unit sphere."""
    lat, lon = np.radians(latlon[..., 0]), np.radians(latlon[..., 1] % 360.0)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_latlon(vectors: Array) -> Array:
    """The inverse of `unit_vectors`, for vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))


def repeated_columns(grid: Grid) -> int:
    """How many of the last meridians of a global grid repeat its first, as 360° does 0°."""
    if not grid._spherical or len(grid.shape) != 2:
        return 0
    ny, nx = grid.shape
    rows = np.linspace(0, ny - 1, 5).astype(int)[:, None] * nx
    nodes = unit_vectors(grid.coordinates((rows + np.arange(nx)).ravel())).reshape(5, nx, 3)
    step = np.abs(np.diff(nodes, axis=1)).max(initial=0.0)
    for count in range(1, min(nx // 3, _WIDEST_HALO) + 1):
        if np.abs(nodes[:, :count] - nodes[:, -count:]).max() < min(1e-6, 1e-2 * step):
            return count
    return 0


def without_repeats(grid: Grid) -> Grid:
    """The grid with each meridian once."""
    if not (count := repeated_columns(grid)):
        return grid
    if grid._axes is not None:
        return Grid.latlon(grid._axes[0], grid._axes[1][:-count])
    return Grid.latlon(*grid.coordinates().T.reshape(2, *grid.shape)[..., :-count])


def _coordinates(name: str, given: ArrayLike, ndims: tuple[int, ...]) -> Array:
    array = np.atleast_1d(as_floats(name, given, np.float64)).copy()
    if array.ndim not in ndims or array.size == 0:
        wanted = " or ".join(map(str, ndims))
        raise InputError(f"{name} must be a non-empty {wanted}-D array, not of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite at every point of the grid")
    return array


def _continuous_longitudes(lon: Array) -> tuple[Array, bool]:
    """Longitudes without a jump of 360° inside their domain, and whether they circle the globe."""
    ring = np.sort(lon % 360.0)
    gaps = np.diff(ring, append=ring[0] + 360.0)
    if len(lon) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        lon = np.unwrap(lon, period=360.0)
        return lon, bool(np.ptp(lon) < 360.0)
    # A region, which may be stored in two pieces. The widest gap is the rest of the globe.
    turns = np.floor((lon - ring[gaps.argmax()] - gaps.max() / 2) / 360.0)
    return lon - 360.0 * (turns - turns[0]), False


def _check_latitudes(lat: Array) -> None:
    # Coordinates computed in single precision may pass a pole by their rounding.
    if np.abs(lat).max() > 90.0001:
        raise InputError(
            f"latitudes must lie within ±90°, but reach {np.abs(lat).max():g}°; "
            "are latitude and longitude swapped?"
        )
