"""What one cycle hands to the next."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.assimilation.divergence import Streak
from fastenkf.assimilation.history import Record
from fastenkf.assimilation.tuning import FIRST_GROWTH, RadiusScores
from fastenkf.containers import Container
from fastenkf.engines.base import field_layers
from fastenkf.grid import Grid, axes_of, periods_of


@dataclass
class Memory:
    rng: np.random.Generator
    origin: str = "the cycle"  # names it in errors
    # By variable: its layers and grid in words, and a checksum of the grid's coordinates.
    places: dict[str, tuple[str, int]] = field(default_factory=dict)
    growth: float = FIRST_GROWTH
    radius: RadiusScores = field(default_factory=RadiusScores)
    streak: Streak = field(default_factory=Streak)
    first_variance: dict[str, Array] = field(default_factory=dict)  # of each parameter
    states: dict[str, dict[str, Array]] = field(default_factory=dict)  # the filter's, by variable
    earlier: list[Any] = field(default_factory=list)  # ensembles, oldest first
    records: list[Record] = field(default_factory=list)

    def places_with(self, container: Container) -> dict[str, tuple[str, int]]:
        """`places` with those of this forecast, which must agree with them."""
        places = {}
        for name, one in container.fields.items():
            layers = "×".join(map(str, field_layers(one)))
            words = f"{layers} layers of " * bool(layers) + repr(one.grid).strip("<>")
            places[str(name)] = words, _checksum(one.grid)
        if self.places and not self.places.keys() & places.keys():
            raise InputError(
                f"{self.origin} is from another grid or model: it has the variables "
                f"{list(self.places)}, but the forecast has {list(places)}",
                argument="ensemble",
            )
        for name, (words, checksum) in places.items():
            old, old_checksum = self.places.get(name, (words, checksum))
            if (old, old_checksum) != (words, checksum):
                new = "other coordinates" if old == words else words
                raise InputError(
                    f"{self.origin} is from another grid: there {name!r} has {old}, but the "
                    f"forecast has {new}",
                    argument="grid", variable=name,
                )  # fmt: skip
        return self.places | places


@lru_cache(maxsize=4)
def _checksum(grid: Grid) -> int:
    """In single precision, since files may hold the same coordinates in either."""
    checksum = 0
    for values in (periods_of(grid), *(axes_of(grid) or [grid.coordinates()])):
        checksum = zlib.crc32((np.asarray(values) + 0.0).astype("<f4").tobytes(), checksum)
    return checksum
