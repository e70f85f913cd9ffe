"""Variables that have no place, such as a model's constants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_numbers, float_dtype
from fastenkf._support.errors import InputError
from fastenkf.analysis.inflation import scale_deviations
from fastenkf.containers import Container, PlainContainer, is_labelled
from fastenkf.grid import Grid
from fastenkf.methods.base import Update
from fastenkf.methods.problem import Observed, Problem
from fastenkf.methods.state import Block

_MOST_BATCHES = 64


class Parameters:
    """Arrays `(members, ...)` by name, which are analysed beside a container's fields."""

    def __init__(self, arrays: Mapping[str, Any], container: Container) -> None:
        members = len(next(iter(container.fields.values())).values)
        self.values = {name: as_numbers(f"parameter {name!r}", one) for name, one in arrays.items()}
        for name, one in self.values.items():
            if one.shape[:1] != (members,) or not one.size:
                raise InputError(
                    f"parameter {name!r} has shape {one.shape}, but there are {members} members",
                    argument="parameters", variable=name,
                )  # fmt: skip
        rows = {name: one.reshape(members, -1) for name, one in self.values.items()}
        grids = {name: Grid(one.shape[1]) for name, one in rows.items()}
        self.container = PlainContainer(rows, grids)

    def shaped(self, rows: Mapping[str, Array]) -> dict[str, Array]:
        """Arrays like the container's, in the shapes that were given."""
        return {name: one.reshape(-1, *self.values[name].shape[1:]) for name, one in rows.items()}

    def beside(self, ensemble: Any, values: Mapping[str, Array]) -> Any:
        """An ensemble like the container's, with `values` for any parameters that it held."""
        return ensemble

    def deliver(self, ensemble: Any, values: Mapping[str, Array]) -> Any:
        """`beside`, for the result. The values are also left as `analysed`."""
        self.analysed = values
        return self.beside(ensemble, values)


class OwnParameters(Parameters):
    """Parameters that the caller's mapping or Dataset holds among its variables."""

    def __init__(self, ensemble: Any, names: Sequence[str], container: Container, out: Any) -> None:
        self._given, self._container, self._out = ensemble, container, out
        self._dims = {name: self._dims_of(name) for name in names if is_labelled(ensemble)}
        super().__init__({name: self._view(ensemble, name) for name in names}, container)
        for name, own in self.values.items() if out is not None else ():
            target = self._view(out, name) if isinstance(out, Mapping) and name in out else None
            fits = isinstance(target, np.ndarray) and target.flags.writeable
            if not fits or (target.shape, target.dtype) != (own.shape, float_dtype(own)):  # type: ignore[union-attr]
                raise InputError(
                    f"out must hold a writable {float_dtype(own)} array of shape {own.shape} "
                    f"for the parameter {name!r}",
                    argument="out", variable=name,
                )  # fmt: skip

    def _dims_of(self, name: str) -> tuple[Any, ...]:
        layouts, dims = self._container.layouts.values(), self._given[name].dims  # type: ignore[attr-defined]
        member_dim = next(iter(layouts)).member_dim
        placed = [dim for dim in dims if any(dim in one.plane.dims for one in layouts)]
        if member_dim not in dims or placed:
            raise InputError(
                f"a parameter lies along {member_dim!r} and no dimension of the grid, "
                f"but {name!r} lies along {dims}",
                argument="parameters", variable=name,
            )  # fmt: skip
        return (member_dim, *(dim for dim in dims if dim != member_dim))

    def _view(self, ensemble: Any, name: str) -> Any:
        if name not in self._dims or not is_labelled(ensemble):
            return ensemble[name]
        return ensemble.variables[name].transpose(*self._dims[name]).data

    def beside(self, ensemble: Any, values: Mapping[str, Array]) -> Any:
        if not self._dims:
            both = {**ensemble, **values}
            return {name: both[name] for name in self._given}
        labelled = {}
        for name, one in values.items():
            given, dims = self._given.variables[name], self._dims[name]
            labelled[name] = (
                given.dims,
                one.transpose(list(map(dims.index, given.dims))),
                given.attrs,
            )
        return ensemble.assign(labelled)

    def deliver(self, ensemble: Any, values: Mapping[str, Array]) -> Any:
        if self._out is None:
            return self.beside(ensemble, values)
        for name, one in values.items():
            self._view(self._out, name)[...] = one
        return self._out


class ParameterUpdate(Update):
    """The same combination of the members for every parameter, whatever the filter."""

    def __init__(self, update: Update, problem: Problem) -> None:
        identity = np.eye(problem.members)
        weights = update.placeless(identity) if problem.observations else identity
        self._increment = _in_batches(problem) if weights is None else weights - identity
        self.least_variance: Mapping[str, Array] = {}  # of the analysis, by name
        self.variance: dict[str, Array] = {}  # of the forecast that was last applied to

    def apply(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            mean, self.variance[block.name] = block.moments.mean, block.moments.variance[0]
            change = np.tensordot(self._increment, block.forecast - mean, 1)
            block.analysis[...] = block.forecast + change
            if (least := self.least_variance.get(block.name)) is not None:
                variance = block.analysis.var(axis=0, ddof=1, dtype=np.float64)
                lacking = least / np.where(variance > 0, variance, np.inf)
                growth = np.sqrt(np.maximum(lacking, 1)) - 1
                scale_deviations(block.analysis, block.analysis.mean(axis=0), growth)


def _in_batches(problem: Problem) -> Array:
    """For a filter without weights on the members: the mean of ETKF updates.

    Each takes as many consecutive observations as there are members, much as a local filter would.
    All of them at once would leave a parameter no spread.
    """
    members, sets = problem.members, problem.observations
    starts = np.cumsum([0, *(len(one.values) for one in sets)])
    batches = -(-starts[-1] // members)
    ends = np.arange(batches + 1) * starts[-1] // batches
    chosen = np.linspace(0, batches - 1, min(batches, _MOST_BATCHES)).round().astype(int)
    rows = np.concatenate([np.arange(*ends[k : k + 2]) for k in chosen])
    parts = [
        whitened(one, rows[(first <= rows) & (rows < first + len(one.values))] - first)
        for one, first in zip(sets, starts, strict=False)
    ]
    deviations, innovations = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
    deviations, innovations = deviations / np.sqrt(members - 1), innovations / np.sqrt(members - 1)
    total = np.zeros((members, members))
    for own in np.split(np.arange(len(rows)), np.cumsum(np.diff(ends)[chosen])[:-1]):
        vectors, roots, right = np.linalg.svd(deviations[:, own], full_matrices=False)
        total += vectors @ (roots / (1 + roots**2) * (right @ innovations[own]))
        total += vectors * (1 / np.sqrt(1 + roots**2) - 1) @ vectors.T
    return total / len(chosen)


def whitened(observed: Observed, rows: Array) -> tuple[Array, Array]:
    """The predictions' deviations `(members, rows)` and the innovations, over the error's std."""
    if observed.known_prediction is not None:
        predicted = observed.known_prediction[:, rows]
    else:
        field = observed.selection
        at = rows + field.index.start if isinstance(field.index, slice) else field.index[rows]
        values, where = observed.forecast.sample(field.variable, at)
        predicted = values[:, where]
    mean, std = observed.moments.mean[rows], np.sqrt(observed.variance[rows])
    return (predicted - mean) / std, (observed.values[rows] - mean) / std
