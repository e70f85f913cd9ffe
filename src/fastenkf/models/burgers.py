"""Burgers' equation on a circle of latitude."""

import math
from dataclasses import dataclass

import numpy as np

from fastenkf._kernels import steppers
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count, check_number, check_positive
from fastenkf.grid import EARTH_RADIUS_KM, Grid
from fastenkf.models.base import InstabilityError, Model, Stepper

_CIRCLE_AT_45_DEGREES = 2e3 * math.pi * EARTH_RADIUS_KM * math.sqrt(0.5)


@dataclass(frozen=True)
class Burgers(Model):
    """uₜ + u·uₓ = α·uₓₓ on a ring, by leapfrog with DuFort–Frankel diffusion, as used by Klimova.

    States have the shape `(..., n)`, in m/s. Each call of `step` starts the leapfrog with an Euler
    step, so two calls differ slightly from one of twice the length. |u|·dt/dx must stay below 1,
    and α·dt/dx² at most ½.

    Parameters
    ----------
    n
        The number of nodes, at least 3.
    length
        The length of the ring in m; by default that of the circle of latitude 45°.
    viscosity
        α, in m²/s.
    dt
        The time step, in s.

    Examples
    --------
    >>> wind = 10 * np.sin(np.linspace(0, 2 * np.pi, 144, endpoint=False))
    >>> fe.models.Burgers().step(wind, steps=24).shape
    (144,)
    """

    n: int = 144
    length: float = _CIRCLE_AT_45_DEGREES
    viscosity: float = 1e-3
    dt: float = 3600.0

    def __post_init__(self) -> None:
        check_count("n", self.n, least=3)
        check_positive("length", self.length)
        check_positive("dt", self.dt)
        if check_number("viscosity", self.viscosity) < 0:
            raise InputError(f"viscosity must not be negative, but is {self.viscosity!r}")
        if self.viscosity * self.dt > self._dx**2 / 2:
            raise InstabilityError(
                f"dt={self.dt:g} is past the stability limit of Burgers, which is "
                f"{self._dx**2 / 2 / self.viscosity:.4g} for this viscosity"
            )

    @property
    def grid(self) -> Grid:
        return Grid(self.n, periodic=True)

    @property
    def _dx(self) -> float:
        return self.length / self.n

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return (self.n,)

    def _stepper(self, members: Array) -> Stepper:
        earlier = np.empty_like(members)
        numbers = (self.dt / self._dx, self.viscosity * self.dt / self._dx**2)
        return lambda done, *work: steppers.burgers(members, earlier, *numbers, done > 0, *work)

    def _longest_step(self, states: Array) -> float:
        return self._dx / float(np.abs(states).max())
