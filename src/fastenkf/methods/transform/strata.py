"""A stratum is the layers of a tile that lie at one level, and so share their solves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastenkf._kernels.local import Layers
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.localization.neighbours import NO_LEVEL
from fastenkf.methods.state import Block

_POINTS_PER_TILE = 32
_VALUES_PER_TASK = 1 << 20


@dataclass(eq=False)
class Stratum:
    levels: Array  # (1,), or one per point; NaN where no level limits the observations
    varies: bool  # whether they may differ between the grid's points
    layers: list[Array] = field(default_factory=list)  # each (members, points)
    wanted: Array | None = None  # (points,): where any layer is unmasked; None for everywhere

    @property
    def is_unlimited(self) -> bool:
        return not self.varies and bool(np.isnan(self.levels[0]))

    @cached_property
    def by_type(self) -> dict[Any, Layers]:
        types = {layer.dtype for layer in self.layers}
        return {own: Layers(one for one in self.layers if one.dtype == own) for own in types}

    def apply(
        self, matrices: Array, centred: bool, points: Array, slots: Array, shares: Array | None,
        threads: int = 1,
    ) -> None:  # fmt: skip
        """Give each of `points` the weights Σ share·matrices[slot]; a slot of −1 adds nothing."""
        if slots.max(initial=-1) < 0:
            return
        members = matrices.shape[1]
        tiles = 1 + _VALUES_PER_TASK // (_POINTS_PER_TILE * members * (members + len(self.layers)))
        for dtype, layers in self.by_type.items():
            own, at = matrices, slots
            if dtype != matrices.dtype:
                used = np.unique(slots[slots >= 0])  # the others were never written
                own, at = matrices[used].astype(dtype), np.searchsorted(used, slots)
                at[slots < 0] = -1
            task = partial(layers.apply, own, centred, points, at, shares)
            map_ranges(task, len(points), 4 * tiles * _POINTS_PER_TILE, threads)


def stratify(blocks: Sequence[Block], levels: Sequence[Array | None]) -> list[Stratum]:
    """Group the layers of `analysis`. A block's levels are `(layers,)` or `(layers, points)`."""
    strata: dict[tuple[bytes, bool], Stratum] = {}
    for block, own in zip(blocks, levels, strict=True):
        count, varies = block.analysis.shape[1], own is not None and own.ndim == 2
        for rows in [slice(0, count)] if own is None else [slice(k, k + 1) for k in range(count)]:
            level = NO_LEVEL if own is None else np.array(own[rows.start], np.float64, ndmin=1)
            wanted = None if block.masked is None else ~block.masked[rows].min(axis=0)
            new = Stratum(level, varies, wanted=wanted)
            stratum = strata.setdefault((level.tobytes(), varies), new)
            stratum.layers.extend(block.analysis[:, rows].swapaxes(0, 1))
            if stratum.wanted is not None:
                stratum.wanted = None if wanted is None else stratum.wanted | wanted
    return list(strata.values())


def wanted_by(strata: Sequence[Stratum]) -> Array | None:
    """`(strata, points)`; None for everywhere."""
    masks = [one.wanted for one in strata if one.wanted is not None]
    if not masks:
        return None
    return np.array(
        [np.ones_like(masks[0]) if one.wanted is None else one.wanted for one in strata]
    )


def widest_type(strata: Sequence[Stratum]) -> np.dtype[Any]:
    return np.result_type(*{dtype for one in strata for dtype in one.by_type})
