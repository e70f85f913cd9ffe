"""Diagnostics that wait for the analysis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import dask

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import moments
from fastenkf.analysis.diagnostics import Diagnostics, diagnose
from fastenkf.analysis.distributed.blocks import Blocks
from fastenkf.analysis.distributed.graph import Graph, Key
from fastenkf.analysis.distributed.moments import add_summaries
from fastenkf.analysis.distributed.survey import Survey
from fastenkf.methods.problem import Observed

_LATE = ("observations", "spread_after", "solver")


class LazyDiagnostics(Diagnostics):
    """The diagnostics of a lazy analysis.

    `used`, `dropped` and `spread_before` are known at once. The first use of anything else runs
    the analysis, block by block; `compute_with` saves that pass.
    """

    def __init__(
        self, analysis: Blocks, tasks: Sequence[Key], bound: Sequence[tuple[Observed, Array]],
        spread_before: dict[str, float], counts: dict[str, int], dfs: dict[int, float],
    ) -> None:  # fmt: skip
        vars(self).update(spread_before=spread_before)
        self._bound, self._counts, self._dfs = bound, counts, dfs
        self._analysis, self._tasks = analysis, tasks

    @property
    def used(self) -> int:
        return sum(int((status == 0).sum()) for _, status in self._bound)

    @property
    def dropped(self) -> int:
        return sum(status.size for _, status in self._bound) - self.used

    def compute_with(self, *collections: Any) -> tuple[Any, ...]:
        """Like `dask.compute`, and fill in the diagnostics from the same pass over the analysis."""
        pending, read = self._pending()
        # Optimising would merge the analysis into its users' tasks, once for each kind of user.
        results = dask.compute(*collections, *pending, optimize_graph=False)
        read(results[len(collections) :])
        return results[: len(collections)]

    def _pending(self) -> tuple[list[Any], Any]:
        """What to compute, and the function that takes the results."""
        graph, sets = Graph(self._analysis.arrays), [observed for observed, _ in self._bound]
        summaries = add_summaries(graph, self._analysis)
        survey = Survey(graph, self._analysis, summaries, sets, masks=False)
        counters = [graph.part(task, -1) for task in self._tasks]

        def read(results: Sequence[Any]) -> None:
            found, counts = survey.read(results[len(counters) :]), Counter(self._counts)
            for one in results[: len(counters)]:
                counts.update(one)
            after = found.fields | {k: moments(one) for k, one in found.predicted.items()}
            observations = tuple(
                diagnose(observed, status, observed.moments, after.get(k), self._dfs.get(k))
                for k, (observed, status) in enumerate(self._bound)
            )
            vars(self).update(
                observations=observations, spread_after=found.spread, solver=dict(counts)
            )

        return graph.delayed([*counters, *survey.keys]), read

    def __getattr__(self, name: str) -> Any:
        if name not in _LATE:
            raise AttributeError(f"the diagnostics have no {name!r}")
        self.compute_with()
        return vars(self)[name]

    def __repr__(self) -> str:
        if "solver" in vars(self):
            return super().__repr__()
        return f"<LazyDiagnostics: {self.used:,} observations used, {self.dropped:,} dropped>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnostics, (self.observations, self.spread_before, self.spread_after, self.solver)
