"""One pass over an ensemble: its spread, its masks, and what it predicts of the observations.

Of a field only the moments come back, since its members' values may be the whole ensemble.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import Moments
from fastenkf.analysis.distributed.blocks import Blocks, Region, compact
from fastenkf.analysis.distributed.graph import Graph, Key
from fastenkf.analysis.distributed.moments import Summary
from fastenkf.engines.memory import field_layers
from fastenkf.methods.problem import Observed
from fastenkf.observations.operators import Linear, Selection


@dataclass
class Findings:
    spread: dict[str, float]
    varies: list[Array]  # per variable, (layers,): whether the members differ anywhere
    masked: dict[int, Array]  # (layers, points), for the observed variables that have a mask
    fields: dict[int, Moments]  # by set
    predicted: dict[int, Array]  # (members, p), for the sets that have a matrix


class _Digest(NamedTuple):
    variances: Array  # summed over each layer
    values: int  # how many are not masked
    masked: Array | None
    picked: list[Moments]


class Survey:
    """Compute `keys`, and give their results to `read`."""

    def __init__(
        self, graph: Graph, blocks: Blocks, summaries: Mapping[Region, Key],
        sets: Sequence[Observed], *, masks: bool,
    ) -> None:  # fmt: skip
        self._blocks, self._sets = blocks, sets
        # For each region: the number of a set, some of its rows, and what the region needs of them.
        self._picks: dict[Region, list[tuple[int, Any, Any]]] = defaultdict(list)
        self._matrices: dict[Region, list[tuple[int, Array, Any]]] = defaultdict(list)
        observed = set()
        for number, one in enumerate(sets):
            if isinstance(one.operator, Selection):
                observed.add(one.operator.variable)
                for region, rows, at in blocks.split(one.operator.variable, one.operator.indices()):
                    self._picks[region].append((number, compact(rows), compact(at)))
            elif isinstance(one.operator, Linear):
                observed.update(one.operator.blocks)
                for region, rows, part in _split_matrices(one.operator, blocks):
                    self._matrices[region].append((number, rows, part))
        self.keys = [
            graph.add(
                _digest, summaries[region], picks=[at for _, _, at in self._picks[region]],
                with_mask=masks and region.variable in observed,
            )
            for region in blocks.regions
        ]  # fmt: skip
        for region, own in self._matrices.items():
            parts = graph.put([part for _, _, part in own])
            for group in range(len(blocks.groups)):
                key = graph.add(_predict, blocks.key(region, group), parts, region=region)
                self.keys.append(key)

    def read(self, results: Sequence[Any]) -> Findings:
        blocks, pending = self._blocks, iter(results)
        found = Findings({}, [], {}, {}, {})
        for number, one in enumerate(self._sets):
            if isinstance(one.operator, Selection):
                found.fields[number] = Moments(np.empty(len(one.values)), np.empty(len(one.values)))
            elif isinstance(one.operator, Linear):
                found.predicted[number] = np.zeros((blocks.members, len(one.values)))
        sums = [np.zeros(math.prod(field_layers(field))) for field in blocks.fields.values()]
        counts = [0] * len(sums)
        for region, digest in zip(blocks.regions, pending, strict=False):
            sums[region.variable][region.layers] += digest.variances
            counts[region.variable] += digest.values
            if digest.masked is not None:
                shape = len(sums[region.variable]), math.prod(region.grid_shape)
                whole = found.masked.setdefault(region.variable, np.zeros(shape, bool))
                whole[np.ix_(region.layers, region.points())] = digest.masked
            for (number, rows, _), picked in zip(self._picks[region], digest.picked, strict=True):
                found.fields[number].mean[rows], found.fields[number].variance[rows] = picked
        for own in self._matrices.values():
            for members, products in zip(blocks.groups, pending, strict=False):
                for (number, rows, _), product in zip(own, products, strict=True):
                    found.predicted[number][members.start : members.stop, rows] += product
        for name, total, count in zip(blocks.fields, sums, counts, strict=True):
            found.spread[name] = math.sqrt(total.sum() / max(1, count))
            found.varies.append(total > 0)
        return found


def _split_matrices(operator: Linear, blocks: Blocks) -> Iterator[tuple[Region, Array, Any]]:
    """Each region's share: the rows that read it, and their (columns in use, matrix on them)."""
    for variable, matrix in operator.blocks.items():
        entries = sparse.coo_matrix(matrix)
        for region, which, at in blocks.split(variable, entries.col):
            rows, row = np.unique(entries.row[which], return_inverse=True)
            columns, column = np.unique(at, return_inverse=True)
            yield region, rows, (columns, sparse.csr_matrix((entries.data[which], (row, column))))


def _digest(summary: Summary, picks: Sequence[Any], with_mask: bool) -> _Digest:
    _, mean, variance, masked = summary
    return _Digest(
        variance.sum(axis=1),
        mean.size if masked is None else int(np.count_nonzero(~masked)),
        masked if with_mask else None,
        [Moments(mean.ravel()[at].copy(), variance.ravel()[at].copy()) for at in picks],
    )


def _predict(block: Array, parts: Sequence[tuple[Array, Any]], region: Region) -> list[Array]:
    values = region.flatten(block).reshape(len(block), -1)
    return [(matrix @ values[:, columns].T).T for columns, matrix in parts]
