"""The state as a list of layers, and the operations on their modes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastenkf._kernels import spectral as kernels
from fastenkf._support.arrays import Array, empty_aligned
from fastenkf._support.parallel import map_ranges
from fastenkf._support.statistics import Moments, empty_moments, write_moments
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.problem import Observed
from fastenkf.methods.state import Block
from fastenkf.transforms.basis import Basis

_COEFFICIENTS_PER_TASK = 1 << 14
# In values of all members. Threads take small layers whole, and tiny ones cost less than the calls.
_SMALL_LAYER, TINY_LAYER = 1 << 19, 1 << 16


LayerKey: TypeAlias = tuple[int, int]  # the numbers of a variable and of one of its layers


@dataclass(eq=False)
class Layer:
    """One level of one variable. The filter treats each as a variable of its own."""

    key: LayerKey
    forecast: Array  # (members, points)
    analysis: Array
    mean: Array  # (points,)
    varies: bool  # whether the members differ anywhere
    analysed: Moments | None = None  # where `finish` puts the moments of the analysis

    def keep_forecast(self) -> None:
        self.analysis[...] = self.forecast
        self.finish()

    def finish(self, threads: int = 1) -> None:
        """Measure the analysis while it is in the cache."""
        if self.analysed is not None:
            write_moments(self.analysis, *self.analysed, threads)


def split_layers(blocks: Iterable[Block], *, to_analyse: bool = False) -> dict[LayerKey, Layer]:
    """Each layer that is there `to_analyse` must be finished."""
    layers = {}
    for block in blocks:
        region, forecast, analysis = block.region, block.forecast, block.analysis
        (mean, variance), found = block.moments, None
        if to_analyse and len(mean) > 1 and forecast[:, 0].size >= TINY_LAYER:
            found = block.analysed = empty_moments(region.shape)
        for k, number in enumerate(region.layers.tolist()):
            key = region.variable.number, number
            varies = bool(variance[k, variance.shape[1] // 2] or variance[k].any())
            analysed = None if found is None else Moments(found.mean[k], found.variance[k])
            layers[key] = Layer(key, forecast[:, k], analysis[:, k], mean[k], varies, analysed)
    return layers


def read_layers(forecast: Forecast, keys: Iterable[LayerKey]) -> dict[LayerKey, Layer]:
    """These layers of the forecast, to be read only. Adjacent ones are fetched together."""
    runs = [
        [key for _, key in run]
        for _, run in groupby(enumerate(sorted(set(keys))), lambda at: (at[1][0], at[1][1] - at[0]))
    ]
    regions = [forecast.variables[run[0][0]].region([k for _, k in run]) for run in runs]
    return split_layers(map(forecast.read, regions))


def share_threads(threads: int, members: Array, layers: int) -> tuple[int, int]:
    """How many threads take whole layers like `members`, and how many work within each."""
    return (threads, 1) if members.size < _SMALL_LAYER and layers > 1 else (1, threads)


def deviations(basis: Basis, layer: Layer, threads: int, dtype: Any = np.float64) -> Array:
    """The coefficients of the layer's deviations."""
    values, coefficients = layer.forecast, empty_aligned(layer.forecast.shape, dtype)
    if values.dtype != dtype:
        coefficients[...], values = values, coefficients
    basis.forward(values, coefficients, layer.mean, threads)
    return coefficients


def layer_spans(observed: Observed) -> dict[int, slice]:
    """For each layer that a field observes, the part of the observations that lies on it."""
    variable = observed.variables[observed.selection.variable]
    index, size = observed.selection.index, variable.grid.size
    edges = range(0, (variable.layers + 1) * size, size)
    if isinstance(index, slice):
        ends = [min(max(edge, index.start), index.stop) - index.start for edge in edges]
    else:
        ends = np.searchsorted(index, edges).tolist()
    return {k: slice(ends[k], ends[k + 1]) for k in range(variable.layers) if ends[k] < ends[k + 1]}


def error_modes(observed: Observed, basis: Basis) -> Array:
    """The error spectrum of a field as a real mode array."""
    assert observed.spectrum is not None
    if observed.spectrum.shape not in ((), basis.shape):
        raise observed.refusal(
            f"spectrum has shape {observed.spectrum.shape}, but the grid has shape {basis.shape}"
        )
    return basis.to_modes(np.broadcast_to(observed.spectrum, basis.shape))


def mode_covariances(
    basis: Basis, rows: Sequence[Array], columns: Sequence[Array], smoothing: int, threads: int,
    out: Array | None = None,
) -> Array:  # fmt: skip
    """The smoothed d_ab, `(rows, columns, modes)`, from the coefficients of deviations."""
    covariances = basis.empty_modes(len(rows), len(columns)) if out is None else out
    for a, row in enumerate(rows):
        for b, column in enumerate(columns):
            if rows is columns and b < a:
                covariances[a, b] = covariances[b, a].conj()
                continue
            factors = covariances[a, b].view(np.float64)
            task = partial(kernels.covariance, row, column, basis.pairs, factors)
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
    *,
    add: bool = False,
) -> None:
    """Set target a to Σ_b gains[a, b]·source b, or `add` that. `data` makes them innovations."""
    dtype = sources[0].dtype
    factors = np.ascontiguousarray(
        gains, np.result_type(dtype, np.complex64 if basis.pairs >= 0 else dtype)
    )
    coefficients, std, key, center, first_member = data or (None, None, None, False, 0)
    task = partial(
        kernels.gain, factors.view(dtype), list(sources), list(targets), basis.pairs,
        add, coefficients, std, key, first_member, center,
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
