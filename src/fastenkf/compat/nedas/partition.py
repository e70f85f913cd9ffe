"""The local analysis of one of NEDAS's partitions, from the dictionaries that it packs.

Its localization factor is the product of a horizontal, a vertical and a temporal taper and an
impact on the variable. It divides the errors' standard deviations, so our weight is its square.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func, step_func

from fastenkf._kernels.local import Reach, Tree
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.compat.checks import check_members, read_finite
from fastenkf.localization.neighbours import Sites, count_neighbours, list_neighbours
from fastenkf.methods.letkf import KALMAN
from fastenkf.methods.transform.local import update_sites
from fastenkf.methods.transform.observation_space import ObservationSpace

_PAIRS_AT_ONCE = 1 << 17
_FEWEST_POINTS = 64
_UNLIMITED = 1e100


class Pairs(NamedTuple):
    """Some points, and each observation that reaches one of them horizontally."""

    points: slice
    counts: Array  # (points,)
    observations: Array
    factors: Array


def analyze_partition(
    grid: Any, tapers: dict[str, Any], fields: dict[str, Any], obs: dict[str, Any],
    rotation: Array, threads: int = 1,
) -> None:  # fmt: skip
    """Update `fields["state_prior"]`, which is `(members, fields, points)`, in place."""
    ensemble, space = fields["state_prior"], _observation_space(obs)
    groups = _alike_fields(fields, obs)
    rotates = not np.array_equal(rotation, np.eye(len(rotation)))
    for pairs in _horizontal_pairs(grid, tapers["horizontal"], fields, obs):
        ends = np.cumsum(pairs.counts)
        for group in groups:
            factors = pairs.factors * _other_factors(tapers, fields, obs, group[0], pairs)
            starts, indices = np.append(0, ends), pairs.observations
            if not factors.min() > 0:
                (kept,) = np.nonzero(factors > 0)
                starts, indices, factors = (
                    np.searchsorted(kept, starts),
                    indices[kept],
                    factors[kept],
                )
            if not len(indices):
                continue
            layers = [ensemble[:, field, pairs.points] for field in group]
            reach = Reach.lists(starts, indices, np.square(factors, out=factors), len(space))
            update_sites(KALMAN, space, reach, layers, threads=threads)
            for layer in layers if rotates else ():
                # From the first member, so that equal members stay equal.
                turned = layer[0] + rotation @ (layer - layer[0])
                np.copyto(layer, turned, where=np.diff(starts) > 0)


def _observation_space(obs: dict[str, Any]) -> ObservationSpace:
    predicted = read_finite("the members' predictions", obs["obs_prior"], None, None)
    check_members("the ensemble", len(predicted))
    variances = np.square(obs["err_std"])
    if not variances.min() > 0:
        raise InputError("an observation's err_std is zero or NaN", argument="err_std")
    return ObservationSpace.of(predicted, read_finite("obs", obs["obs"], None), variances)


def _alike_fields(fields: dict[str, Any], obs: dict[str, Any]) -> list[list[int]]:
    """The fields that have the same localization, and so share their solves."""
    groups = defaultdict(list)
    for number, (z, t, variable) in enumerate(
        zip(fields["z"], fields["t"], fields["var_id"], strict=True)
    ):
        level = z.tobytes() if _limits(obs["vroi"], z) else None
        time = t if _limits(obs["troi"], t) else None
        groups[level, time, obs["impact_on_variable"][:, variable].tobytes()].append(number)
    return list(groups.values())


def _limits(radii: Array, coordinates: Any) -> bool:
    return bool(np.isfinite(radii).any() or not np.isfinite(coordinates).all())


def _other_factors(
    tapers: dict[str, Any], fields: dict[str, Any], obs: dict[str, Any], field: int, pairs: Pairs
) -> Array:
    """All but the horizontal factor of each pair."""
    records, z = obs["obs_rec_id"], fields["z"][field, pairs.points]
    each = obs["impact_on_variable"][records, fields["var_id"][field]]
    if tapers["temporal"] is not None:
        each = each * tapers["temporal"](
            np.abs(obs["t"] - fields["t"][field]), obs["troi"][records]
        )
    vertical, radii = tapers["vertical"], obs["vroi"][records]
    if vertical is None:
        return each[pairs.observations]
    if (z == z[0]).all() or not _limits(radii, z):
        return (each * vertical(np.abs(obs["z"] - z[0]), radii))[pairs.observations]
    distances = np.abs(obs["z"][pairs.observations] - np.repeat(z, pairs.counts))
    radii, factors = radii[pairs.observations], np.zeros(len(distances))
    near = np.flatnonzero(distances <= radii) if _is_compact(vertical) else slice(None)
    factors[near] = vertical(distances[near], radii[near]) * each[pairs.observations[near]]
    return factors


def _horizontal_pairs(
    grid: Any, taper: Any, fields: dict[str, Any], obs: dict[str, Any]
) -> Iterator[Pairs]:
    sites, coords = _geometry(grid, fields, obs)
    radii = obs["hroi"][obs["obs_rec_id"]]
    if not radii.min() > 0:
        raise InputError(f"hroi must be positive, not {radii.min()}", argument="hroi")
    searches = []
    for radius in np.unique(radii):
        (own,) = np.nonzero(radii == radius)
        tree = Tree(sites.embed(coords[own]))
        if taper is gaspari_cohn_func:
            reach = sites.search([(tree, min(radius, _UNLIMITED))], "gaspari-cohn")
        else:
            widest = 1.001 * radius * (1 if _is_compact(taper) else math.sqrt(2))
            reach = sites.search([(tree, min(widest, _UNLIMITED))], "box")
        searches.append((own, reach, count_neighbours(reach, sites.numbers)))
    step = max(_FEWEST_POINTS, _PAIRS_AT_ONCE // (1 + sum(one.max() for *_, one in searches)))
    for start in range(0, len(sites.numbers), step):
        points = slice(start, start + step)
        found = [
            _listed(own, reach, sites.numbers[points], all_[points])
            for own, reach, all_ in searches
        ]
        indices, factors = found[0] if len(found) == 1 else map(np.hstack, zip(*found, strict=True))
        listed = factors > 0
        pairs = Pairs(points, listed.sum(axis=1), indices[listed], factors[listed])
        if len(pairs.factors):
            yield pairs if taper is gaspari_cohn_func else _tapered(pairs, grid, taper, fields, obs)


def _listed(own: Array, reach: Reach, sites: Array, counts: Array) -> tuple[Array, Array]:
    _, indices, weights = list_neighbours(reach, sites, max(1, counts.max()))
    return own[indices], weights


def _tapered(
    pairs: Pairs, grid: Any, taper: Any, fields: dict[str, Any], obs: dict[str, Any]
) -> Pairs:
    """NEDAS cuts any taper off where the distance along the axes passes √2 radii."""
    x, y = (np.repeat(fields[axis][pairs.points], pairs.counts) for axis in "xy")
    ends = x, obs["x"][pairs.observations], y, obs["y"][pairs.observations]
    radii = obs["hroi"][obs["obs_rec_id"]][pairs.observations]
    within = grid.distance(*ends, p=1) <= radii * np.sqrt(2)
    return pairs._replace(factors=within * taper(grid.distance(*ends, p=2), radii))


def _geometry(grid: Any, fields: dict[str, Any], obs: dict[str, Any]) -> tuple[Sites, Array]:
    """The partition's points, and the observations' coordinates."""
    is_line = hasattr(grid, "cyclic")
    axes = "x" if is_line else "xy"
    cyclic = ("x" if grid.cyclic else "") if is_line else grid.cyclic_dim or ""
    positions, periods = np.zeros((len(fields["x"]), 3)), [math.inf] * 3
    for number, axis in enumerate(axes):
        positions[:, number] = fields[axis]
        if axis in cyclic:
            periods[number] = float(getattr(grid, f"L{axis}"))
            positions[:, number] %= periods[number]
    coords = np.column_stack(
        [read_finite(f"the observations' {axis}", obs[axis], None) for axis in axes]
    )
    return Sites(positions, np.arange(len(positions)), tuple(periods), False, False), coords


def _is_compact(taper: Any) -> bool:
    return taper is gaspari_cohn_func or taper is step_func
