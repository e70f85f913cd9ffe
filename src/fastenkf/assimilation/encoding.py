"""Settings and states as JSON with their arrays set apart. Nothing is built but what is listed."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

import fastenkf
from fastenkf._support.arrays import Array
from fastenkf.containers import is_labelled
from fastenkf.grid import Grid

_SETTINGS = (
    "ETKF", "LETKF", "RTPP", "RTPS", "DEnKF", "EnKF", "Levels", "MorphingEnKF", "PiEnKF",
    "Resampling", "SpectralEnKF", "Wavelet",
)  # fmt: skip
_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_GRID = ("shape", "_axes", "_positions", "_periods", "_spherical")


class NotStorableError(TypeError):
    """A value of a type that is not listed."""


def encode(value: Any, store: Callable[[Array], str]) -> Any:
    """What is not plain JSON becomes `{kind: content}`. `store` takes bytes away and names them."""

    def each(*items: Any) -> list[Any]:
        return [encode(one, store) for one in items]

    name = type(value).__name__
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, list):
        return each(*value)
    if isinstance(value, (tuple, set, frozenset, range, type({}.keys()))):
        return {"tuple": each(*value)}
    if is_labelled(value):
        own = value.data_vars.variables if name == "Dataset" else {value.name: value.variable}
        parts = ({k: _parts(v) for k, v in each.items()} for each in (own, value.coords.variables))
        return {name: each(*parts, _attributes(value.attrs))}
    if isinstance(value, Mapping):
        return {"mapping": [each(*pair) for pair in value.items()]}
    if isinstance(value, Grid):
        return {"Grid": each(*(getattr(value, key) for key in _GRID))}
    if isinstance(value, np.random.Generator) and type(value.bit_generator).__name__ in _GENERATORS:
        return {"Generator": each(value.bit_generator.state)}
    if name in _SETTINGS and type(value) is getattr(fastenkf, name):
        return {
            name: each({one.name: getattr(value, one.name) for one in dataclasses.fields(value)})
        }
    if sparse.issparse(value):
        rows = value.tocsr()
        return {"sparse": each(rows.data, rows.indices, rows.indptr, rows.shape)}
    if "cftime" in sys.modules and isinstance(value, sys.modules["cftime"].datetime):
        return {"date": [*value.timetuple()[:6], value.microsecond, value.calendar]}
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asanyarray(value.compute() if hasattr(value, "compute") else value)
        if isinstance(array, np.ma.MaskedArray):
            return {"masked": each(array.data, np.ma.getmaskarray(array), array.fill_value)}
        if array.dtype.kind == "O":
            return {"objects": each(array.ravel().tolist(), array.shape)}
        return {"array": [store(array), array.dtype.str, array.shape]}
    raise NotStorableError(name)


def decode(coded: Any, fetch: Callable[[str], Array]) -> Any:
    if not isinstance(coded, dict):
        return [decode(one, fetch) for one in coded] if isinstance(coded, list) else coded
    ((kind, content),) = coded.items()
    parts = decode(content, fetch)
    if kind in _SETTINGS:
        return getattr(fastenkf, kind)(**parts[0])
    if kind == "array":
        name, dtype, shape = parts
        stored = fetch(name)
        is_raw = np.dtype(dtype).kind not in "iuf"
        return (stored.view(dtype) if is_raw else stored.astype(dtype, copy=False)).reshape(shape)
    if kind in ("float", "tuple", "mapping"):
        return {"float": float, "tuple": tuple, "mapping": dict}[kind](parts)
    return _BUILDERS[kind](*parts)


def _parts(variable: Any) -> tuple[Any, ...]:
    return variable.dims, variable.values, _attributes(variable.attrs)


def _attributes(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """They may be anything. What cannot be stored becomes text."""

    def storable(value: Any) -> Any:
        try:
            encode(value, lambda _: "")
        except NotStorableError:
            return str(value)
        return value

    return {key: storable(value) for key, value in attrs.items()}


def _dataset(variables: Any, coords: Any, attrs: Any) -> Any:
    import xarray as xr

    return xr.Dataset(variables, coords, attrs)


def _data_array(variables: Any, coords: Any, attrs: Any) -> Any:
    import xarray as xr

    ((name, (dims, values, _)),) = variables.items()
    return xr.DataArray(values, coords, dims, name, attrs)


def _grid(*parts: Any) -> Grid:
    grid = Grid.__new__(Grid)
    vars(grid).update(zip(_GRID, parts, strict=True))
    return grid


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits = getattr(np.random, _GENERATORS[_GENERATORS.index(state["bit_generator"])])()
    bits.state = state
    return np.random.Generator(bits)


def _date(*parts: Any) -> Any:
    import cftime

    return cftime.datetime(*parts[:7], **{"calendar": parts[7]})


_BUILDERS: dict[str, Callable[..., Any]] = {
    "Dataset": _dataset,
    "DataArray": _data_array,
    "Grid": _grid,
    "Generator": _generator,
    "date": _date,
    "sparse": lambda *parts: sparse.csr_matrix(parts[:3], parts[3]),
    "masked": lambda data, mask, fill: np.ma.MaskedArray(data, mask, fill_value=fill),
    "objects": lambda items, shape: np.array(items, object).reshape(shape),
}
