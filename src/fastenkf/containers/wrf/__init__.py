"""The conventions of WRF's history and input files.

`quantities` lists what instruments see, `air` has the formulas and `probe` takes them to the
stations. `names` reads the names in observation files, `fields` knows the stored variables and
`levels` their layers, and `meshes` places the fire mesh and turns the winds.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator
from functools import cached_property

import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.containers.conventions import Conventions, Follower, LevelGiven, Meaning, Recipe
from fastenkf.containers.wrf import fields, levels, meshes, names
from fastenkf.containers.wrf.quantities import FORMULAS, WrfQuantity


def is_wrf(dataset: xr.Dataset) -> bool:
    """Whether WRF wrote it, even if it has since lost most of its variables or attributes."""
    dims = {re.sub("_(stag|subgrid)$", "", str(dim)) for dim in dataset.dims}
    title = str(dataset.attrs.get("TITLE", ""))
    if not {"south_north", "west_east"} <= dims or re.search("GEOGRID|METGRID", title):
        return False
    return (
        "WRF" in title
        or "MAP_PROJ" in dataset.attrs
        or not {"PB", "PHB", "XLAT", "FXLAT"}.isdisjoint(dataset.variables)
        or any("MemoryOrder" in one.attrs for one in dataset.variables.values())
    )


class Wrf(Conventions):
    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._stored = {str(name): one for name, one in dataset.variables.items()}

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        return fields.bounds(self._stored)

    @cached_property
    def kept(self) -> list[str]:  # type: ignore[override]
        return [name for name, one in self._stored.items() if fields.is_kept(name, one)]

    @cached_property
    def _all_quantities(self) -> dict[str, WrfQuantity]:
        return {name: WrfQuantity(name, self._dataset) for name in FORMULAS}

    @cached_property
    def quantities(self) -> dict[str, WrfQuantity]:  # type: ignore[override]
        offered = self._all_quantities.items()
        return {name: one for name, one in offered if one.terms and name not in self._stored}

    def with_coordinates(self, dataset: xr.Dataset) -> xr.Dataset:
        return meshes.with_coordinates(dataset)

    def recipes(self, dim: Hashable) -> Iterator[Recipe]:
        return levels.recipes(self._dataset, dim)

    def padding(self, name: str) -> Array | None:
        return meshes.padding(self._dataset, name)

    def quantity_for(self, name: str, units: str, level: LevelGiven) -> Meaning | None:
        meaning = names.meaning_of(name, units, level, self._stored)
        if meaning is None or meaning.name in self._stored:
            return None
        level = "surface" if meaning.at_surface or level is None else level
        return meaning._replace(lacks=self._all_quantities[meaning.name].lacks(level))

    def followers(self, updated: Collection[str]) -> list[Follower]:
        return fields.followers(self._stored, self._dataset.attrs.get("USE_THETA_M"), updated)
