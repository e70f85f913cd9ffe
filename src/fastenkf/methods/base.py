"""What `analyze` asks of a filter: a small solve, and an update that applies anywhere."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Literal, TypeAlias

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.methods.forecast import HeldForecast
from fastenkf.methods.problem import Problem, Report
from fastenkf.methods.state import Block, Region

Counts: TypeAlias = Mapping[str, int]
# What an engine hands over at once. "points": anything. "layers": whole grids. "columns": anything,
# but best a tile with all its layers and variables, which share the work.
Extent: TypeAlias = Literal["points", "columns", "layers"]

NOTHING: Mapping[str, Any] = MappingProxyType({})


class Update(ABC):
    """A solved analysis.

    `restrict(regions).apply(blocks)` may be called for any regions, in any process, and on other
    states than the forecast. `apply` without `restrict` is called once, with the whole forecast, so
    a filter may put off part of its solve until then and fuse the two.
    """

    extent: Extent = "points"
    # States that `apply` puts into each block's `outputs`, with their number of rows.
    outputs: Mapping[str, int] = NOTHING
    # What the solve found; read after the last `restrict` or `apply`.
    counts: Counts = NOTHING  # for `diagnostics.solver`
    dfs: Sequence[float] | None = None  # degrees of freedom for signal, per observation set
    findings: Mapping[str, Any] = NOTHING  # further fields of the result, by name

    @abstractmethod
    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        """Write every value of each block's `analysis`. May count what that took."""

    def restrict(self, regions: Sequence[Region]) -> Update:
        """What these regions need of the update. It can be pickled, and reads no forecast.

        It is the same object for all regions where nothing differs, so that engines can share it.
        """
        return self

    def for_reuse(self) -> Update:
        """The same update, ready to meet each point many times, as in the smoother."""
        return self

    def placeless(self, values: Array) -> Array | None:
        """The analysis of parameters `(members, k)`; None if it needs to know where values lie."""
        return None


class KeepForecast(Update):
    """The update without observations."""

    def apply(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            block.keep_forecast()


class WrappedUpdate(Update):
    """Does something around each `apply` of another update."""

    def __init__(self, inner: Update) -> None:
        self.inner, self.extent, self.outputs = inner, inner.extent, inner.outputs
        self._last: WrappedUpdate | None = None

    def restrict(self, regions: Sequence[Region]) -> Update:
        inner = self.inner.restrict(regions)
        if self._last is None or self._last.inner is not inner:
            self._last = self._around(inner)
        return self._last

    def for_reuse(self) -> Update:
        return self._around(self.inner.for_reuse())

    def _around(self, inner: Update) -> WrappedUpdate:
        other = copy.copy(self)
        other.inner, other._last = inner, None
        return other


class Method:
    """A filter: a frozen dataclass of settings, which checks them in `__post_init__`."""

    def _solve(self, problem: Problem) -> Update:
        """Make every draw and raise every `InputError`, but write nothing."""
        raise InputError(f"{type(self).__name__} is no filter: it has no _solve", argument="method")

    def _update(self, problem: Problem) -> Report:
        """The older interface, in memory only: write the `analysis` of `problem.variables`."""
        update = self._solve(Problem(**vars(problem)))
        assert isinstance(problem.forecast, HeldForecast)
        counts = update.apply(problem.forecast.held) or {}
        return Report({**update.counts, **counts}, update.dfs, dict(update.findings))

    @property
    def _needs_one_grid(self) -> bool:
        """Whether variables on different grids must be interpolated to one."""
        return True

    @property
    def _is_local(self) -> bool:
        """Whether an observation's effect depends on its position or level."""
        return False

    @property
    def _takes_spectrum(self) -> bool:
        """Whether the method can use an observation error given per mode."""
        return False

    def _states(self) -> dict[str, Any]:
        """Settings that hold states in the caller's type; they arrive as `Problem.states`.

        "reference" is one state. Any other holds several, laid out like an ensemble.
        """
        return {}


def has_own_update(method: Method) -> bool:
    """Whether a subclass uses the older interface, which needs the whole ensemble at once."""
    return type(method)._update is not Method._update


def solve(method: Method, problem: Problem) -> Update:
    return _Finished(method, problem) if has_own_update(method) else method._solve(problem)


class _ProblemWithValues(Problem):
    @property
    def variables(self) -> Any:
        assert isinstance(self.forecast, HeldForecast)
        return self.forecast.held


class _Finished(Update):
    """The analysis of a filter that has only `_update`, made whole and handed out in blocks."""

    def __init__(self, method: Method, problem: Problem) -> None:
        regions = [variable.region() for variable in problem.variables]
        self._blocks = [problem.forecast.read(region).with_new_analysis() for region in regions]
        held = replace(problem, forecast=HeldForecast(self._blocks))
        report = method._update(_ProblemWithValues(**vars(held)))
        self.counts, self.dfs, self.findings = report.counts, report.dfs, report.findings
        first: dict[str, Array] = self._blocks[0].outputs
        self.outputs = {name: len(states) for name, states in first.items()}

    def apply(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            whole = self._blocks[block.region.variable.number]
            block.analysis[...] = block.region.cut(whole.analysis)
            block.outputs = {name: block.region.cut(one) for name, one in whole.outputs.items()}
