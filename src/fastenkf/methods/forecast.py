"""How a solve reads the forecast, wherever an engine keeps it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.methods.state import Block, Region, Variable, as_indices
from fastenkf.observations.operators import Sample

_VALUES_PER_READ = 1 << 24


class Forecast(ABC):
    """The checked and inflated ensemble. What it returns may be shared, so do not change it."""

    variables: Sequence[Variable]

    @abstractmethod
    def read(self, region: Region) -> Block:
        """The members in a region. Each layer is contiguous if it has all points."""

    def locate(self, variable: int, index: slice | Array) -> tuple[Block, slice | Array]:
        """A block that holds these flat indices of a variable, and their places in it."""
        own, index = self.variables[variable], as_indices(index)
        region = own.region(np.unique(index // own.grid.size) if len(index) else [0])
        return self.read(region), region.find(index)[1]

    def sample(self, variable: int, index: slice | Array) -> Sample:
        """The members' values for an operator."""
        block, at = self.locate(variable, index)
        return block.forecast.reshape(len(block.forecast), -1), at

    def masked_at(self, variable: int, index: slice | Array) -> Array | None:
        """Whether each of these flat indices is masked; None if nothing is."""
        block, at = self.locate(variable, index)
        return None if block.masked is None else block.masked.ravel()[at]

    def blocks(self) -> Iterator[Block]:
        """The whole ensemble, a few layers at a time."""
        for variable in self.variables:
            step = max(1, _VALUES_PER_READ // (variable.members * variable.grid.size))
            for first in range(0, variable.layers, step):
                yield self.read(variable.region(range(variable.layers)[first : first + step]))


class HeldForecast(Forecast):
    """One block in memory for each whole variable."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.held = blocks
        self.variables = [block.region.variable for block in blocks]

    def read(self, region: Region) -> Block:
        return self.held[region.variable.number].part(region)

    def locate(self, variable: int, index: slice | Array) -> tuple[Block, slice | Array]:
        return self.held[variable], index


class DerivedForecast(Forecast):
    """Variables that a filter makes from others when they are read, as on another grid."""

    def __init__(self, variables: Sequence[Variable], derive: Callable[[Region], Block]) -> None:
        self.variables, self._derive = variables, derive

    def read(self, region: Region) -> Block:
        return self._derive(region)
