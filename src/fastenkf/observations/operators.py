"""Observation operators: what each member predicts that the instruments see.

An operator names the `columns` that it reads, as rising indices in each variable's flattened
`(layers, points)`. An engine fetches only those, and `predict` takes them from a sampler.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array

_INDICES_AT_ONCE = 1 << 16  # NumPy widens each to 64 bits
_GATHERED_VALUES = 1 << 20

Columns: TypeAlias = dict[int, slice | Array]
# Some values `(members, n)`, and where the wanted ones are among them.
Sample: TypeAlias = tuple[Array, slice | Array]
Sampler: TypeAlias = Callable[[int, slice | Array], Sample]


def sampler(state: Sequence[Array]) -> Sampler:
    """Reads whole variables `(members, layers, points)`."""
    return lambda variable, index: (state[variable].reshape(len(state[variable]), -1), index)


def merge_columns(each: Iterable[Columns]) -> Columns:
    """All that several operators read."""
    parts: dict[int, list[slice | Array]] = {}
    for columns in each:
        for variable, index in columns.items():
            parts.setdefault(variable, []).append(index)
    return {k: own[0] if len(own) == 1 else _union(own) for k, own in parts.items()}


def _union(rising: Sequence[slice | Array]) -> Array:
    """A stable sort merges such runs, many times faster than `np.unique` finds their values."""
    merged = np.sort(np.concatenate([np.r_[one] for one in rising]), kind="stable")
    return merged[np.diff(merged, prepend=-1) != 0]


@dataclass(frozen=True)
class Selection:
    """Values of one variable, by their rising index in its flattened `(layers, points)`."""

    variable: int
    index: slice | Array

    @property
    def columns(self) -> Columns:
        return {self.variable: self.index}

    def indices(self) -> Array:
        if isinstance(self.index, slice):
            return np.arange(self.index.start, self.index.stop)
        return self.index

    def predict(self, sample: Sampler) -> Array:
        values, at = sample(self.variable, self.index)
        if isinstance(at, slice):
            return values[:, at].astype(np.float64, order="C")
        return values.take(at, axis=1).astype(np.float64, copy=False)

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
        """Each block as (columns in use, matrix on them), so that only those are gathered.

        A block with more entries than columns is not worth a copy, and keeps its width.
        """
        compact: dict[int, tuple[Any, Any]] = {}
        for variable, block in self.blocks.items():
            columns = self.columns[variable]
            if not isinstance(columns, slice) and block.nnz < block.shape[1]:
                entries = block.data, _renumbered(block, columns), block.indptr
                block = sparse.csr_matrix(entries, (block.shape[0], len(columns)))
            compact[variable] = columns, block
        return compact

    @cached_property
    def columns(self) -> Columns:
        return {variable: _columns_in_use(block) for variable, block in self.blocks.items()}

    def predict(self, sample: Sampler) -> Array:
        predicted = None
        for variable, (columns, matrix) in self._compact.items():
            values, at = sample(variable, columns)
            if predicted is None:
                predicted = np.zeros((len(values), matrix.shape[0]))
            step = max(1, _GATHERED_VALUES // max(1, matrix.shape[1]))
            for start in range(0, len(values), step):
                read = values[start : start + step, at].T
                if len(read) < matrix.shape[1]:
                    read, some = np.zeros((matrix.shape[1], read.shape[1]), read.dtype), read
                    read[columns] = some
                predicted[start : start + step] += (matrix @ read).T
        assert predicted is not None
        return predicted

    def subset(self, keep: Array) -> Linear:
        return Linear({variable: block[keep] for variable, block in self.blocks.items()})

    def matrices(self, sizes: Sequence[int]) -> dict[int, Any]:
        return self.blocks


def _is_well_filled(block: Any) -> bool:
    """Whether a table over all its columns costs less than sorting its entries."""
    return bool(block.shape[1] <= 16 * block.nnz)


def _columns_in_use(block: Any) -> slice | Array:
    if not sparse.issparse(block):
        return slice(0, block.shape[1])
    if not _is_well_filled(block):
        return _union([block.indices])
    is_used = np.zeros(block.shape[1], bool)
    for start in range(0, block.nnz, _INDICES_AT_ONCE):
        is_used[block.indices[start : start + _INDICES_AT_ONCE].astype(np.intp)] = True
    return np.flatnonzero(is_used).astype(block.indices.dtype)


def _renumbered(block: Any, columns: Array) -> Array:
    if not _is_well_filled(block):
        return np.searchsorted(columns, block.indices)
    numbers = np.empty(block.shape[1], block.indices.dtype)
    numbers[columns] = np.arange(len(columns))
    found = np.empty_like(block.indices)
    for start in range(0, block.nnz, _INDICES_AT_ONCE):
        some = slice(start, start + _INDICES_AT_ONCE)
        found[some] = numbers.take(block.indices[some])
    return np.asarray(found)


@dataclass(frozen=True)
class Opaque:
    """An operator without a matrix: a function of some columns, or none if the user has run it."""

    function: Callable[[Sampler], Array] | None
    columns: Columns = field(default_factory=dict)
    # Its slope at the forecast's mean, if that is known, for a filter that needs a matrix.
    tangent: Linear | None = None

    def predict(self, sample: Sampler) -> Array | None:
        return None if self.function is None else self.function(sample)

    def subset(self, keep: Array) -> Opaque:
        function = self.function
        if function is None:
            return self
        tangent = self.tangent and self.tangent.subset(keep)
        return Opaque(lambda sample: function(sample)[:, keep], self.columns, tangent)


Operator: TypeAlias = Selection | Linear | Opaque


def linearized(operator: Operator) -> Operator:
    """The operator as it acts on deviations: its tangent, if it has one."""
    return (operator.tangent or operator) if isinstance(operator, Opaque) else operator
