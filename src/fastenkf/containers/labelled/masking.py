"""Masks the placeholders of a variable, so that the analysis leaves them out and as they are."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.containers.labelled.not_data import find_placeholders, land_mask_names
from fastenkf.containers.labelled.roles import dims_with_role, units_of


def land_masks(dataset: xr.Dataset, member_dim: Hashable) -> list[xr.Variable]:
    first = dict.fromkeys([member_dim, *dims_with_role(dataset, "time")], 0)
    found = (dataset.variables[name] for name in land_mask_names(dataset))
    return [mask.isel(first, missing_dims="ignore").compute() for mask in found]


def mask_placeholders(
    name: str, like: xr.Variable, values: Any, masks: Sequence[xr.Variable]
) -> Any | None:
    """`values`, which are those of `like`, as a masked array; None if they are all data."""
    if isinstance(values, np.ndarray):
        plain = values.reshape(like.shape)
        found = find_placeholders(name, like, lambda member, part: plain[member, part], masks)
        return found and np.ma.masked_array(values, _for_all(np, found.mask(), values))
    # Looking costs a pass over a Dask array, so it is kept for what is described as model output.
    if not (masks or units_of(like)):
        return None
    if (found := find_placeholders(name, like, _ByChunks(like.data), masks)) is None:
        return None
    da = sys.modules["dask.array"]
    return da.ma.masked_array(values, _for_all(da, found.mask(), values).rechunk(values.chunks))


def unmasked(values: Any) -> Any:
    return (np if isinstance(values, np.ndarray) else sys.modules["dask.array"]).ma.getdata(values)


def _for_all(library: Any, mask: Array, members: Any) -> Any:
    return library.broadcast_to(mask.reshape(members.shape[1:]), members.shape)


class _ByChunks:
    """Reads members of a Dask array along their first axis, keeping the rest of a chunk."""

    def __init__(self, values: Any) -> None:
        self._values, self._held = values, dict[int, tuple[int, Array]]()

    def __call__(self, member: int, part: slice) -> Array:
        values, ends = self._values, np.cumsum(self._values.chunks[1])
        start, stop, _ = part.indices(values.shape[1])
        first, held = self._held.get(member, (0, ()))
        if first + len(held) < stop:
            first, end = start, ends[np.searchsorted(ends, stop)]
            members = [0, len(values) - 1] if member == 0 else [member]  # these two are compared
            for number, one in zip(members, values[members, start:end].compute(), strict=True):
                self._held[number] = start, one
        return self._held[member][1][start - first : stop - first]
