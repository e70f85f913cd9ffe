"""Diagnostics that wait for the analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dask

from fastenkf._support.arrays import Array
from fastenkf.analysis.diagnostics import Diagnostics, Status
from fastenkf.engines.base import Done


class LazyDiagnostics(Diagnostics):
    """The diagnostics of a lazy analysis.

    `used` and `dropped` are known at once. The first use of anything else runs the analysis, block
    by block; `compute_with` saves that pass.
    """

    def __init__(
        self, pending: list[Any], summarise: Callable[[Sequence[Done]], Diagnostics],
        statuses: Sequence[Array],
    ) -> None:  # fmt: skip
        vars(self).update(_pending=pending, _summarise=summarise, _statuses=statuses)

    @property
    def used(self) -> int:
        return sum(int((status == 0).sum()) for status in self._statuses)

    @property
    def dropped(self) -> int:
        return sum(int(Status.is_dropped(status).sum()) for status in self._statuses)

    def compute_with(self, *collections: Any) -> tuple[Any, ...]:
        """Like `dask.compute`, and fill in the diagnostics from the same pass over the analysis."""
        # Optimising would merge the analysis into its users' tasks, once for each kind of user.
        results = dask.compute(*collections, *self._pending, optimize_graph=False)
        self._read(results[len(collections) :])
        return results[: len(collections)]

    def _read(self, done: Sequence[Done]) -> None:
        vars(self).update(vars(self._summarise(done)))

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise AttributeError(f"the diagnostics have no {name!r}")
        self.compute_with()
        return vars(self)[name]

    def __repr__(self) -> str:
        if "solver" in vars(self):
            return super().__repr__()
        return f"<LazyDiagnostics: {self.used:,} observations used, {self.dropped:,} dropped>"

    def _repr_html_(self) -> str | None:
        return super()._repr_html_() if "solver" in vars(self) else None

    def __reduce__(self) -> tuple[Any, ...]:
        _ = self.solver  # runs the analysis
        return Diagnostics, tuple(getattr(self, name) for name in self.__dataclass_fields__)
