"""Inflation that is chosen once the observations are placed, and stays only where they reach.

The filter solves for, and is applied to, a forecast whose variance is λ times larger everywhere.
Where the analysis then takes s off the logarithm of that variance, ln λ counts for at most s + γs²,
and the rest is taken off the analysis's deviations. So spread can grow only where observations have
a hold on it. The square keeps the noise of perturbed observations from passing for such a hold. In
a layer that is not observed γ = 0. A point that the filter leaves alone keeps its bits.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import Moments, moments
from fastenkf.methods.base import Counts, Update, WrappedUpdate
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.state import Block, Region
from fastenkf.observations.operators import Sample, Selection

_VALUES_PER_TASK = 1 << 16


@dataclass(frozen=True, eq=False)
class Inflating:
    growth: float  # λ
    leeway: Mapping[int, Array]  # γ for each layer of the variables that are inflated
    threads: int

    def reaches(self, observed: Observed) -> bool:
        return is_inflated(observed, self.leeway.keys())

    def of_moments(self, observed: Observed) -> Observed:
        """The set, of which only the moments are inflated."""
        if not self.reaches(observed):
            return observed
        own, (mean, variance) = copy.copy(observed), observed.moments
        own.moments = Moments(mean, self.growth * variance)
        return own

    def of_problem(self, problem: Problem) -> Problem:
        forecast = _InflatedForecast(problem.forecast, self)
        sets = [copy.copy(self.of_moments(one)) for one in problem.observations]
        for one in sets:
            one.forecast = forecast
            if self.reaches(one) and not isinstance(one.operator, Selection):
                one.known_prediction = self.widened(one.predicted(), one.moments.mean)
        states = dict(problem.states)
        if "errors" in states:  # truth minus member, and the members move apart
            states["errors"] = list(states["errors"])
            for number in self.leeway:
                block = problem.forecast.read(problem.variables[number].region())
                moved = self.widened(block.forecast, block.moments.mean) - block.forecast
                states["errors"][number] = states["errors"][number] - moved
        return replace(problem, forecast=forecast, observations=sets, states=states)

    def of_block(self, block: Block) -> Block:
        if block.region.variable.number not in self.leeway:
            return block
        values, (mean, variance) = self.widened(block.forecast, block.moments.mean), block.moments
        found = Moments(mean, self.growth * variance)
        return Block(block.region, values, values, found, block.masked)

    def widened(self, members: Array, mean: Array, out: Array | None = None) -> Array:
        return _stretched(members, mean, math.sqrt(self.growth) - 1, self.threads, out)


def is_inflated(observed: Observed, variables: Collection[int]) -> bool:
    """Whether a set reads any of these variables. The caller's predictions may be of any."""
    read = observed.operator.columns
    return any(number in variables for number in read) if read else bool(variables)


class _InflatedForecast(Forecast):
    def __init__(self, forecast: Forecast, inflating: Inflating) -> None:
        self._forecast, self._inflating, self.variables = forecast, inflating, forecast.variables

    def read(self, region: Region) -> Block:
        return self._inflating.of_block(self._forecast.read(region))

    def locate(self, variable: int, index: slice | Array) -> tuple[Block, slice | Array]:
        block, at = self._forecast.locate(variable, index)
        return self._inflating.of_block(block), at

    def sample(self, variable: int, index: slice | Array) -> Sample:
        block, at = self._forecast.locate(variable, index)
        values = block.forecast.reshape(len(block.forecast), -1)[:, at]
        if variable in self._inflating.leeway:
            values = self._inflating.widened(values, block.moments.mean.ravel()[at])
        return values, slice(0, values.shape[1])

    def masked_at(self, variable: int, index: slice | Array) -> Array | None:
        return self._forecast.masked_at(variable, index)


class InflatedUpdate(WrappedUpdate):
    """An update that was solved for the inflated forecast, for blocks of the forecast itself."""

    def __init__(self, inner: Update, inflating: Inflating) -> None:
        super().__init__(inner)
        self._inflating = inflating

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        """A block's analysis must not be its forecast."""
        inflating, inner = self._inflating, list(blocks)
        for k, block in enumerate(blocks):
            if block.region.variable.number in inflating.leeway:
                values = inflating.widened(block.forecast, block.moments.mean, block.analysis)
                found = moments(values, inflating.threads)
                inner[k] = Block(block.region, values, values, found, block.masked)
        counts = self.inner.apply(inner)
        for block, inflated in zip(blocks, inner, strict=True):
            if inflated is not block:
                block.outputs = inflated.outputs
                self._withdraw(block, inflated)
        return counts

    def _withdraw(self, block: Block, inflated: Block) -> None:
        growth, threads, members = self._inflating.growth, self._inflating.threads, block.analysis
        before, after = inflated.moments, inflated.analysed or moments(members, threads)
        leeway = self._inflating.leeway[block.region.variable.number][block.region.layers]
        with np.errstate(divide="ignore", invalid="ignore"):
            shrinking = np.log(before.variance / after.variance)
        shrinking = np.where(before.variance > 0, shrinking.clip(-99, 99), 99)
        stays = shrinking + leeway[:, None] * shrinking**2
        lost = np.exp(np.clip(stays, -math.log(growth), math.log(growth)) - math.log(growth))
        is_reached = (before.variance != after.variance) | (before.mean != after.mean)
        if lost.min() < 1:
            errors = block.outputs.get("errors")
            errors = None if errors is None else errors + members
            _stretched(members, after.mean, np.sqrt(lost) - 1, threads, members)
            if not is_reached.all():
                np.copyto(members, block.forecast, where=~is_reached)
            if errors is not None:
                block.outputs["errors"] = errors - members
        variance = np.where(is_reached, growth * lost, 1) * block.moments.variance
        block.moments = Moments(block.moments.mean, variance)


def _stretched(
    members: Array, mean: Array, change: Array | float, threads: int, out: Array | None = None
) -> Array:
    """The members with their deviations times 1 + `change`."""
    result = np.empty(members.shape, members.dtype) if out is None else out

    def stretch(start: int, stop: int) -> None:
        deviations = members[start:stop] - mean
        deviations *= change
        np.add(members[start:stop], deviations, out=result[start:stop])

    map_ranges(stretch, len(members), max(1, _VALUES_PER_TASK // max(1, mean.size)), threads)
    return result
