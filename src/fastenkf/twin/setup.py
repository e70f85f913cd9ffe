"""What a twin experiment consists of, apart from the filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError, check_count
from fastenkf.grid import Grid
from fastenkf.models.base import Model
from fastenkf.observations import FieldObs


@dataclass(frozen=True, eq=False)
class Network:
    """Direct observations of the state, with independent Gaussian errors.

    Parameters
    ----------
    std
        The error's standard deviation: a number, or an array that broadcasts to a state.
    where
        True where the state is observed, as an array that broadcasts to a state; or a function
        from the cycle, counted from 1, to such an array. By default everywhere.
    noisy
        If False the data equal the truth, though the filter is still told `std`.

    Examples
    --------
    >>> every_other = Network(0.5, where=np.arange(4) % 2 == 0, noisy=False)
    >>> every_other(np.arange(4.0), cycle=1, rng=np.random.default_rng(0)).values
    array([ 0., nan,  2., nan])
    """

    std: ArrayLike
    where: ArrayLike | Callable[[int], ArrayLike] | None = None
    _: KW_ONLY
    noisy: bool = True

    def __call__(self, truth: Array, cycle: int, rng: np.random.Generator) -> FieldObs:
        """The observations of `truth` at this cycle."""
        values = truth
        if self.noisy:
            std = _fitted("std", as_floats("std", self.std), truth)
            values = truth + std * rng.standard_normal(truth.shape)
        if self.where is not None:
            where = self.where(cycle) if callable(self.where) else self.where
            values = np.where(_mask("where", where, truth), values, np.nan)
        return FieldObs(values, self.std)


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, its start, and how it is observed. A cycle is a forecast and then an analysis.

    Parameters
    ----------
    model
        One of `fastenkf.models`, or a function that advances states `(count, *shape)` by one step
        and returns them.
    start
        A function `(rng, members)` that returns the truth `shape` and the ensemble
        `(members, *shape)`. Or one state, to which the truth and each member add N(0, 1) noise.
    network
        A `Network`, or a function `(truth, cycle, rng)` that returns observations for `analyze`.
    cycles
        The number of analyses.
    steps
        Model steps per cycle.
    burn_in
        The number of first cycles that the averaged scores leave out.
    model_noise
        A function `(rng, count)` whose result `(count, *shape)` is added to the truth and the
        members after each cycle's steps.
    grid
        As for `analyze`; by default that of a built-in model.
    regions
        Parts of the state to score apart, such as its variables or the observed area: a mapping of
        name to a boolean array that broadcasts to a state.

    Examples
    --------
    >>> model = fe.models.Lorenz96(40, dt=0.05)
    >>> setup = Setup(model, np.full(40, 8.0), Network(std=1.0), cycles=100, burn_in=50)
    >>> setup.cycles - setup.burn_in
    50
    """

    model: Model | Callable[[Array], ArrayLike]
    start: ArrayLike | Callable[[np.random.Generator, int], tuple[ArrayLike, ArrayLike]]
    network: Callable[[Array, int, np.random.Generator], Any]
    cycles: int
    _: KW_ONLY
    steps: int = 1
    burn_in: int = 0
    model_noise: Callable[[np.random.Generator, int], ArrayLike] | None = None
    grid: Grid | None = None
    regions: Mapping[str, ArrayLike] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) and not callable(self.model):
            raise InputError(f"model must be one of fe.models or a function, not {self.model!r}")
        if not callable(self.network):
            raise InputError(f"network must be a Network or a function, not {self.network!r}")
        if self.model_noise is not None and not callable(self.model_noise):
            raise InputError(
                f"model_noise must be a function of (rng, count), not {self.model_noise!r}"
            )
        if self.regions is not None and not isinstance(self.regions, Mapping):
            raise InputError(f"regions must map names to boolean arrays, not {self.regions!r}")
        check_count("steps", self.steps)
        if check_count("burn_in", self.burn_in, least=0) >= check_count("cycles", self.cycles):
            raise InputError(f"burn_in={self.burn_in} leaves none of the {self.cycles} cycles")

    def _begin(self, rng: np.random.Generator, members: int) -> tuple[Array, Array]:
        if callable(self.start):
            drawn = self.start(rng, members)
            if not isinstance(drawn, (tuple, list)) or len(drawn) != 2:
                raise InputError("start must return the pair (truth, ensemble)")
            truth, ensemble = as_floats("the truth", drawn[0]), as_floats("the ensemble", drawn[1])
        else:
            state = as_floats("start", self.start)
            states = state + rng.standard_normal((1 + members, *state.shape), state.dtype)
            truth, ensemble = states[0], states[1:]
        if ensemble.shape != (members, *truth.shape) or not truth.ndim:
            raise InputError(
                f"start must give a truth with at least one axis and {members} members like it, "
                f"not the shapes {truth.shape} and {ensemble.shape}"
            )
        if not np.isfinite(truth).any() or (np.isfinite(ensemble) != np.isfinite(truth)).any():
            raise InputError("start must be finite, but for points masked in truth and members")
        return truth, ensemble

    def _first_guess(self, ensemble: Array) -> Array:
        return ensemble.mean(axis=0) if callable(self.start) else as_floats("start", self.start)

    def _scored_points(self, truth: Array) -> list[Array]:
        """The flat indices of each region's points, without the masked ones."""
        points = []
        for name, where in (self.regions or {"": True}).items():
            scored = _mask(f"region {name!r}", where, truth) & ~np.isnan(truth)
            if not scored.any():
                raise InputError(f"region {name!r} holds no point of the state")
            points.append(np.flatnonzero(scored))
        return points

    def _advance(self, states: Array, threads: int | None) -> Array:
        """The model's steps of one cycle. `states` stays as it is."""
        if isinstance(self.model, Model):
            return self.model.step(states, self.steps, threads=threads)
        later = states.copy()
        for _ in range(self.steps):
            later = _like(states, "the model", self.model(later))
        # The model may return the same buffer at its next call.
        return later.copy()

    def _advance_truth(self, states: Array, threads: int | None) -> Array:
        return self._advance(states, threads)

    def _disturb(self, states: Array, rng: np.random.Generator) -> Array:
        if self.model_noise is None:
            return states
        return states + _like(states, "model_noise", self.model_noise(rng, len(states)))


def _fitted(name: str, array: Array, truth: Array) -> Array:
    try:
        return np.broadcast_to(array, truth.shape) if array.ndim else array
    except ValueError:
        raise InputError(
            f"{name} has shape {array.shape}, but a state has shape {truth.shape}"
        ) from None


def _mask(name: str, given: ArrayLike, truth: Array) -> Array:
    mask = np.asarray(given)
    if mask.dtype != bool:
        raise InputError(f"{name} must hold True or False per point, not {mask.dtype}")
    return _fitted(name, mask, truth)


def _like(states: Array, source: str, returned: ArrayLike) -> Array:
    array = as_floats(f"the result of {source}", returned, states.dtype)
    if array.shape != states.shape:
        raise InputError(f"{source} must return the shape {states.shape}, not {array.shape}")
    return array
