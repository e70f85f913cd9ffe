"""What the models share: the checks, the division of the work, and the report of a failure."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array, as_floats, first_index
from fastenkf._support.errors import InputError, check_count
from fastenkf._support.parallel import map_ranges, thread_count
from fastenkf.grid import Grid

# (steps already done, steps to do, first member, end of the members) -> whether they are stable
Stepper = Callable[[int, int, int, int], bool]

# Work is counted in values times steps. A task has to outweigh waking a thread, and has to end
# soon enough for Ctrl-C.
_LEAST_WORK, _MOST_WORK = 1 << 19, 1 << 26
# A task takes short states in multiples of the widest vector, which may hold one in each lane.
_WIDEST_VECTOR, _SHORT_STATE = 16, 1024


class InstabilityError(InputError):
    """A model's time step is past its stability limit for these states, or the run blew up.

    Examples
    --------
    >>> try:
    ...     fe.models.Lorenz96(40, dt=1.0).step(np.arange(40.0), 10)
    ... except fe.models.InstabilityError:
    ...     print("too long a step")
    too long a step
    """


class Model(ABC):
    """A frozen dataclass of settings, which checks them in `__post_init__`."""

    dt: float

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The model's grid, with distances in cells."""

    @property
    @abstractmethod
    def _state_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def _stepper(self, members: Array) -> Stepper:
        """A function that advances `members` in place."""

    def _longest_step(self, states: Array) -> float:
        """The stability limit of `dt` for these finite states, where one is known."""
        return math.inf

    def step(self, states: ArrayLike, steps: int = 1, *, threads: int | None = None) -> Array:
        """Advance one state, or any stack of states, and return a new array.

        Parameters
        ----------
        states
            The last axes hold a state. float32 stays float32; all else becomes float64.
        steps
            The number of time steps.
        threads
            As for `analyze`. Threads share out the states; the bits do not depend on their count.

        Raises
        ------
        InstabilityError
            If the time step is past the stability limit, or the run blows up.
        """
        given, shape = as_floats("states", states), self._state_shape
        steps = check_count("steps", steps, least=0)
        if threads is not None:
            check_count("threads", threads)
        if given.shape[-len(shape) :] != shape:
            raise InputError(f"the shape of states must end in {shape}, but is {given.shape}")
        result = given.copy()
        if given.size and not self._advance(result.reshape(-1, *shape), steps, threads):
            raise self._failure(given, steps)
        return result

    def _advance(self, members: Array, steps: int, threads: int | None) -> bool:
        stepper, count = self._stepper(members), len(members)
        size = members.size // count
        if members.size * steps <= _LEAST_WORK:
            return stepper(0, steps, 0, count)
        together = _WIDEST_VECTOR if size < _SHORT_STATE else 1
        per_task = together * math.ceil(_LEAST_WORK / (together * size * steps))
        at_once = max(_MOST_WORK // (per_task * size), 16)
        tasks = (partial(stepper, t, min(at_once, steps - t)) for t in range(0, steps, at_once))
        return all(all(map_ranges(task, count, per_task, thread_count(threads))) for task in tasks)

    def _failure(self, given: Array, steps: int) -> InputError:
        if not np.isfinite(given).all():
            index = first_index(~np.isfinite(given))
            return InputError(f"states must be finite, but hold {given[index]} at index {index}")
        with np.errstate(over="ignore"):
            limit = self._longest_step(given)
        if self.dt >= limit:
            return InstabilityError(
                f"dt={self.dt:g} is past the stability limit of {type(self).__name__}, "
                f"which is {limit:.4g} for these states"
            )
        return InstabilityError(
            f"{type(self).__name__} blew up within {steps} step{'s' * (steps != 1)} of "
            f"dt={self.dt:g}, from values of up to {np.abs(given).max():.4g}; try a shorter dt"
        )
