"""Warps of images, and the algebra of maps, for input that has been checked.

A map I+T is held as its displacement T: float64 `(2, ny, nx)`, in pixels, bilinear in each cell.
"""

from functools import partial

import numpy as np
from scipy import ndimage

from fastenkf._kernels import warps as kernels
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges

LEAST_JACOBIAN = 0.1
_PIXELS_PER_TASK = 1 << 15


def warp(images: Array, displacement: Array, threads: int = 1) -> Array:
    """Finite images `(..., ny, nx)` composed with I+T, by cubic splines."""
    ny, nx = images.shape[-2:]
    if min(ny, nx) == 1:
        return warp(_thicken(images), _thicken(displacement), threads)[..., :ny, :nx]
    stack = np.ascontiguousarray(images).reshape(-1, ny, nx)
    splines = np.empty((len(stack), *kernels.spline_shape(ny, nx)), stack.dtype)
    out = np.empty_like(stack)
    map_ranges(partial(kernels.fit_splines, stack, splines), len(stack), _step(ny * nx), threads)
    map_ranges(partial(kernels.warp, stack, splines, displacement, out), ny, _step(nx), threads)
    return out.reshape(images.shape)


def warp_nearest(images: Array, displacement: Array) -> Array:
    """Images `(..., ny, nx)` composed with I+T, by the nearest pixel: for masks and the like."""
    ny, nx = images.shape[-2:]
    rows = np.clip(np.rint(displacement[0] + np.arange(ny)[:, None]), 0, ny - 1).astype(np.intp)
    columns = np.clip(np.rint(displacement[1] + np.arange(nx)), 0, nx - 1).astype(np.intp)
    return images.reshape(*images.shape[:-2], -1).take(rows * nx + columns, axis=-1)


def compose(outer: Array, inner: Array, threads: int = 1) -> Array:
    """The displacement of (I+outer)∘(I+inner)."""
    _, ny, nx = inner.shape
    if min(ny, nx) == 1:
        return compose(_thicken(outer), _thicken(inner), threads)[:, :ny, :nx]
    out = np.empty_like(inner)
    map_ranges(partial(kernels.compose, outer, inner, out), ny, _step(nx), threads)
    return out


def invert(displacement: Array, threads: int = 1) -> Array:
    """The displacement of (I+T)⁻¹, for a T that is zero on the edge and does not fold."""
    _, ny, nx = displacement.shape
    out = np.zeros_like(displacement)
    reach = displacement[0].min(axis=1), displacement[0].max(axis=1)
    # A task scans every cell that reaches its rows, so it must not be much thinner than the reach.
    step = max(_step(nx), 4 * int((reach[1] - reach[0]).max()))
    map_ranges(partial(kernels.invert, displacement, *reach, out), ny, step, threads)
    return clear_edge(out)


def smooth_inverse(displacement: Array, threads: int = 1) -> Array:
    """`invert`, corrected by a Newton step towards the inverse of the cubic spline through T.

    The exact inverse has a kink at each cell, which would print itself on a pulled-back image.
    """
    inverse = invert(displacement, threads)
    return compose(inverse, -(inverse + warp(displacement, inverse, threads)), threads)


def jacobians(displacement: Array) -> Array:
    """The least Jacobian determinant of I+T in each cell, `(ny − 1, nx − 1)`."""
    _, ny, nx = displacement.shape
    least = np.empty((ny - 1, nx - 1))
    if least.size:
        kernels.jacobians(displacement, least)
    return least


def clear_edge(displacement: Array) -> Array:
    """Set the edge of `(..., ny, nx)` to zero, in place."""
    displacement[..., 0, :] = displacement[..., -1, :] = 0
    displacement[..., 0] = displacement[..., -1] = 0
    return displacement


def unfold(displacement: Array) -> bool:
    """Raise every Jacobian to `LEAST_JACOBIAN`, in place. Returns whether any was below it.

    The map is smoothed around its tight cells, ever more widely, and stays as it is elsewhere.
    """
    radius, repaired = 1, False
    while (tight := ~(jacobians(displacement) >= LEAST_JACOBIAN)).any():
        if not repaired:
            # No pixel can move further than across the domain; larger values could overflow.
            np.clip(displacement, -max(tight.shape), max(tight.shape), out=displacement)
        if radius < max(tight.shape):
            _smooth_around(displacement, tight, radius)
            radius += 1 + radius // 4
        else:
            displacement *= 0.8
        repaired = True
    return repaired


def _smooth_around(displacement: Array, tight: Array, radius: int) -> None:
    """Blend the map into its running mean, fully at the tight cells and not at all far away."""
    margin, width = 4 * radius + 2, 2 * radius + 1
    found = [np.flatnonzero(tight.any(axis=axis)) for axis in (1, 0)]
    rows, columns = (slice(max(at[0] - margin, 0), at[-1] + margin + 1) for at in found)
    window = displacement[:, rows, columns]
    near = ndimage.maximum_filter(np.pad(tight, (0, 1))[rows, columns], 2 * width + 1)
    share = ndimage.uniform_filter(near.astype(np.float32), width)
    # Odd reflection keeps the mean at zero on the edge.
    pad = [min(radius, n - 1) for n in near.shape]
    padded = np.pad(window, [(0, 0), *((p, p) for p in pad)], "reflect", reflect_type="odd")
    mean = ndimage.uniform_filter(padded, [1, *(2 * p + 1 for p in pad)])
    window += share * (mean[:, pad[0] : -pad[0], pad[1] : -pad[1]] - window)
    clear_edge(displacement)


def _thicken(images: Array) -> Array:
    """A lone row or column doubled, since the kernels work on cells."""
    ny, nx = images.shape[-2:]
    return np.broadcast_to(images, (*images.shape[:-2], max(ny, 2), max(nx, 2))).copy()


def _step(pixels_per_item: int) -> int:
    return max(1, _PIXELS_PER_TASK // pixels_per_item)
