"""The Lorenz 96 model."""

import math
from dataclasses import dataclass

from fastenkf._kernels import steppers
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count, check_number, check_positive
from fastenkf.grid import Grid
from fastenkf.models.base import Model, Stepper


@dataclass(frozen=True)
class Lorenz96(Model):
    """dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ + F on a ring (Lorenz 1996), by Runge–Kutta 4.

    States have the shape `(..., n)`. A run has blown up when the norm of a state is twice what
    the exact solution can reach.

    Parameters
    ----------
    n
        The number of variables, at least 4.
    forcing
        F; the model is chaotic at 8.
    dt
        The time step.

    Examples
    --------
    >>> members = np.random.default_rng(0).normal(8, 1, (10, 40))
    >>> fe.models.Lorenz96(40, dt=0.05).step(members, steps=20).shape
    (10, 40)
    """

    n: int
    forcing: float = 8.0
    dt: float = 0.01

    def __post_init__(self) -> None:
        check_count("n", self.n, least=4)
        check_positive("dt", self.dt)
        if math.isinf(check_number("forcing", self.forcing)):
            raise InputError(f"forcing must be finite, not {self.forcing!r}")

    @property
    def grid(self) -> Grid:
        return Grid(self.n, periodic=True)

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return (self.n,)

    def _stepper(self, members: Array) -> Stepper:
        return lambda _, *work: steppers.lorenz96(members, self.dt, self.forcing, *work)
