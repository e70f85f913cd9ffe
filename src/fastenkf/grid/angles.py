"""Which way the axes of a grid on the globe point."""

from __future__ import annotations

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid import unit_vectors


def angle_from_east(positions: Array, axis: int) -> Array:
    """Of one axis of latitudes and longitudes `(..., 2)`, in radians and anticlockwise."""
    along = np.moveaxis(np.gradient(unit_vectors(positions), axis=axis), -1, 0)
    lat, lon = np.moveaxis(np.radians(positions), -1, 0)
    east = np.cos(lon) * along[1] - np.sin(lon) * along[0]
    outward = np.cos(lon) * along[0] + np.sin(lon) * along[1]
    return np.arctan2(np.cos(lat) * along[2] - np.sin(lat) * outward, east)
