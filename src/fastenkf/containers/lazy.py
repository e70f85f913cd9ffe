"""The containers, with Dask arrays for values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.containers import Container, PlainContainer, is_labelled
from fastenkf.containers.labelled.container import LabelledContainer


def open_lazily(ensemble: Any, grid: Any) -> Container:
    """The ensemble as fields, none of which has been computed."""
    return _LazyLabelled(ensemble, grid) if is_labelled(ensemble) else _LazyPlain(ensemble, grid)


class _LazyLabelled(LabelledContainer):
    def array_of(self, variable: xr.Variable) -> Any:
        return variable.data


class _LazyPlain(PlainContainer):
    def __init__(self, ensemble: Any, grid: Any) -> None:
        named = isinstance(ensemble, Mapping)
        arrays = [_unwrapped(item) for item in (ensemble.values() if named else [ensemble])]
        shapes = [_placeholder(array) for array in arrays]
        super().__init__(dict(zip(ensemble, shapes, strict=True)) if named else shapes[0], grid)
        for field, array in zip(self.fields.values(), arrays, strict=True):
            if isinstance(array, da.Array):
                field.values = array  # type: ignore[assignment]


def _unwrapped(given: Any) -> Any:
    if not isinstance(given, (list, tuple)):
        return given.data if isinstance(given, xr.DataArray) else given
    try:
        return da.stack([_unwrapped(member) for member in given])
    except ValueError as error:
        raise InputError(f"the members do not form one array: {error}") from None


def _placeholder(array: Any) -> Any:
    if not isinstance(array, da.Array):
        return array
    if np.isnan(array.shape).any():
        raise InputError("the ensemble's shape is unknown; call compute_chunk_sizes() on it")
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)
