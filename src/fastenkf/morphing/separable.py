"""Blurs and spline evaluation, as banded matrices applied along both axes."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from fastenkf._kernels import registration as kernels
from fastenkf._kernels.registration import Band
from fastenkf._support.arrays import Array

Shape = tuple[int, ...]


def blur(images: Array, shape: Shape, width: float) -> Array:
    """Images `(count, ny, nx)` under a Gaussian `width` pixels wide, sampled on `shape`."""
    out = np.empty((len(images), *shape), images.dtype)
    y = _gaussian(images.shape[1], shape[0], width, images.dtype)
    kernels.separable(y, _gaussian(images.shape[2], shape[1], width, images.dtype), images, out)
    return out


def evaluate(net: Array, shape: Shape) -> Array:
    """The cubic B-splines with the control nets `(count, my, mx)`, on a grid of `shape`.

    The grid spans the net. Where a net's edge is zero, so is its spline's.
    """
    out = np.empty((len(net), *shape), net.dtype)
    (y, _), (x, _) = spline_bands(net, shape)
    kernels.separable(y, x, net, out)
    return out


def spline_bands(net: Array, shape: Shape) -> list[tuple[Band, Band]]:
    """For each axis, the matrix from the net's nodes to the pixels, and its transpose."""
    return [_spline(net.shape[axis + 1], shape[axis], net.dtype) for axis in range(2)]


@lru_cache(maxsize=128)
def _gaussian(old: int, new: int, width: float, dtype: np.dtype[Any]) -> Band:
    centres, radius = np.linspace(0, old - 1, new), round(3 * width)
    taps = min(old, 2 * radius + 1)
    first = np.clip(np.rint(centres).astype(np.int64) - taps // 2, 0, old - taps)
    distances = first[:, None] + np.arange(taps) - centres[:, None]
    weights = np.exp(-0.5 * (distances / width) ** 2) * (np.abs(distances) <= radius + 0.5)
    return Band(first, (weights / weights.sum(axis=1, keepdims=True)).astype(dtype), old)


@lru_cache(maxsize=128)
def _spline(nodes: int, pixels: int, dtype: np.dtype[Any]) -> tuple[Band, Band]:
    at = np.linspace(0, nodes - 1, pixels)[:, None]
    near = np.minimum(at.astype(np.int64), nodes - 2) + np.arange(-1, 3)
    distance = np.abs(at - near)
    weights = ((2 - distance) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    # The ghost node beyond an edge is the negative of its mirror image.
    mirrored = nodes - 1 - np.abs(nodes - 1 - np.abs(near))
    weights[mirrored != near] *= -1
    rows = np.repeat(np.arange(pixels), 4)
    matrix = sparse.csr_matrix((weights.ravel(), (rows, mirrored.ravel())), (pixels, nodes))
    return _band(matrix, dtype), _band(matrix.T.tocsr(), dtype)


def _band(matrix: Any, dtype: np.dtype[Any]) -> Band:
    matrix.sort_indices()
    counts = np.diff(matrix.indptr)
    taps = counts.max()
    first = np.minimum(matrix.indices[matrix.indptr[:-1]], matrix.shape[1] - taps).astype(np.int64)
    rows = np.repeat(np.arange(len(first)), counts)
    weights = np.zeros((len(first), taps), dtype)
    weights[rows, matrix.indices - first[rows]] = matrix.data
    return Band(first, weights, matrix.shape[1])
