"""The inner filter's analysis of maps and residuals, posed as ordinary problems."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid import Grid
from fastenkf.methods.base import KeepForecast, Method, Update, solve
from fastenkf.methods.forecast import DerivedForecast, Forecast, HeldForecast
from fastenkf.methods.morphing.canvas import Picture
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.methods.state import Block, Region, Variable
from fastenkf.observations.operators import Selection

_USELESS_STD = 1e15  # pixels; anything larger acts the same, and its square could overflow


def solve_morphed(
    inner: Method, problem: Problem, residuals: Forecast, maps: Array, data: Sequence[Picture],
    data_map: Array | None, position_std: float,
) -> tuple[Update, Array, Counter[str]]:  # fmt: skip
    """The residuals' update, the analysed maps and the counts of the solves.

    `maps` is `(members, 2, ny, nx)`. Without `data_map`, position is unobserved.
    """
    counts: Counter[str] = Counter()

    def solved(method: Method, forecast: Forecast, sets: list[Observed]) -> Update:
        posed = Problem(forecast, sets, problem.rng, problem.threads)
        update = solve(method, posed.on(forecast, sets)) if sets else KeepForecast()
        counts.update(update.counts)
        return update

    boxed = isinstance(inner, SpectralEnKF) and inner.partial == "subdomain"
    observed = [_observe_residual(picture, residuals, boxed) for picture in data]
    observed = [one for one in observed if len(one.values)]
    maps = maps.copy()

    if isinstance(inner, SpectralEnKF):
        update = solved(inner, residuals, observed)
        # Sines on the interior keep the maps at zero on the edge.
        sines = replace(inner, basis="dst1", partial="exact")
        for axis, values in enumerate(() if data_map is None else data_map):
            interior = maps[:, axis : axis + 1, 1:-1, 1:-1]
            component = HeldForecast([_position(interior, 0)])
            seen = _observe_map(component, values[1:-1, 1:-1], position_std)
            solved(sines, component, [seen]).apply(component.held)
            interior[...] = component.held[0].analysis.reshape(interior.shape)
        return update, maps, counts

    position = _position(maps, len(residuals.variables))

    def read(region: Region) -> Block:
        is_position = region.variable is position.region.variable
        return position.part(region) if is_position else residuals.read(region)

    joint = DerivedForecast([*residuals.variables, position.region.variable], read)
    if data_map is not None:
        observed.append(_observe_map(joint, data_map, position_std))
    update = solved(inner, joint, observed)
    update.restrict([position.region]).apply([position])
    return update, position.analysis.reshape(maps.shape), counts


def _position(maps: Array, number: int) -> Block:
    """Some components of the maps, `(members, components, ny, nx)`, as a variable."""
    members, layers, *shape = maps.shape
    variable = Variable("position", number, members, maps.dtype, Grid(shape), (layers,))
    return Block.of(variable.region(), maps).with_new_analysis()


def _observe_map(forecast: Forecast, values: Array, std: float) -> Observed:
    """The last variable, observed whole."""
    selection = Selection(len(forecast.variables) - 1, slice(0, values.size))
    variance = np.broadcast_to(min(float(std), _USELESS_STD) ** 2, values.size)
    return Observed("the data's map", forecast, selection, values.ravel(), variance)


def _observe_residual(picture: Picture, residuals: Forecast, boxed: bool) -> Observed:
    source, variable = picture.source, residuals.variables[picture.variable]
    start = picture.first_layer * variable.grid.size
    selection = Selection(picture.variable, slice(start, start + picture.values.size))
    values, known = picture.values.ravel(), ~np.isnan(picture.values)
    typical = source.variance[0]
    variance = np.broadcast_to(typical, values.size)
    if picture.variance is not None:
        variance = np.nan_to_num(picture.variance, nan=typical).ravel()
    observed = Observed(
        source.label, residuals, selection, values, variance, None, source.spectrum,
        number=source.number,
    )  # fmt: skip
    if boxed:
        # The map has bent the data's rectangle. The forecast mean fills it out to a true one.
        observed.values = np.where(known.ravel(), values, observed.moments.mean)
        known = _bounding_boxes(known)
    return observed if known.all() else observed.subset(known.ravel())


def _bounding_boxes(known: Array) -> Array:
    """For each layer, the smallest rectangle that holds its true pixels."""

    def span(axis: int, other: int) -> Array:
        used = known.any(axis=other, keepdims=True)
        passed = np.cumsum(used, axis)
        return (passed > 0) & (used | (passed < passed.max(axis, keepdims=True)))

    return span(1, 2) & span(2, 1)
