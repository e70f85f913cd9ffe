"""The state as a list of layers, and the operations on their modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fastenkf._kernels import spectral as kernels
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.parallel import map_ranges
from fastenkf.methods.problem import Observed
from fastenkf.methods.state import Variable
from fastenkf.transforms.basis import Basis

_COEFFICIENTS_PER_TASK = 1 << 14


@dataclass(eq=False)
class Layer:
    """One level of one variable. The filter treats each as a variable of its own."""

    forecast: Array  # (members, points)
    analysis: Array
    mean: Array  # (points,)
    varies: bool  # whether the members differ anywhere

    def keep_forecast(self) -> None:
        self.analysis[...] = self.forecast


def split_layers(variables: Sequence[Variable]) -> list[list[Layer]]:
    """The layers of each variable."""
    return [
        [
            Layer(v.forecast[:, k], v.analysis[:, k], v.moments.mean[k], bool(largest))
            for k, largest in enumerate(v.moments.variance.max(axis=1))
        ]
        for v in variables
    ]


def layer_spans(observed: Observed) -> dict[int, slice]:
    """For each layer that a field observes, the part of the observations that lies on it."""
    variable = observed.variables[observed.selection.variable]
    index, edges = observed.selection.index, np.arange(variable.layers + 1) * variable.grid.size
    if isinstance(index, slice):
        ends = (np.minimum(np.maximum(edges, index.start), index.stop) - index.start).tolist()
    else:
        ends = np.searchsorted(index, edges).tolist()
    return {k: slice(ends[k], ends[k + 1]) for k in range(variable.layers) if ends[k] < ends[k + 1]}


def error_modes(observed: Observed, basis: Basis) -> Array:
    """The error spectrum of a field as a real mode array."""
    assert observed.spectrum is not None
    if observed.spectrum.shape not in ((), basis.shape):
        raise InputError(
            f"{observed.label}: spectrum has shape {observed.spectrum.shape}, "
            f"but the grid has shape {basis.shape}"
        )
    return basis.to_modes(np.broadcast_to(observed.spectrum, basis.shape))


def mode_covariances(
    basis: Basis, rows: Sequence[Array], columns: Sequence[Array], smoothing: int, threads: int
) -> Array:
    """The smoothed d_ab, `(rows, columns, modes)`, from the coefficients of deviations."""
    covariances = basis.empty_modes(len(rows), len(columns))
    for a, row in enumerate(rows):
        for b, column in enumerate(columns):
            if rows is columns and b < a:
                covariances[a, b] = covariances[b, a].conj()
                continue
            out = covariances[a, b].view(np.float64)
            task = partial(kernels.covariance, row, column, basis.pairs, out)
            map_ranges(task, basis.size, _COEFFICIENTS_PER_TASK, threads)
            basis.smooth(covariances[a, b], smoothing)
    return covariances


class Data(NamedTuple):
    """Whole observed fields, less the forecast mean, in the basis."""

    coefficients: Array  # (sources, size)
    std: Array  # (sources, size or 1)
    key: Array | None  # of the perturbations, if there are any
    center: bool
    first_member: int = 0


def apply_gains(
    basis: Basis,
    gains: Array,
    sources: Sequence[Array],
    targets: Sequence[Array],
    threads: int = 1,
    data: Data | None = None,
) -> None:
    """Set target a to Σ_b gains[a, b]·source b; with `data`, add the gain on the innovations."""
    dtype = sources[0].dtype
    factors = np.ascontiguousarray(
        gains, np.result_type(dtype, np.complex64 if basis.pairs >= 0 else dtype)
    )
    coefficients, std, key, center, first_member = data or (None, None, None, False, 0)
    task = partial(
        kernels.gain, factors.view(dtype), list(sources), list(targets), basis.pairs,
        data is not None, coefficients, std, key, first_member, center,
    )  # fmt: skip
    map_ranges(task, basis.size, _COEFFICIENTS_PER_TASK, threads)


def invert_modes(matrices: Array) -> Array:
    """Invert positive definite `(m, m, modes)` matrices in place, by Gauss–Jordan elimination."""
    if len(matrices) == 1:
        return np.reciprocal(matrices, out=matrices)
    for k in range(len(matrices)):
        pivot, column = 1 / matrices[k, k], matrices[:, k].copy()
        matrices[:, k], matrices[k, k], column[k] = 0, 1, 0
        matrices[k] *= pivot
        matrices -= column[:, None] * matrices[k]
    return matrices
