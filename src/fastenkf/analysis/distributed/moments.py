"""Moments over the members, merged from those of their groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array, first_index
from fastenkf._support.errors import InputError
from fastenkf._support.statistics import moments
from fastenkf.analysis.distributed.blocks import Blocks, Region
from fastenkf.analysis.distributed.graph import Graph, Key


class Summary(NamedTuple):
    """Some members in one region. The arrays are `(layers, points)`, and zero where masked."""

    members: range
    mean: Array
    variance: Array
    masked: Array | None


def add_summaries(graph: Graph, blocks: Blocks) -> dict[Region, Key]:
    """For each region, the task that checks and summarises all members."""
    return {
        region: graph.reduce(
            merge_summaries,
            [
                graph.add(summarise, blocks.key(region, number), region=region, members=members)
                for number, members in enumerate(blocks.groups)
            ],
            region=region,
        )
        for region in blocks.regions
    }


def summarise(block: Array, region: Region, members: range) -> Summary:
    values = region.flatten(block)
    mean, variance = moments(values)
    if np.isfinite(variance.max()):
        return Summary(members, mean, variance, None)
    masked = np.logical_and.reduce(np.isnan(values))
    wrong = ~np.isfinite(variance) & ~masked
    if wrong.any():
        at = np.moveaxis(values, 0, -1)[first_index(wrong)]
        if np.isfinite(at).all():
            raise _too_large(region, wrong)
        number = int(np.argmin(np.isfinite(at)))
        raise _not_finite(region, wrong, at[number], members[number])
    mean[masked] = variance[masked] = 0.0
    return Summary(members, mean, variance, masked)


def merge_summaries(first: Summary, second: Summary, region: Region) -> Summary:
    """The pairwise update of Chan, Golub and LeVeque (1979)."""
    for one, other in ((first, second), (second, first)):
        if one.masked is not None:
            alone = one.masked if other.masked is None else one.masked & ~other.masked
            if alone.any():
                raise _not_finite(region, alone, np.nan, one.members.start)
    m, n = len(first.members), len(second.members)
    with np.errstate(over="ignore"):
        step = second.mean - first.mean
        variance = step * step
        variance *= m * n / (m + n)
        variance += (m - 1) * first.variance
        variance += (n - 1) * second.variance
    if not np.isfinite(variance.max()):
        raise _too_large(region, ~np.isfinite(variance))
    variance /= m + n - 1
    step *= n / (m + n)
    step += first.mean
    return Summary(range(first.members.start, second.members.stop), step, variance, first.masked)


def _place(region: Region, where: Array) -> tuple[int, ...]:
    inside = first_index(where.reshape(region.shape))
    return tuple(span[k] for span, k in zip(region.spans, inside, strict=True))


def _too_large(region: Region, where: Array) -> InputError:
    place = _place(region, where)
    return InputError(f"variable {region.name!r} is too large to analyse at index {place}")


def _not_finite(region: Region, where: Array, value: float, member: int) -> InputError:
    return InputError(
        f"variable {region.name!r} is {value} in member {member} at index {_place(region, where)}; "
        "a point must be finite in every member, or NaN in every member"
    )
