"""The eigenvectors of C = SᵀS, for one problem or a stack of them."""

from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array

# Up to this trace, forming C loses less than 1e-10.
SAFE_TRACE = 1e6


class Factors(NamedTuple):
    """An update: a row `a` of deviations gains `a @ left @ right`."""

    left: Array  # (..., N, rank)
    right: Array  # (..., rank, N)


class Modes(NamedTuple):
    vectors: Array  # V, (..., N, rank)
    eigenvalues: Array  # (..., rank)
    innovations: Array  # VᵀSᵀδ, (..., rank, 1 or N)


def decompose(deviations: Array, innovations: Array) -> Modes:
    """Works on S itself if it has fewer rows than columns, or if C would be too inexact."""
    count, members = deviations.shape[-2:]
    if count >= members:
        transposed = deviations.swapaxes(-1, -2)
        gram = transposed @ deviations
        if gram.trace(axis1=-2, axis2=-1).max() <= SAFE_TRACE:
            eigenvalues, vectors = np.linalg.eigh(gram)
            projected = vectors.swapaxes(-1, -2) @ (transposed @ innovations)
            return Modes(vectors, np.maximum(eigenvalues, 0), projected)
    left, singular, right = singular_values(deviations)
    projected = singular[..., None] * (left.swapaxes(-1, -2) @ innovations)
    return Modes(right.swapaxes(-1, -2), singular**2, projected)


def singular_values(deviations: Array) -> tuple[Array, Array, Array]:
    """U, σ and Vᵀ. Where σ is mere rounding, it and its column of U are zero."""
    left, singular, right = np.linalg.svd(deviations, full_matrices=False)
    # What is left of a zero singular value would act as a sharp observation of nothing.
    kept = singular > 16 * np.finfo(float).eps * singular[..., :1]
    return left * kept[..., None, :], singular * kept, right
