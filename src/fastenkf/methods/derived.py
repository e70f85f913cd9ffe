"""Filters that analyse something made from the layers, and carry the result back to them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastenkf.methods.base import NOTHING, Counts, Update
from fastenkf.methods.forecast import DerivedForecast, Forecast
from fastenkf.methods.state import Block, Region, Variable


class Derivation(ABC):
    """Makes each layer of the state into the same layer of one of `variables`."""

    variables: Sequence[Variable]
    outputs: Mapping[str, int] = NOTHING

    @abstractmethod
    def derive(self, block: Block) -> Block:
        """A block to analyse in place of this one, which may be the same."""

    @abstractmethod
    def carry_back(self, block: Block, derived: Block) -> None:
        """Write the analysis of `block` from that of the block that was derived from it."""

    def region(self, home: Region) -> Region:
        return home._replace(variable=self.variables[home.variable.number])

    def of(self, forecast: Forecast) -> Forecast:
        def read(region: Region) -> Block:
            home = forecast.variables[region.variable.number]
            return self.derive(forecast.read(home.region(region.layers)))

        return DerivedForecast(self.variables, read)


class DerivedUpdate(Update):
    """An update that was solved for other variables than those it is applied to."""

    extent = "layers"

    def __init__(self, inner: Update, derivation: Derivation | None = None) -> None:
        self._inner, self._derivation = inner, derivation
        self._last: _Carried | None = None
        self.outputs = {**inner.outputs, **(derivation.outputs if derivation else {})}

    @property
    def counts(self) -> Counts:  # type: ignore[override]
        return self._inner.counts

    @property
    def dfs(self) -> Sequence[float] | None:  # type: ignore[override]
        return self._inner.dfs

    @property
    def findings(self) -> Mapping[str, Any]:  # type: ignore[override]
        return self._inner.findings

    def restrict(self, regions: Sequence[Region]) -> Update:
        if self._derivation is None:
            return self._inner.restrict(regions)
        inner = self._inner.restrict([self._derivation.region(region) for region in regions])
        if self._last is None or self._last.inner is not inner:
            self._last = _Carried(inner, self._derivation)
        return self._last

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        return self.restrict([block.region for block in blocks]).apply(blocks)


@dataclass(eq=False)
class _Carried(Update):
    inner: Update
    derivation: Derivation

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        derived = [self.derivation.derive(block) for block in blocks]
        counts = self.inner.apply(derived)
        for block, own in zip(blocks, derived, strict=True):
            if own is not block:
                self.derivation.carry_back(block, own)
        return counts
