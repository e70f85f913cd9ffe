"""Operators and predictions, which follow the caller's order of dimensions, in the analysis's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from fastenkf.containers.labelled.layout import Layout
from fastenkf.observations import OperatorObs, PredictedObs


def align_operator(
    given: OperatorObs | PredictedObs, layouts: Sequence[Layout]
) -> OperatorObs | PredictedObs:
    member_dim = layouts[0].member_dim
    if isinstance(given, PredictedObs):
        return replace(given, predicted=_members_first(given.predicted, member_dim))
    operator = given.operator
    if callable(operator):
        return replace(given, operator=lambda state: _members_first(operator(state), member_dim))
    return replace(given, operator=_reordered(operator, layouts))


def _members_first(predicted: Any, member_dim: Hashable) -> Any:
    is_labelled = isinstance(predicted, xr.DataArray) and member_dim in predicted.dims
    return predicted.transpose(member_dim, ...) if is_labelled else predicted


def _reordered(matrix: Any, layouts: Sequence[Layout]) -> Any:
    """A matrix on the variables flattened as the caller has them, for the order of `layouts`."""
    if all(layout.stored_dims == layout.dims[1:] for layout in layouts):
        return matrix
    columns, start = [], 0
    for layout in layouts:
        shape = [layout.axes[dim].size for dim in layout.stored_dims]
        numbers = xr.Variable(layout.stored_dims, np.arange(np.prod(shape)).reshape(shape))
        columns.append(start + numbers.transpose(*layout.dims[1:]).values.ravel())
        start += numbers.size
    matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.atleast_2d(matrix)
    # The analysis reports a wrong shape.
    return matrix[:, np.concatenate(columns)] if matrix.shape[1:] == (start,) else matrix
