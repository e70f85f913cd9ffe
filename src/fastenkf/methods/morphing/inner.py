"""The inner filter's analysis of maps and residuals, posed as ordinary problems."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import moments
from fastenkf.grid import Grid
from fastenkf.methods.base import Method
from fastenkf.methods.morphing.canvas import Picture
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.methods.state import Variable
from fastenkf.observations.operators import Selection

_USELESS_STD = 1e15  # pixels; anything larger acts the same, and its square could overflow


class Morphed(NamedTuple):
    """An ensemble in the morphing representation."""

    maps: Array  # (members, 2, ny, nx)
    residuals: list[Array]  # per variable, (members, layers, ny, nx)


def analyze_morphed(
    inner: Method, problem: Problem, forecast: Morphed, data: Sequence[Picture],
    data_map: Array | None, position_std: float,
) -> tuple[Morphed, Counter[str]]:  # fmt: skip
    """The analysis, and the inner filter's counts. Without `data_map`, position is unobserved."""
    counts: Counter[str] = Counter()

    def solve(method: Method, variables: list[Variable], observations: list[Observed]) -> None:
        if observations:
            posed = Problem(variables, observations, problem.rng, problem.threads)
            counts.update(method._update(posed).counts)
        else:
            for variable in variables:
                variable.keep_forecast()

    residuals = [
        _variable(original.name, values, problem.threads)
        for original, values in zip(problem.variables, forecast.residuals, strict=True)
    ]
    boxed = isinstance(inner, SpectralEnKF) and inner.partial == "subdomain"
    observed = [_observe_residual(picture, residuals, boxed) for picture in data]
    observed = [one for one in observed if len(one.values)]
    maps = forecast.maps.copy()

    if isinstance(inner, SpectralEnKF):
        solve(inner, residuals, observed)
        # Sines on the interior keep the maps at zero on the edge.
        sines = replace(inner, basis="dst1", partial="exact")
        for axis, values in enumerate(() if data_map is None else data_map):
            interior = maps[:, axis : axis + 1, 1:-1, 1:-1]
            component = [_variable("position", interior, problem.threads)]
            solve(sines, component, [_observe_map(component, values[1:-1, 1:-1], position_std)])
            interior[...] = component[0].analysis.reshape(interior.shape)
    else:
        variables = [*residuals, _variable("position", maps, problem.threads)]
        if data_map is not None:
            observed.append(_observe_map(variables, data_map, position_std))
        solve(inner, variables, observed)
        maps = variables[-1].analysis.reshape(maps.shape)
    analysed = [v.analysis.reshape(len(maps), -1, *v.grid.shape) for v in residuals]
    return Morphed(maps, analysed), counts


def _variable(name: str, images: Array, threads: int) -> Variable:
    """A variable from `(members, layers, ny, nx)`."""
    members, layers, *shape = images.shape
    forecast = np.ascontiguousarray(images).reshape(members, layers, -1)
    return Variable(
        name, Grid(shape), (layers,), np.arange(float(layers)),
        forecast, np.empty_like(forecast), moments(forecast, threads),
    )  # fmt: skip


def _observe_map(variables: list[Variable], values: Array, std: float) -> Observed:
    """The last variable, observed whole."""
    selection = Selection(len(variables) - 1, slice(0, values.size))
    variance = np.broadcast_to(min(float(std), _USELESS_STD) ** 2, values.size)
    return Observed("the data's map", variables, selection, values.ravel(), variance)


def _observe_residual(picture: Picture, variables: list[Variable], boxed: bool) -> Observed:
    source, variable = picture.source, variables[picture.variable]
    start = picture.first_layer * variable.grid.size
    selection = Selection(picture.variable, slice(start, start + picture.values.size))
    values, known = picture.values.ravel(), ~np.isnan(picture.values)
    typical = source.variance[0]
    variance = np.broadcast_to(typical, values.size)
    if picture.variance is not None:
        variance = np.nan_to_num(picture.variance, nan=typical).ravel()
    if boxed:
        # The map has bent the data's rectangle. The forecast mean fills it out to a true one.
        values = np.where(known.ravel(), values, selection.pick(variable.moments.mean))
        known = _bounding_boxes(known)
    observed = Observed(source.label, variables, selection, values, variance, None, source.spectrum)
    return observed if known.all() else observed.subset(known.ravel())


def _bounding_boxes(known: Array) -> Array:
    """For each layer, the smallest rectangle that holds its true pixels."""

    def span(axis: int, other: int) -> Array:
        used = known.any(axis=other, keepdims=True)
        passed = np.cumsum(used, axis)
        return (passed > 0) & (used | (passed < passed.max(axis, keepdims=True)))

    return span(1, 2) & span(2, 1)
