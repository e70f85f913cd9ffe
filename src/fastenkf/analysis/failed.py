"""An analysis without the members that hold NaN or infinity, which draws then replace."""

from __future__ import annotations

import copy
import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf.analysis.bounds import clip
from fastenkf.analysis.treatment import Treatment, Treatments
from fastenkf.containers import Container
from fastenkf.engines.base import Applied, Engine, Finish, OpenEngine, Work
from fastenkf.grid.levels import Coordinate, Vertical
from fastenkf.methods.state import Block, Region
from fastenkf.observations import Observations, PredictedObs
from fastenkf.observations.operators import Columns


@dataclass(frozen=True, eq=False)
class Survivors:
    kept: Array
    failed: Array
    # A draw is the mean plus these weights on the deviations. They are the same for all values, so
    # that it has the analysis's covariance.
    weights: Array

    @classmethod
    def of(cls, has_failed: Array, rng: np.random.Generator) -> Survivors:
        """Leaves `rng` as it is, so that the filter draws what it would for the survivors alone."""
        kept, failed = np.flatnonzero(~has_failed), np.flatnonzero(has_failed)
        if len(kept) < 2:
            raise InputError(
                f"{len(failed)} of the {len(has_failed)} members hold NaN or infinity where others "
                "do not, and an analysis needs two that are whole",
                kind="not finite", argument="failed",
            )  # fmt: skip
        own = np.random.default_rng(copy.deepcopy(rng).integers(2**63))
        draws = own.standard_normal((len(failed), len(kept)))
        return cls(kept, failed, draws / math.sqrt(len(kept) - 1))

    def drawn(self, members: Any) -> Any:
        """Replacements from the survivors' values, in NumPy or Dask."""
        origin = members[0]  # unlike the mean, it leaves a value exact that all members share
        centred = self.weights - self.weights.mean(axis=1, keepdims=True) + 1 / len(self.kept)
        return (origin + np.tensordot(centred, members - origin, 1)).astype(members.dtype)

    def joined(self, members: Any, drawn: Any) -> Any:
        return np.concatenate([members, drawn])[np.argsort(np.r_[self.kept, self.failed])]

    def among(self, observations: Observations) -> Observations:
        """The set without the predictions of the failed members."""
        if not isinstance(observations, PredictedObs):
            return observations
        predicted = as_floats("predicted", observations.predicted, np.float64)
        if predicted.shape[:1] != (members := len(self.kept) + len(self.failed),):
            raise InputError(
                f"predicted has shape {predicted.shape}, but there are {members} members",
                argument="predicted",
            )
        return replace(observations, predicted=predicted[self.kept])


def find_failed(container: Container, open_engine: OpenEngine) -> Array:
    """Whether each member is infinite anywhere, or NaN where another is not."""
    found: list[Any] = []

    def inspect(region: Region, stored: Any, owned: bool = False) -> Block:
        values = as_floats(f"variable {region.variable.name!r}", stored)
        block = Block.of(region, values)
        is_whole = math.isfinite(block.moments.variance.max(initial=0))
        found.append(np.zeros(len(values), bool) if is_whole else _failed_in(block.forecast))
        return block

    engine = open_engine(container, inspect)
    if engine.is_lazy:  # where the chunks are, rather than fetching them all
        import dask.array as da

        arrays = (da.asarray(one.values) for one in container.fields.values())
        found += da.compute(*(_failed_in(da.ma.filled(a.astype(float), np.nan)) for a in arrays))
    elif not engine.holds_all:
        deque(engine.blocks(), maxlen=0)
    return np.any(found, axis=0)


def _failed_in(values: Any) -> Any:
    finite = np.isfinite(values)
    wrong = np.isinf(values) | (~finite & finite.any(axis=0))
    return wrong.any(axis=tuple(range(1, values.ndim)))


class SurvivorsEngine(Engine):
    """Another engine, whose blocks hold the survivors until they are finished."""

    def __init__(
        self, container: Container, treatments: Treatments, open_engine: OpenEngine,
        survivors: Survivors,
    ) -> None:  # fmt: skip
        self._survivors, self._treatments = survivors, treatments
        self._inner = inner = open_engine(container, _PrepareSurvivors(treatments, survivors))
        self.is_lazy, self.holds_all = inner.is_lazy, inner.holds_all
        self.variables = [replace(one, members=len(survivors.kept)) for one in inner.variables]
        self.container = _with_levels_of(survivors.kept, container)

    def read(self, region: Region) -> Block:
        of_all = region._replace(variable=self._inner.variables[region.variable.number])
        return replace(self._inner.read(of_all), region=region)

    def locate(self, variable: int, index: slice | Array) -> tuple[Block, slice | Array]:
        return self._inner.locate(variable, index)

    def prefetch(self, columns: Columns) -> None:
        self._inner.prefetch(columns)

    def apply(self, work: Work) -> Applied:
        def finish_for(region: Region) -> Finish:
            treatment = self._treatments[region.variable.number]
            return _Refill(work.finish_for(region), treatment, self._survivors)

        applied = self._inner.apply(work._replace(finish_for=finish_for))
        for errors in (own for what, own in applied.outputs.items() if what != "reference"):
            errors[:] = [self._survivors.joined(one, self._survivors.drawn(one)) for one in errors]
        return applied

    def close(self) -> None:
        self._inner.close()


def _with_levels_of(kept: Array, container: Container) -> Container:
    """The container, with only these members of any levels that differ between them."""

    @cache
    def cut(coordinate: Coordinate) -> Coordinate:
        terms = {
            key: replace(one, values=one.values[kept])
            if one.values is not None and len(one.values) > 1 else one
            for key, one in coordinate.formula.terms.items()
        }  # fmt: skip
        return replace(coordinate, formula=replace(coordinate.formula, terms=terms))

    @cache
    def vertical(name: str) -> Vertical:
        own = container.vertical(name)
        plain = own.plain and cut(own.plain)
        return replace(own, coordinates=tuple(map(cut, own.coordinates)), plain=plain)

    fewer = copy.copy(container)
    fewer.vertical = vertical  # type: ignore[method-assign]
    return fewer


@dataclass(frozen=True)
class _PrepareSurvivors:
    treatments: Treatments
    survivors: Survivors

    def __call__(self, region: Region, stored: Any, owned: bool = False) -> Block:
        kept = self.survivors.kept
        region = region._replace(variable=replace(region.variable, members=len(kept)))
        return self.treatments.prepare(region, stored[kept])


@dataclass(frozen=True)
class _Refill:
    """Finishes the survivors, and then gives the block all its members again."""

    finish: Finish
    treatment: Treatment
    survivors: Survivors

    def __call__(self, block: Block) -> Any:
        summary = self.finish(block)
        members, scale, survivors = block.analysis, self.treatment.scale, self.survivors
        with np.errstate(invalid="ignore", over="ignore"):
            if scale is None:
                drawn = survivors.drawn(members)
            else:
                drawn = scale.inverse(survivors.drawn(scale.forward(members)), members)
        if self.treatment.bounds:
            clip(drawn, *self.treatment.bounds)
        if block.masked is not None:
            np.copyto(drawn, members[0], where=block.masked)
        block.analysis = survivors.joined(members, drawn.astype(members.dtype))
        # It gives the analysis its shape and mask.
        rows = np.arange(len(members))
        block.stored = block.stored[survivors.joined(rows, np.zeros_like(survivors.failed))]
        return summary
