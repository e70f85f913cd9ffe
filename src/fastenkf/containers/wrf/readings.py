"""How a formula of the air is taken to a station's level: aloft, or at the ground."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.containers.wrf.air import Air, AtLevel, AtSurface, Read
from fastenkf.grid.levels import Kind

_SCALE_HEIGHT = 8400.0  # turns an instrument's few metres into ln p
# Further from the model's ground, the air between the two is too much of a guess.
_FARTHEST_ELEVATION = 1000.0
_ROUNDING = {"pressure": 1e-6, "length": 0.01, None: 1e-6}  # in ln p, metres and levels

# Reads the stored variables at these layers, `(members, p)`.
ReadAt = Callable[[Array], Read]


@dataclass
class Reading:
    """Arrays are `(members, p)`, and `levels` is `(p,)`."""

    formula: Callable[..., Array]
    stored: Collection[str]

    def layers(self, read_at: ReadAt, levels: Array, count: int) -> Array:
        """For each member the mass level under each station, of `count`; −1 below the lowest."""
        return np.zeros((1, len(levels)), np.int64)

    def value(self, read: Read, levels: Array, layers: Array) -> Array:
        raise NotImplementedError

    def index(self, read: Read, levels: Array, layers: Array) -> Array:
        """The mass level of each station, with a fraction. The ground has that of the lowest."""
        return np.zeros(layers.shape)

    def reaches(self, read: Read, levels: Array, layers: Array, count: int) -> Array:
        """Whether each station lies where the value can be trusted."""
        return np.ones(layers.shape, bool)

    def is_upside_down(self, read_at: ReadAt, layers: Array) -> Array:
        """Whether the next level lies under each station's own."""
        return np.zeros(layers.shape, bool)

    @property
    def level_terms(self) -> list[str]:
        """The stored variables that `layers` reads."""
        return _terms(lambda read: self.layers(lambda _: read, np.ones(1), 2))

    @cached_property
    def terms(self) -> list[str]:
        """The stored variables that are read, also for a station near the ground."""
        one, below = np.ones(1), np.full((1, 1), -1)
        return _terms(
            lambda read: (self.value(read, one, below), self.reaches(read, one, below, 2))
        )


class AtGround(Reading):
    def value(self, read: Read, levels: Array, layers: Array) -> Array:
        return self.formula(AtSurface(read, self.stored))


class AtElevation(Reading):
    def value(self, read: Read, levels: Array, layers: Array) -> Array:
        air = AtSurface(read, self.stored)
        # A station that is dropped must still give a number.
        rise = np.clip(levels - air.height(), -_FARTHEST_ELEVATION, _FARTHEST_ELEVATION)
        return self.formula(air, air.height() + rise)

    def reaches(self, read: Read, levels: Array, layers: Array, count: int) -> Array:
        return np.abs(levels - AtSurface(read, self.stored).height()) <= _FARTHEST_ELEVATION


@dataclass
class Aloft(Reading):
    """Linear in ln p, height or index, on each member's own levels.

    Under the lowest of them comes the surface value, at the height of its instrument. If the
    forecast has none, the lowest level's value holds down to the ground.
    """

    kind: Kind | None
    instrument_height: float

    def layers(self, read_at: ReadAt, levels: Array, count: int) -> Array:
        target = self._target(levels)
        if self.kind is None:
            return np.clip(np.floor(target), 0, max(count - 2, 0)).astype(np.int64)[None]
        # Bisection: `low` is never above the station, and `high` never below, unless it is the top.
        low, high = np.full((1, len(levels)), -1), np.full((1, len(levels)), count - 1)
        for _ in range((count - 1).bit_length()):
            middle = (low + high) // 2
            is_under = self._position(AtLevel(read_at(middle), self.stored)) <= target
            low, high = np.where(is_under, middle, low), np.where(is_under, high, middle)
        return low

    def value(self, read: Read, levels: Array, layers: Array) -> Array:
        lower, upper = (AtLevel(read, self.stored, above) for above in (0, 1))
        below, above = self.formula(lower), self.formula(upper)
        if self.kind is None:
            return below + np.clip(levels - layers, 0, 1) * (above - below)
        start, end = self._position(lower), self._position(upper)
        if (is_low := layers < 0).any():
            surface = AtSurface(read, self.stored)
            if self._has_ground and self._has(self.formula):
                rise = self.instrument_height / (_SCALE_HEIGHT if self.kind == "pressure" else 1)
                start = np.where(is_low, self._position(surface) + rise, start)
                below = np.where(is_low, self.formula(surface), below)
            else:
                below = np.where(is_low, above, below)
        return below + self._share(levels, start, end) * (above - below)

    def index(self, read: Read, levels: Array, layers: Array) -> Array:
        if self.kind is None:
            return levels[None]
        ends = (self._position(AtLevel(read, self.stored, above)) for above in (0, 1))
        return np.maximum(layers + self._share(levels, *ends), 0)

    def reaches(self, read: Read, levels: Array, layers: Array, count: int) -> Array:
        target, slack = self._target(levels), _ROUNDING[self.kind]
        if self.kind is None:
            return ((target >= -slack) & (target <= count - 1 + slack))[None]
        upper = self._position(AtLevel(read, self.stored, 1))
        ground = self._position(AtSurface(read, self.stored)) if self._has_ground else upper
        farthest = _FARTHEST_ELEVATION / (_SCALE_HEIGHT if self.kind == "pressure" else 1)
        is_bridged = (target >= ground - slack) & (upper - ground <= farthest)
        return (target <= upper + slack) & ((layers >= 0) | is_bridged)

    def is_upside_down(self, read_at: ReadAt, layers: Array) -> Array:
        if self.kind is None:
            return np.zeros(layers.shape, bool)
        read = read_at(np.maximum(layers, 0))
        lower, upper = (self._position(AtLevel(read, self.stored, above)) for above in (0, 1))
        return upper < lower

    @cached_property
    def _has_ground(self) -> bool:
        return self._has(self._position)

    def _has(self, formula: Callable[[Air], Array]) -> bool:
        needed = _terms(lambda read: formula(AtSurface(read, self.stored)))
        return all(name in self.stored for name in needed)

    def _position(self, air: Air) -> Array:
        """The vertical coordinate, which rises with height."""
        return -np.log(air.pressure()) if self.kind == "pressure" else air.height()

    def _share(self, levels: Array, start: Array, end: Array) -> Array:
        gap = np.where(end > start, end - start, np.inf)
        return np.clip((self._target(levels) - start) / gap, 0, 1)

    def _target(self, levels: Array) -> Array:
        if self.kind != "pressure":
            return levels
        return -np.log(np.maximum(levels, np.finfo(float).tiny))


def _terms(function: Callable[[Read], object]) -> list[str]:
    """The stored variables that a function reads."""
    names: dict[str, None] = {}

    def read(name: str, above: int) -> Array:
        names[name] = None
        return np.ones((1, 1))

    with np.errstate(all="ignore"):
        function(read)
    return list(names)
