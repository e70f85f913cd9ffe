"""Observation operators: what each member predicts that the instruments see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array

_GATHERED_VALUES = 1 << 20


@dataclass(frozen=True)
class Selection:
    """Values of one variable, by their rising index in its flattened `(layers, points)`."""

    variable: int
    index: slice | Array

    def pick(self, values: Array) -> Array:
        """The selected entries of `(..., layers, points)`; a view where they are contiguous."""
        flat = values.reshape(*values.shape[:-2], -1)
        return flat[..., self.index] if isinstance(self.index, slice) else flat.take(self.index, -1)

    def indices(self) -> Array:
        if isinstance(self.index, slice):
            return np.arange(self.index.start, self.index.stop)
        return self.index

    def predict(self, state: Sequence[Array]) -> Array:
        is_view = isinstance(self.index, slice)
        return self.pick(state[self.variable]).astype(np.float64, order="C", copy=is_view)

    def subset(self, keep: Array) -> Selection:
        return Selection(self.variable, self.indices()[keep])

    def matrices(self, sizes: Sequence[int]) -> dict[int, Any]:
        columns = self.indices()
        entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        return {self.variable: sparse.csr_matrix(entries, (len(columns), sizes[self.variable]))}


@dataclass(frozen=True)
class Linear:
    """For each variable that is read, a dense or CSR matrix on its flattened `(layers, points)`."""

    blocks: dict[int, Any]

    @cached_property
    def _compact(self) -> dict[int, tuple[Any, Any]]:
        """Each block as (columns in use, matrix on them), so that only those are gathered."""
        compact: dict[int, tuple[Any, Any]] = {}
        for variable, block in self.blocks.items():
            if sparse.issparse(block):
                columns, renumbered = np.unique(block.indices, return_inverse=True)
                shape = block.shape[0], len(columns)
                block = sparse.csr_matrix((block.data, renumbered, block.indptr), shape)
                compact[variable] = columns, block
            else:
                compact[variable] = slice(None), block
        return compact

    def predict(self, state: Sequence[Array]) -> Array:
        count = next(iter(self.blocks.values())).shape[0]
        predicted = np.zeros((len(state[0]), count))
        for variable, (columns, block) in self._compact.items():
            flat = state[variable].reshape(len(predicted), -1)
            step = max(1, _GATHERED_VALUES // max(1, block.shape[1]))
            for start in range(0, len(flat), step):
                predicted[start : start + step] += (block @ flat[start : start + step, columns].T).T
        return predicted

    def subset(self, keep: Array) -> Linear:
        return Linear({variable: block[keep] for variable, block in self.blocks.items()})

    def matrices(self, sizes: Sequence[int]) -> dict[int, Any]:
        return self.blocks


@dataclass(frozen=True)
class Opaque:
    """An operator without a matrix: the user's function, or none if the user has run it."""

    function: Callable[[Sequence[Array]], Array] | None

    def predict(self, state: Sequence[Array]) -> Array | None:
        return None if self.function is None else self.function(state)

    def subset(self, keep: Array) -> Opaque:
        function = self.function
        return self if function is None else Opaque(lambda state: function(state)[:, keep])


Operator: TypeAlias = Selection | Linear | Opaque
