"""Completes each analysed block, and makes the diagnostics from what the blocks leave."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import Moments, moments
from fastenkf.analysis.binding import Bound
from fastenkf.analysis.diagnostics import Diagnostics, diagnose
from fastenkf.analysis.maps import Piece, cut_pieces, fill_maps, plan_maps
from fastenkf.analysis.treatment import Treatment, Treatments
from fastenkf.engines.base import Done, Finish
from fastenkf.methods.base import Counts
from fastenkf.methods.state import Block, Region, Variable, length, places_in
from fastenkf.observations.operators import Sample, Selection, merge_columns

# Which of some wanted values a block has, and where.
_Share = tuple[slice | Array, slice | Array]


class _Summary(NamedTuple):
    variable: int
    variances: tuple[float, float]  # summed, before and after
    unmasked: int
    fields: dict[int, tuple[slice | Array, Moments]]  # by set: some rows, and their moments
    sample: tuple[slice | Array, Array] | None  # some columns that the other sets read
    pieces: list[Piece]  # of the layers that are drawn


@dataclass(frozen=True)
class _Finisher:
    treatment: Treatment
    fields: dict[int, _Share]
    columns: _Share | None
    drawn: list[int]

    def __call__(self, block: Block) -> _Summary:
        found, masked, sample = self.treatment.settle(block), block.masked, None
        fields = {
            number: (rows, Moments(*(one.ravel()[at] for one in found)))
            for number, (rows, at) in self.fields.items()
        }
        if self.columns is not None:
            which, at = self.columns
            values = block.analysis.reshape(len(block.analysis), -1)[:, at]
            is_final = masked is None and self.treatment.scale is None
            is_view = np.may_share_memory(values, block.analysis)
            is_safe = not is_view or (block.region.is_whole and is_final)
            sample = which, values if is_safe else values.copy()
        self.treatment.release(block)
        count = found.mean.size - (0 if masked is None else int(np.count_nonzero(masked)))
        variances = float(block.moments.variance.sum()), float(found.variance.sum())
        pieces = cut_pieces(self.drawn, block, found)
        return _Summary(block.region.variable.number, variances, count, fields, sample, pieces)


class Finishing:
    """Of a field only the moments are kept, since its members' values may be the whole ensemble."""

    def __init__(
        self, variables: Sequence[Variable], treatments: Treatments, bound: Sequence[Bound]
    ) -> None:
        self._variables, self._treatments, self._bound = variables, treatments, bound
        self._before = [one.observed.moments for one in bound]
        self._maps = plan_maps([one.observed for one in bound])
        operators = [one.observed.operator for one in bound]
        self._fields = {k: one for k, one in enumerate(operators) if isinstance(one, Selection)}
        self._columns = merge_columns(
            one.columns for one in operators if not isinstance(one, Selection)
        )

    def finish_for(self, region: Region) -> Finish:
        number = region.variable.number
        fields = {
            k: region.select(f.index) for k, f in self._fields.items() if f.variable == number
        }
        columns = region.select(self._columns[number]) if number in self._columns else None
        drawn = [one.layer for one in self._maps if one.variable.number == number]
        return _Finisher(self._treatments[number], fields, columns, drawn)

    def diagnostics(
        self, counts: Counts, dfs: dict[int | None, float], done: Sequence[Done]
    ) -> Diagnostics:
        solver, by_variable = dict(counts), defaultdict(list)
        for one in done:
            for what, count in one.counts.items():
                solver[what] = solver.get(what, 0) + count
            for summary in one.summaries:
                by_variable[summary.variable].append(summary)
        samples = {k: _joined([one.sample for one in by_variable[k]]) for k in self._columns}

        def sample(variable: int, index: slice | Array) -> Sample:
            at = places_in(self._columns[variable], index)
            assert at is not None
            return samples[variable], at

        reports, after = [], None
        for k, (observed, status, back) in enumerate(self._bound):
            if k in self._fields:
                parts = [one.fields[k] for one in by_variable[self._fields[k].variable]]
                after = parts[0][1]
                if len(parts) > 1:
                    after = Moments(*(_joined([(at, m[n]) for at, m in parts]) for n in range(2)))
            else:
                predicted = observed.operator.predict(sample)
                after = None if predicted is None else moments(predicted)
            reports.append(diagnose(observed, status, self._before[k], after, dfs.get(k), back))
        before, after_ = {}, {}
        for k, own in sorted(by_variable.items()):
            name = self._variables[k].name
            before[name], after_[name] = _spreads(own)
        maps = fill_maps(self._maps, [p for one in done for s in one.summaries for p in s.pieces])
        return Diagnostics(tuple(reports), before, after_, solver, _maps=maps)


def _joined(parts: Sequence[tuple[slice | Array, Array]]) -> Array:
    """An array from parts of its last axis."""
    if len(parts) == 1:
        return parts[0][1]
    first = parts[0][1]
    whole = np.empty((*first.shape[:-1], sum(length(at) for at, _ in parts)), first.dtype)
    for at, values in parts:
        whole[..., at] = values
    return whole


def _spreads(summaries: Sequence[_Summary]) -> tuple[float, float]:
    before, after, count = 0.0, 0.0, 0
    for one in summaries:
        before, after = before + one.variances[0], after + one.variances[1]
        count += one.unmasked
    return math.sqrt(before / max(1, count)), math.sqrt(after / max(1, count))
