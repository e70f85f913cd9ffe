"""A local filter: each tile is analysed with only the observations that reach it.

The caller compares bounding boxes to see which pieces of the observation space may matter to a
tile. One task for each such pair then takes the observations that do.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis.distributed.blocks import Region
from fastenkf.analysis.distributed.chunking import block_bytes
from fastenkf.analysis.distributed.graph import Key
from fastenkf.analysis.distributed.spaces import Share, Spaces, concatenate, expanded
from fastenkf.analysis.distributed.update import Plan, Step
from fastenkf.grid import EARTH_RADIUS_KM, Grid, on_sphere
from fastenkf.localization.neighbours import Sites
from fastenkf.methods.state import Variable
from fastenkf.methods.transform.local import Block, update_locally
from fastenkf.methods.transform.method import TransformMethod
from fastenkf.methods.transform.observation_space import ObservationSpace

# The boxes must not exclude an observation that the search takes at the very edge.
_MARGIN = 1 + 1e-6


class _Piece(NamedTuple):
    key: Key
    # With a radius the corners (2, 3) of a box; with ready weights, the observations' columns.
    extent: Array
    region: Region | None


def plan_local(plan: Plan, method: TransformMethod) -> None:
    graph, spaces, localization = plan.graph, Spaces(plan, method), method._localization
    ready = localization.weights
    pieces = [
        *_field_pieces(plan, spaces, ready is not None),
        *_other_pieces(plan, spaces, ready is not None),
    ]
    if ready is None:
        boxes = np.array([piece.extent for piece in pieces])
    else:
        piece_of = np.full(ready.shape[1], -1)
        for number, piece in enumerate(pieces):
            piece_of[piece.extent] = number

    tiles: dict[tuple[Key, tuple[range, ...]], list[Region]] = defaultdict(list)
    for region in plan.blocks.regions:
        grid = spaces.grids[_grid_of(plan, region)]
        tiles[grid, region.spans[-len(region.grid_shape) :]].append(region)
    rotation = graph.put(spaces.rotation)
    for (grid, _), regions in tiles.items():
        tile = regions[0]
        if ready is None:
            near = _near(Sites.of(_grid_of(plan, tile), tile.points()), boxes, localization.radius)
        else:
            near = np.setdiff1d(piece_of[ready[tile.points()].indices], [-1])
        parts = [
            piece.key
            if ready is None and piece.region in regions
            else graph.add(_reaching, piece.key, spaces.method, grid, tile=tile)
            for piece in (pieces[number] for number in near)
        ]
        if parts:
            update = partial(_update_tile, tile=tile, threads=plan.settings.threads)
            plan.steps.append(Step(regions, 0, update, [parts, rotation, spaces.method, grid]))


def _grid_of(plan: Plan, region: Region) -> Grid:
    return plan.problem.variables[region.variable].grid


def _field_pieces(plan: Plan, spaces: Spaces, numbered: bool) -> Iterator[_Piece]:
    shares: dict[Region, list[Share]] = defaultdict(list)
    for number in spaces.fields:
        for region, share in spaces.shares(number):
            shares[region].append(share)
    for region, own in shares.items():
        if numbered:
            extent = np.concatenate([expanded(share.numbers) for share in own])
        else:
            extent = _box(Sites.of(_grid_of(plan, region), region.points()))
        yield _Piece(spaces.add_piece(region, own), extent, region)


def _other_pieces(plan: Plan, spaces: Spaces, numbered: bool) -> Iterator[_Piece]:
    """Stations and the like, in pieces of neighbours. Correlated ones stay together."""
    if not spaces.others:
        return
    space = spaces.of_sets(spaces.others)
    assert space.places is not None
    order = np.arange(len(space))
    if not numbered:
        sites = Sites.of(Grid.points(space.places, latlon=on_sphere(plan.problem.grid)), order)
        order = sites.visiting_order(np.ones(len(space), bool))  # type: ignore[assignment]
    count = (
        1 if space.correlations is not None else 1 + 2 * space.deviations.nbytes // block_bytes()
    )
    for rows in np.array_split(order, min(count, len(order))):
        extent = space.places[rows] if numbered else _box(sites.take(rows))
        yield _Piece(plan.graph.put(space.take(rows)), extent, None)


def _box(sites: Sites) -> Array:
    return np.array([sites.positions.min(axis=0), sites.positions.max(axis=0)])


def _near(sites: Sites, boxes: Array, radius: float) -> Array:
    """The numbers of the boxes that come within `radius` of the sites' box."""
    own, periods = _box(sites), np.array(sites.periods)
    apart = np.abs(boxes.mean(axis=1) - own.mean(axis=0)) % periods
    halves = (np.ptp(boxes, axis=1) + np.ptp(own, axis=0)) / 2
    gaps = np.maximum(np.minimum(apart, periods - apart) - halves * _MARGIN, 0)
    # On the sphere a gap is at most the chord, which is shorter than the arc.
    reach = radius / EARTH_RADIUS_KM if sites.spherical else radius
    return np.flatnonzero(np.linalg.norm(gaps, axis=1) <= reach * _MARGIN)


def _reaching(
    piece: ObservationSpace, method: TransformMethod, grid: Grid, tile: Region
) -> ObservationSpace:
    assert piece.places is not None
    near = method._localization.reaches_any(Sites.of(grid, tile.points()), piece.places)
    return piece.take(np.flatnonzero(near)).compact()


def _update_tile(
    variables: Sequence[Variable], parts: Sequence[ObservationSpace], rotation: Array | None,
    method: TransformMethod, grid: Grid, tile: Region, threads: int,
) -> Counter[str]:  # fmt: skip
    blocks = [Block(one.analysis, one.levels, one.masked) for one in variables]
    space, sites = concatenate(parts, rotation), Sites.of(grid, tile.points())
    return update_locally(method._scheme, space, method._localization, blocks, sites, threads)
