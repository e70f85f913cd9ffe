"""The checks of what users pass to `fastenkf.morphing`."""

from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_floats, first_index
from fastenkf._support.errors import InputError
from fastenkf.morphing import warps

_EDGE_TOLERANCE = 1e-9


def read_images(name: str, given: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Images `(..., ny, nx)` with NaN in their gaps; `shape` is the expected `(ny, nx)`."""
    images = as_floats(name, given)
    if images.ndim < 2 or images.size == 0:
        raise InputError(f"{name} must have shape (..., ny, nx), not {images.shape}")
    if shape is not None and images.shape[-2:] != shape:
        raise InputError(f"{name} has shape {images.shape}, but the images are {shape}")
    if np.isinf(images).any():
        raise InputError(f"{name} is infinite at index {first_index(np.isinf(images))}")
    return images


def read_pair(names: tuple[str, str], first: Any, second: Any) -> tuple[Array, Array]:
    """Two stacks of images of the same shape."""
    a, b = read_images(names[0], first), read_images(names[1], second)
    if a.shape != b.shape:
        raise InputError(f"{names[0]} has shape {a.shape}, but {names[1]} has shape {b.shape}")
    return a, b


def read_map(name: str, given: Any, shape: tuple[int, ...] | None = None) -> Array:
    displacement = as_floats(name, given, np.float64)
    found = displacement.shape
    if len(found) != 3 or found != (2, *(shape or found[1:])) or 0 in found:
        wanted = (2, *shape) if shape else "(2, ny, nx)"
        raise InputError(f"{name} must have shape {wanted}, not {found}")
    if not np.isfinite(displacement).all():
        raise InputError(f"{name} is not finite at index {first_index(~np.isfinite(displacement))}")
    return displacement


def read_invertible_map(name: str, given: Any, shape: tuple[int, ...] | None = None) -> Array:
    displacement = read_map(name, given, shape)
    edge = max(np.abs(displacement[:, [0, -1]]).max(), np.abs(displacement[..., [0, -1]]).max())
    if edge > _EDGE_TOLERANCE:
        raise InputError(f"{name} must be zero on the edge, but reaches {edge:g} pixels there")
    if edge > 0:
        displacement = warps.clear_edge(displacement.copy())
    folded = ~(warps.jacobians(displacement) > 0)
    if folded.any():
        raise InputError(
            f"{name} folds at cell {first_index(folded)}, so it has no inverse; "
            "morphing.unfold repairs it"
        )
    return displacement
