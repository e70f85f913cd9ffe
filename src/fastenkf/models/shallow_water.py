"""The shallow water equations in a closed basin."""

import math
from dataclasses import dataclass

import numpy as np

from fastenkf._kernels import steppers
from fastenkf._support.arrays import Array, first_index
from fastenkf._support.errors import InputError, check_count, check_positive
from fastenkf.grid import Grid
from fastenkf.models.base import InstabilityError, Model, Stepper

# Beyond this Courant number the scheme amplifies a checkerboard.
_COURANT_LIMIT = math.sqrt(0.5)


@dataclass(frozen=True)
class ShallowWater(Model):
    """Shallow water between reflecting walls, by two-step Lax–Wendroff (Kasanický et al. 2015).

    States have the shape `(..., 3, ny, nx)`: the depth h in m, and the momenta hu along the last
    axis and hv along the one before, in m²/s. There is no rotation and no viscosity.

    The Courant number (|velocity| + √(gh))·dt/dx must stay below 1/√2. The half step leaves out
    the flux along each face, so that oblique waves grow slowly, at a rate in proportion to `dt`:
    keep well below the limit in long runs.

    Parameters
    ----------
    shape
        `(ny, nx)`, in cells.
    dx
        The side of a cell, in m.
    dt
        The time step, in s.
    gravity
        In m/s².

    Examples
    --------
    >>> state = np.zeros((3, 16, 16))
    >>> state[0] = 1000 + fe.random_field((16, 16), rng=0)
    >>> later = fe.models.ShallowWater((16, 16)).step(state, steps=100)
    >>> bool(np.isclose(later[0].sum(), state[0].sum()))
    True
    """

    shape: tuple[int, int]
    dx: float = 150e3
    dt: float = 1.0
    gravity: float = 9.8

    def __post_init__(self) -> None:
        if not np.iterable(self.shape) or len(self.shape) != 2:
            raise InputError(f"shape must be (ny, nx), not {self.shape!r}")
        lengths = tuple(check_count("each length of shape", n) for n in self.shape)
        object.__setattr__(self, "shape", lengths)
        for name in ("dx", "dt", "gravity"):
            check_positive(name, getattr(self, name))

    @property
    def grid(self) -> Grid:
        return Grid(self.shape)

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return (3, *self.shape)

    def _stepper(self, members: Array) -> Stepper:
        settings = (self.dt / self.dx, self.gravity, _COURANT_LIMIT)
        return lambda _, *work: steppers.shallow_water(members, *settings, *work)

    def _longest_step(self, states: Array) -> float:
        depth = states[..., 0, :, :]
        if (depth <= 0).any():
            index = first_index(depth <= 0)
            raise InstabilityError(f"the depth must be positive, but is {depth[index]} at {index}")
        flow = np.abs(states[..., 1:, :, :]).max(axis=-3) / depth
        return _COURANT_LIMIT * self.dx / float((flow + np.sqrt(self.gravity * depth)).max())
