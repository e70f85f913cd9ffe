"""The types that an ensemble may come in, and the way back to them."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_numbers
from fastenkf._support.errors import InputError
from fastenkf.containers.conventions import Conventions, Follower
from fastenkf.grid import Grid
from fastenkf.grid.levels import Vertical
from fastenkf.observations import Observations

_UNNAMED = "state"


@dataclass
class Field:
    """One variable of the caller's ensemble, not copied."""

    values: Array  # (members, *layer axes, *grid.shape); any dtype or layout, perhaps masked
    grid: Grid
    levels: Array | None = None  # the vertical coordinate, broadcastable to the layer axes
    period: float | None = None  # of a direction, which is analysed round the circle
    labels: tuple[str, tuple[str, ...], str] = ("", (), "")  # units, the grid's axes, the levels


class Container(ABC):
    """An ensemble of the caller's type, seen as named fields."""

    fields: dict[str, Field]
    is_lazy = False  # whether some of their values are Dask arrays
    given_levels: Mapping[str, Vertical] = MappingProxyType({})
    conventions = Conventions()
    followers: Sequence[Follower] = ()

    @abstractmethod
    def unpack(self, what: str, other: Any, *, single: bool = False) -> dict[str, Array]:
        """Views of another object of this type, with their axes in the order of `fields`.

        With `single` it is one state, without a member axis. `what` names it in errors.
        The caller checks the shapes.
        """

    @abstractmethod
    def restore(self, arrays: dict[str, Array], *, single: bool = False) -> Any:
        """The inverse of `unpack`: arrays as an object of the caller's type."""

    def align(self, observations: Observations) -> Observations:
        """The observations with any labelled values as plain arrays in the order of `fields`."""
        return observations

    def complete(self, analysis: Any) -> Any:
        """An analysis with the variables that follow others in step. In memory it is changed."""
        for name, terms, compute in self.followers:
            if not self.fields.keys() >= set(terms):
                continue
            arrays = self.unpack("the analysis", analysis)
            if isinstance(arrays[name], np.ndarray):
                for member, values in enumerate(arrays[name]):
                    values[...] = compute({term: arrays[term][member] for term in terms})
            else:
                analysis = self.restore(arrays | {name: compute({k: arrays[k] for k in terms})})
        return analysis

    def align_levels(self, name: str, values: Any) -> Any:
        """The values of `Levels` as a plain or Dask array, in the order of a field."""
        return values.data if is_labelled(values) else values

    def vertical(self, name: str) -> Vertical:
        """Where the layers of a variable lie."""
        return self.given_levels.get(name, Vertical())


class PlainContainer(Container):
    """An array, or a mapping of name to array."""

    def __init__(self, ensemble: Any, grid: Any) -> None:
        self._named = isinstance(ensemble, Mapping)
        given = ensemble if self._named else {_UNNAMED: ensemble}
        arrays = {name: as_numbers(f"variable {name!r}", item) for name, item in given.items()}
        if not arrays:
            raise InputError("the ensemble has no variables")
        grids = _default_grids(arrays) if grid is None else grids_by_name(grid, arrays)
        self.fields = {name: Field(array, grids[name]) for name, array in arrays.items()}

    def unpack(self, what: str, other: Any, *, single: bool = False) -> dict[str, Array]:
        if not self._named:
            return {_UNNAMED: as_numbers(what, other)}
        if not isinstance(other, Mapping) or not self.fields.keys() <= other.keys():
            raise InputError(f"{what} must be a mapping with the variables {list(self.fields)}")
        return {name: as_numbers(f"{what}[{name!r}]", other[name]) for name in self.fields}

    def restore(self, arrays: dict[str, Array], *, single: bool = False) -> Any:
        return arrays if self._named else arrays[_UNNAMED]


def open_container(ensemble: Any, grid: Any, levels: Any = None) -> Container:
    """Any ensemble as fields; unread if any of the state is a Dask array."""
    container = _open(ensemble, grid)
    if levels is not None:
        from fastenkf.containers.levels import take_levels

        take_levels(container, levels)
    return container


def _open(ensemble: Any, grid: Any) -> Container:
    if _holds_dask(ensemble):
        from fastenkf.containers.lazy import open_lazily

        container = open_lazily(ensemble, grid)
        container.is_lazy = _holds_dask([field.values for field in container.fields.values()])
        if container.is_lazy:
            return container
    if not is_labelled(ensemble):
        return PlainContainer(ensemble, grid)
    from fastenkf.containers.labelled.container import LabelledContainer

    return LabelledContainer(ensemble, grid)


def _holds_dask(given: Any) -> bool:
    if "dask.array" not in sys.modules or isinstance(given, np.ndarray):
        return False
    if hasattr(given, "__dask_graph__"):
        return given.__dask_graph__() is not None
    if isinstance(given, Mapping):
        return any(map(_holds_dask, given.values()))
    return isinstance(given, (list, tuple)) and any(map(_holds_dask, given))


def is_labelled(candidate: Any) -> bool:
    """Whether this is an xarray object, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(candidate, (xarray.DataArray, xarray.Dataset))


def grids_by_name(grid: Any, names: Mapping[str, Any]) -> dict[str, Grid]:
    """The `grid` argument, one Grid or a mapping of them, as a Grid for each variable."""
    grids = {name: grid.get(name) if isinstance(grid, Mapping) else grid for name in names}
    for name, one in grids.items():
        if not isinstance(one, Grid):
            raise InputError(f"grid must give a Grid for variable {name!r}, not {one!r}")
    return grids  # type: ignore[return-value]


def _default_grids(arrays: dict[str, Array]) -> dict[str, Grid]:
    """Unit grids. A variable whose shape ends in another's shares that grid, and has layers."""
    shapes = sorted({array.shape[1:] for array in arrays.values() if array.ndim > 1}, key=len)
    grids = {}
    for name, array in arrays.items():
        own = array.shape[1:]
        shape = next((shape for shape in shapes if own[-len(shape) :] == shape), (1,))
        if len(shape) > 3 or 0 in shape:
            raise InputError(
                f"variable {name!r} has shape {array.shape}, but a grid has 1 to 3 axes, none "
                "empty; pass grid= to make the axes before the grid's into layers"
            )
        grids[name] = _unit_grid(shape)
    return grids


@lru_cache(maxsize=8)
def _unit_grid(shape: tuple[int, ...]) -> Grid:
    return Grid(shape)


def remask(values: Array, like: Array) -> Array:
    """`values` with the mask of `like`, if that is a masked array."""
    if not isinstance(like, np.ma.MaskedArray):
        return values
    mask = np.ma.getmaskarray(like)
    mask = mask if values.shape == like.shape else np.broadcast_to(mask[0], values.shape)
    fill = like.fill_value if like.dtype.kind == "f" else None
    return np.ma.MaskedArray(values, mask.copy(), fill_value=fill)
