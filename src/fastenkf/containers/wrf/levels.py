"""The pressures and heights of WRF's levels and of their faces, and the depths of its soil."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import partial

import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.containers.conventions import Recipe
from fastenkf.containers.labelled.parametric import restagger
from fastenkf.containers.wrf.air import GRAVITY
from fastenkf.grid.formulas import itself
from fastenkf.grid.levels import Measure


def recipes(dataset: xr.Dataset, dim: Hashable) -> Iterator[Recipe]:
    size = dataset.sizes[dim]
    if dim in ("bottom_top", "bottom_top_stag"):
        total = partial(_total, size)
        yield Recipe(Measure("pressure"), total, {"change": "P", "base": "PB"})
        yield Recipe(Measure("length", 1 / GRAVITY, "up"), total, {"change": "PH", "base": "PHB"})
    elif dim == "soil_layers_stag":
        yield Recipe(Measure("length", 1.0, "down"), itself, {"values": "ZS"})


def _total(layers: int, change: Array, base: Array) -> Array:
    total = change + base
    return total if total.shape[-2] == layers else restagger(layers, total)
