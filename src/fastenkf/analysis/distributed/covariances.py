"""The spectral filter's covariances, in one reduction over the groups of members.

Each group transforms its own layers. Lists `[basis][layer]` hold one entry per shifted basis.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis.distributed.blocks import Region
from fastenkf.analysis.distributed.graph import Key
from fastenkf.analysis.distributed.moments import Summary
from fastenkf.analysis.distributed.update import Plan
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.methods.spectral.layers import mode_covariances
from fastenkf.transforms.basis import Basis
from fastenkf.transforms.choice import shifted_bases

Home: TypeAlias = tuple[Region, int]  # a region, and the number of a layer within it


class Coupling:
    """Some observed layers, and the tasks that relate them to the layers that they correct.

    Attributes
    ----------
    deviations
        For each group, the needs that give `[layer][basis]` coefficients of the observed layers.
    covariances
        For each region: its corrected layers, and `[basis]` their d_ab `(layers, observed, modes)`.
    between
        `[basis]` d_ab of the observed layers.
    """

    def __init__(
        self, plan: Plan, method: SpectralEnKF, observed: Sequence[Home], others: Sequence[Home]
    ) -> None:
        graph, blocks, factor = plan.graph, plan.blocks, plan.settings.factor
        groups = range(len(blocks.groups))
        self.deviations = [
            [
                graph.add(
                    _deviations, blocks.key(region, group), plan.summaries[region],
                    region=region, layer=layer, method=method, factor=factor,
                )
                for region, layer in observed
            ]
            for group in groups
        ]  # fmt: skip
        # For each corrected layer, its place among the observed ones if it has one.
        places: dict[Region, dict[int, int | None]] = defaultdict(dict)
        for number, (region, layer) in enumerate([*observed, *others]):
            places[region][layer] = number if number < len(observed) else None

        self.covariances: dict[Region, tuple[list[int], Key]] = {}
        for region, own in places.items():
            parts = [
                graph.add(
                    _products, blocks.key(region, group), plan.summaries[region],
                    self.deviations[group], region=region, places=own, method=method, factor=factor,
                )
                for group in groups
            ]  # fmt: skip
            smoothed = graph.add(
                _smoothed, graph.reduce(_sum, parts),
                region=region, places=own, method=method, members=blocks.members,
            )  # fmt: skip
            self.covariances[region] = list(own), smoothed
        self._holders = [self.covariances[region][1] for region, _ in observed]
        rows = [self.covariances[region][0].index(layer) for region, layer in observed]
        self.between = graph.add(_rows, self._holders, rows=rows)

    def to_keep(self, groups: int) -> list[Key]:
        """The reductions. A block that has all members can make its covariances when it is due."""
        every = [key for _, key in self.covariances.values()]
        return every if groups > 1 else list(dict.fromkeys(self._holders))


def bases_of(method: SpectralEnKF, region: Region) -> tuple[Basis, ...]:
    return shifted_bases(method.basis, region.grid_shape)


def _deviations(
    block: Array, summary: Summary, region: Region, layer: int, method: SpectralEnKF, factor: float
) -> list[Array]:
    at: Any = slice(None), *np.unravel_index(layer, region.shape[: -len(region.grid_shape)])
    values = np.asarray(block[at]).reshape(len(block), -1) - summary.mean[layer]
    if summary.masked is not None:
        np.copyto(values, 0, where=summary.masked[layer])
    if factor != 1:
        values *= factor
    bases = bases_of(method, region)
    coefficients = [*(np.empty_like(values) for _ in bases[1:]), values]
    for basis, out in zip(bases, coefficients, strict=True):
        basis.forward(values, out)
    return coefficients


def _products(
    block: Array, summary: Summary, observed: Sequence[list[Array]],
    region: Region, places: Mapping[int, int | None], method: SpectralEnKF, factor: float,
) -> list[Array]:  # fmt: skip
    """Σⱼ zₐʲ·conj(z_bʲ) over one group."""
    bases = bases_of(method, region)
    sums = [basis.empty_modes(len(places), len(observed)) for basis in bases]
    for row, (layer, place) in enumerate(places.items()):
        if place is None:
            own = _deviations(block, summary, region, layer, method, factor)
        else:
            own = observed[place]
        for k, basis in enumerate(bases):
            found = mode_covariances(basis, [own[k]], [z[k] for z in observed], 1, 1)
            np.multiply(found[0], len(block) - 1, out=sums[k][row])
    return sums


def _sum(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    return [one + other for one, other in zip(first, second, strict=True)]


def _smoothed(
    sums: Sequence[Array], region: Region, places: Mapping[int, int | None],
    method: SpectralEnKF, members: int,
) -> list[Array]:  # fmt: skip
    covariances = [one / (members - 1) for one in sums]
    for basis, own in zip(bases_of(method, region), covariances, strict=True):
        for row, place in zip(own, places.values(), strict=True):
            for column, modes in enumerate(row):
                if method.cross_covariance or column == place:
                    basis.smooth(modes, method.smoothing)
                else:
                    modes[:] = 0
    return covariances


def _rows(holders: Sequence[Sequence[Array]], rows: Sequence[int]) -> list[Array]:
    return [
        np.array([own[row] for own, row in zip(per_basis, rows, strict=True)])
        for per_basis in zip(*holders, strict=True)
    ]
