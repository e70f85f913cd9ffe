"""Interpolation weights for a set of positions."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array

# A weight below this is rounding: the position lies on another node.
_NEGLIGIBLE = 1e-9
# How far single precision moves a position, in radii of the sphere.
ROUNDING_ON_SPHERE = 5e-7


class Stencil(NamedTuple):
    indices: Array  # (p, nodes): flat indices
    weights: Array  # (p, nodes): each row sums to 1
    inside: Array  # (p,)

    @classmethod
    def on_nodes(cls, indices: Array, inside: Array | bool = True) -> Stencil:
        count = len(indices)
        return cls(indices[:, None], np.ones((count, 1)), np.broadcast_to(inside, count))

    def times(self, inner: Stencil, inner_size: int) -> Stencil:
        """The tensor product with a stencil on the next, faster, axis."""
        pairs = list(product(range(self.indices.shape[1]), range(inner.indices.shape[1])))
        indices = np.empty((len(self.inside), len(pairs)), np.int64)
        weights, outer = np.empty(indices.shape), self.indices * inner_size
        # Column by column, since NumPy is slow along an axis of two.
        for k, (i, j) in enumerate(pairs):
            np.add(outer[:, i], inner.indices[:, j], out=indices[:, k])
            np.multiply(self.weights[:, i], inner.weights[:, j], out=weights[:, k])
        return Stencil(indices, weights, self.inside & inner.inside)

    def avoiding(self, masked: Array) -> Stencil:
        """The weights moved to the nodes that are not masked; all zero if none is left."""
        weights = np.where(masked.ravel()[self.indices], 0.0, self.weights)
        total = weights.sum(axis=1, keepdims=True)
        return self._replace(weights=weights / np.where(total > _NEGLIGIBLE, total, np.inf))

    def matrix(self, size: int) -> Any:
        """The CSR matrix `(p, size)`."""
        count, nodes = self.indices.shape
        entries = self.weights.ravel(), self.indices.ravel(), np.arange(count + 1) * nodes
        matrix = sparse.csr_matrix(entries, (count, size), copy=True)
        matrix.eliminate_zeros()
        return matrix
