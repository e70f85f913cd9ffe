"""Averages of the observations that share a cell of the grid, a layer and a variable.

The mean is weighted by 1/σ². Much of the error of neighbours is shared, so it does not average out:
with a correlation ρ between any two, the mean's variance is (1 − ρ)/Σσ⁻² + ρ(Σσ⁻¹/Σσ⁻²)².
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis.steps import run_prediction
from fastenkf.containers.labelled.container import LabelledContainer
from fastenkf.containers.labelled.coordinates import to_latlon
from fastenkf.containers.labelled.layout import Layout
from fastenkf.engines.memory import MemoryEngine
from fastenkf.grid import on_sphere, unit_vectors
from fastenkf.grid.interpolation import interpolate_grid
from fastenkf.io.observations.cells import numbered
from fastenkf.io.observations.forecast import Forecast
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.observations import PointObs

CORRELATION = 0.5
_PROBE = "the layer's number"


def averaged(
    sets: Sequence[ObservationSet], forecast: Forecast, times: Array | None = None
) -> list[ObservationSet]:
    """Each average takes the place of the first of its values, whichever files they are from.

    With `times`, in seconds, only values nearest to the same one are averaged.
    """
    groups: dict[Any, list[ObservationSet]] = {}
    for one in sets:
        if isinstance(given := one.observations, PointObs):
            kind = one.variable, one.at_surface, given.level_units, given.assimilate
            groups.setdefault((*kind, given.radius, given.vertical_radius), []).append(one)
    done: dict[ObservationSet, ObservationSet] = {}
    for group in groups.values():
        done |= dict(zip(group, _average(group, forecast, times), strict=True))
    return [done.get(one, one) for one in sets]


def _average(
    group: list[ObservationSet], forecast: Forecast, times: Array | None
) -> list[ObservationSet]:
    first, sizes = group[0], [len(one.values) for one in group]
    has_levels = not first.at_surface and first.observations.level is not None

    def joined(arrays: Any) -> Array:
        pairs = zip(arrays, sizes, strict=True)
        return np.concatenate([np.broadcast_to(one, n) for one, n in pairs], dtype=np.float64)

    values, std = (joined(getattr(o.observations, key) for o in group) for key in ("values", "std"))
    levels = joined(one.observations.level if has_levels else 0 for one in group)
    seconds = joined(0 if one.seconds is None else one.seconds for one in group)
    coords = np.concatenate([one.observations.coords for one in group])  # type: ignore[union-attr]
    rows = np.flatnonzero(np.isfinite(values + levels + coords.sum(axis=1)))
    cells, layers = _places(first, forecast, coords[rows], levels[rows] if has_levels else None)
    # What the forecast cannot predict stays apart, so that it is dropped and spoils no average.
    rows, cells, layers = (one[~np.isnan(layers)] for one in (rows, cells, layers))
    if not len(rows):
        return group
    edges = np.empty(0) if times is None else (times[1:] + times[:-1]) / 2
    codes, firsts = numbered([cells, layers, np.searchsorted(edges, seconds[rows])])
    weights = std[rows] ** -2.0
    total, counts = np.bincount(codes, weights), np.bincount(codes)
    is_many, leaders = counts > 1, rows[firsts[counts > 1]]

    def mean(array: Array) -> Array:
        return (np.bincount(codes, weights * array) / total)[is_many]

    if first.period:
        angles = values[rows] * (2 * np.pi / first.period)
        turns = np.arctan2(mean(np.sin(angles)), mean(np.cos(angles))) / (2 * np.pi)
        values[leaders] = turns % 1 * first.period
    else:
        values[leaders] = mean(values[rows])
    if on_sphere(first.layout.grid):
        vectors = np.column_stack([mean(axis) for axis in unit_vectors(coords[rows]).T])
        coords[leaders] = _within(to_latlon(vectors), coords[rows], codes, is_many)
    else:
        coords[leaders] = np.column_stack([mean(axis) for axis in coords[rows].T])
    levels[leaders], seconds[leaders] = mean(levels[rows]), mean(seconds[rows])
    variance = (1 - CORRELATION) / total[is_many] + CORRELATION * mean(std[rows]) ** 2
    best = np.full(len(total), np.inf)
    np.minimum.at(best, codes, std[rows])
    std[leaders] = np.minimum(np.sqrt(variance), best[is_many])

    is_kept, is_leader = np.ones(len(values), bool), np.zeros(len(values), bool)
    is_kept[rows], is_leader[leaders] = False, True
    is_kept[rows[firsts]] = True
    found = []
    for one, stop, size in zip(group, np.cumsum(sizes), sizes, strict=True):
        own = slice(stop - size, stop)
        changed: Any = {"coords": coords[own], "values": values[own], "std": std[own]}
        given = replace(
            one.observations, **changed | ({"level": levels[own]} if has_levels else {})
        )
        new = replace(
            one, observations=given, values=np.where(is_leader[own], values[own], one.values),
            seconds=None if one.seconds is None else seconds[own],
            averaged=int(np.count_nonzero(~is_kept[own])),
        )  # fmt: skip
        found.append(new.take(np.flatnonzero(is_kept[own])))
    return found


def _within(means: Array, coords: Array, codes: Array, is_many: Array) -> Array:
    """The mean of points on a parallel lies poleward of it, where the grid may have ended."""
    lowest, highest = np.full(len(is_many), np.inf), np.full(len(is_many), -np.inf)
    np.minimum.at(lowest, codes, coords[:, 0])
    np.maximum.at(highest, codes, coords[:, 0])
    means[:, 0] = np.clip(means[:, 0], lowest[is_many], highest[is_many])
    return means


def _places(
    one: ObservationSet, forecast: Forecast, coords: Array, levels: Array | None
) -> tuple[Array, Array]:
    """The nearest point and layer of the first member; the layer is NaN where there is none."""
    if not len(coords):
        return np.empty(0), np.empty(0)
    stencil = interpolate_grid(one.layout.grid, coords)
    cells = stencil.indices[np.arange(len(coords)), np.argmax(stencil.weights, axis=1)]
    if one.variable not in forecast.layouts and (levels is None or one.is_of_the_ground):
        return cells, np.where(stencil.inside, 0.0, np.nan)
    given = one.observations
    probe = PointObs(
        coords, np.zeros(len(coords)), 1.0, variable=_PROBE,
        level=given.level if levels is None else levels, level_units=given.level_units,
    )  # fmt: skip
    container = _with_layer_numbers(forecast, one.layout)
    (layers,) = run_prediction(container, [probe], partial(MemoryEngine, out=None))
    return cells, np.rint(layers[0])


def _with_layer_numbers(forecast: Forecast, layout: Layout) -> LabelledContainer:
    """Two copies of the first member's levels, and a variable that holds each layer's number."""
    name = next(name for name, one in forecast.layouts.items() if one is layout)
    terms = {str(term) for recipe in layout.vertical.recipes for term in recipe.terms.values()}
    layouts = {term: forecast.layouts[term] for term in terms if term in forecast.layouts}
    arrays = {term: forecast.first_member(term) for term in layouts}
    is_masked = np.isnan(forecast.first_member(name)).reshape(-1, layout.grid.size)
    arrays[_PROBE] = np.where(is_masked, np.nan, np.arange(len(is_masked), dtype="f4")[:, None])
    layouts[_PROBE] = replace(layout, period=None)
    dataset = forecast.template.drop_vars(forecast.layouts)
    dataset = dataset.isel({layout.member_dim: [0, 0]}, missing_dims="ignore")
    for key, own in layouts.items():
        like = forecast.template.variables[name if key == _PROBE else key]
        values = arrays[key].reshape([like.sizes[dim] for dim in own.dims[1:]])
        dataset[key] = own.dims, np.stack([values, values]), like.attrs
    return LabelledContainer(dataset, None, layouts)
