"""One run: the truth and the ensemble, cycle by cycle."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis import Result
from fastenkf.analysis.call import analyze
from fastenkf.assimilation import Assimilation
from fastenkf.assimilation.step import split_inflation
from fastenkf.methods.base import Method
from fastenkf.models.base import InstabilityError, Model
from fastenkf.twin import own_states
from fastenkf.twin.scores import Scorer
from fastenkf.twin.setup import Setup

# A forecast this many times larger than the truth and the start has blown up. Waiting for it to
# overflow would hand the filter numbers that it cannot work with.
_RUNAWAY = 1e6


class Streams(NamedTuple):
    """A generator per source of chance, so that all filters meet the same truth and data."""

    start: np.random.Generator
    truth: np.random.Generator
    data: np.random.Generator
    members: np.random.Generator
    analysis: np.random.Generator

    @classmethod
    def of(cls, seed: int) -> "Streams":
        return cls(*map(np.random.default_rng, np.random.SeedSequence(seed).spawn(5)))


def cycle_through(
    setup: Setup,
    start: tuple[Array, Array],
    method: Method | None,
    options: dict[str, Any],
    seed: int,
    tick: Callable[[int], object],
) -> tuple[Array, Array]:
    """The result of `Scorer.finish` for one run. `options` go to `Assimilation`."""
    (truth, ensemble), rngs, threads = start, Streams.of(seed), options["threads"]
    grid = setup.grid or (setup.model.grid if isinstance(setup.model, Model) else None)
    scorer = Scorer(ensemble, setup._scored_points(truth), setup.cycles, setup.burn_in)
    finite = np.isfinite(truth)
    valid = ... if finite.all() else finite
    scale = float(np.abs(ensemble[:, valid]).max())
    method = own_states.at_start(method, setup._first_guess(ensemble), ensemble)
    correct = _analyser(method, grid=grid, rng=rngs.analysis, **options)

    def advance(states: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            later = setup._advance(states, threads)
        if not float(np.abs(later[:, valid]).max()) <= _RUNAWAY * scale:
            raise InstabilityError("the forecast has run away")
        return later

    for cycle in range(1, setup.cycles + 1):
        truth = setup._disturb(setup._advance_truth(truth[None], threads), rngs.truth)[0]
        size = float(np.abs(truth[valid]).max())
        if not np.isfinite(size):
            raise InstabilityError(f"the truth is not finite at cycle {cycle} of seed {seed}")
        scale = max(scale, size)
        try:
            advanced = advance(ensemble)
            forecast = setup._disturb(advanced, rngs.members)
            method = own_states.after_forecast(method, advance, ensemble, advanced, forecast)
        except (InstabilityError, ArithmeticError):
            tick(setup.cycles + 1 - cycle)
            break
        ensemble = forecast
        if method is not None:
            data = setup.network(truth, cycle, rngs.data)
            result = correct(forecast, data, method)
            ensemble, method = result.ensemble, own_states.after_analysis(method, result)
        scorer.add(ensemble, truth)
        tick(1)
    return scorer.finish()


def _analyser(method: Method | None, **options: Any) -> Callable[[Array, Any, Method], Result]:
    """Without anything to tune, plain analyses are quicker. The score `diverged` is the warning."""
    is_tuned = split_inflation(options["inflation"])[1] or getattr(method, "radius", 0) == "auto"
    if method is None or not is_tuned:
        return partial(analyze, **options)
    cycle = Assimilation(method, **options)
    return lambda forecast, data, method: cycle._advance(method, forecast, data)[0]
