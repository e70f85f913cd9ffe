"""The network of a problem's observations, under a filter's settings and the sets' own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import coordinate_count
from fastenkf.grid.levels import read_vertical_radius
from fastenkf.localization.network import Network
from fastenkf.localization.settings import Localization, read_radius
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.state import check_same_coordinates
from fastenkf.methods.transform.observation_space import join
from fastenkf.methods.vertical import Frame, vertical_frame


def locate(problem: Problem, localization: Localization) -> tuple[Network, Frame | None] | None:
    """The network, and the frame of its levels if it has any. None for a global analysis."""
    sets, radius = problem.observations, localization.radius
    own = [math.nan if one.radius is None else _own(one, read_radius, one.radius) for one in sets]
    radii = [radius if math.isnan(given) else given for given in own]
    vertical = [
        localization.vertical_radius if one.vertical_radius is None else one.vertical_radius
        for one in sets
    ]
    checked = [_own(one, read_vertical_radius, v)[0] for one, v in zip(sets, vertical, strict=True)]
    is_vertical = min(checked) < math.inf
    if localization.weights is not None:
        places = _columns(problem, localization)
    elif any(one != math.inf for one in radii):
        check_same_coordinates(problem.variables)
        places = join([_coords(*pair) for pair in zip(sets, radii, strict=True)], axis=0)
    elif is_vertical:
        places = np.zeros((sum(len(one.values) for one in sets), 2))
    else:
        return None
    own_radii = None if all(map(math.isnan, own)) else _per_observation(sets, own)
    network = Network(places, radius, localization.taper, own_radii, localization.weights)
    if not is_vertical:
        return network, None
    frame = vertical_frame(problem, localization.vertical_radius)
    levels = join([frame.of_observations(one) for one in sets])
    if np.isnan(levels).all() and frame.scale is None:
        raise InputError(
            "vertical_radius is set, but no observation has a level", argument="vertical_radius"
        )
    vertical = [frame.radius(given) for given in vertical]
    return replace(
        network, levels=levels, vertical_radii=_per_observation(sets, vertical),
        smallest_vertical_radius=min(vertical),
    ), frame  # fmt: skip


def _own(observed: Observed, read: Callable[[Any], Any], given: Any) -> Any:
    """A set's own setting, which it is to blame for."""
    try:
        return read(given)
    except InputError as error:
        refusal = observed.refusal(error.cause)
        refusal.argument = error.argument
        raise refusal from None


def _per_observation(sets: Sequence[Observed], values: Sequence[float]) -> Array:
    return np.repeat(values, [len(one.values) for one in sets])


def _columns(problem: Problem, localization: Localization) -> Array:
    for variable in problem.variables:
        localization.check_weights(variable.grid.size, problem.observations_given)
    for one in problem.observations:
        if one.radius is not None:
            raise one.refusal("it has a radius of its own, but the filter has ready weights")
    return join([one.numbers() for one in problem.observations])


def _coords(observed: Observed, radius: float) -> Array:
    coords = observed.positions()[0]
    if coords is not None:
        return coords
    if radius != math.inf:
        raise observed.refusal(
            "it has no coordinates, which a radius needs; "
            "give it coords=, or use a global filter such as ETKF()"
        )
    return np.zeros((len(observed.values), coordinate_count(observed.variables[0].grid)))
