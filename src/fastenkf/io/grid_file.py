"""Coordinates from a file of their own, as FESOM, MPAS and NEMO keep them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.coordinates import in_degrees, placing_names
from fastenkf.containers.labelled.not_data import land_mask_names
from fastenkf.containers.labelled.roles import Role, all_roles, stored_attrs, units_of
from fastenkf.containers.labelled.vertical import level_terms
from fastenkf.grid import to_latlon, unit_vectors
from fastenkf.io.netcdf import unpacked
from fastenkf.io.stores import open_any

Variables: TypeAlias = dict[Hashable, xr.Variable]

_HORIZONTAL = ("lat", "lon", "y", "x")
_DEGREES: dict[Any, str] = {"lat": "degrees_north", "lon": "degrees_east"}
# NEMO's grids all have the same dimensions, so only a name tells which one a variable is on.
_ON_FACES = {
    "u": r"u(|b|n|o|os|oce|bar|tau\w*|_ice|[bn]2?_bf?)|vozocrtx|sozotaux|tauuo|ssu_m|siu",
    "v": r"v(|b|n|o|os|oce|bar|tau\w*|_ice|[bn]2?_bf?)|vomecrty|sometauy|tauvo|ssv_m|siv",
}


def with_grid(
    stored: xr.Dataset, member_dim: Hashable | None, grid_path: Path, path: Path
) -> xr.Dataset:
    """A forecast at one time, with the positions, levels and land masks of another file."""
    with open_any(grid_path.resolve(), grid_path) as opened:
        grid = _with_usual_names(opened)
        matcher = _Matcher(stored, member_dim, grid, f"{path} and {grid_path}")
        variables = dict(stored.variables)
        placed = dict(matcher.positions())
        if not placed:
            raise InputError(
                f"{grid_path} has no latitudes and longitudes, nor x and y, that fit {path}: "
                f"its sizes are {dict(grid.sizes)}, and the forecast's {dict(stored.sizes)}"
            )
        for name in placed:
            # The forecast's own give way: NEMO leaves zeros in them over land.
            for own in matcher.own_positions(name):
                variables.pop(own, None)
        for name, positions in placed.items():
            variables |= positions
            field = variables[name] = variables[name].copy(deep=False)
            field.attrs = field.attrs | {"coordinates": " ".join(map(str, positions))}
        variables |= matcher.levels()
        extra = {name: one for name, one in matcher.others() if name not in variables}
        whole = xr.Dataset(variables | extra, attrs=grid.attrs | stored.attrs)
        wanted = {*level_terms(whole), *land_mask_names(whole), *placing_names(whole)}
        variables |= {name: one.compute() for name, one in extra.items() if name in wanted}
        return xr.Dataset(variables, attrs=whole.attrs)


class _Matcher:
    """Pairs the dimensions of a grid with a variable's: by name, else by size."""

    def __init__(
        self, stored: xr.Dataset, member_dim: Hashable | None, grid: xr.Dataset, both: str
    ) -> None:
        self._stored, self._grid, self._both = stored, grid, both
        self._ours, self._theirs = all_roles(stored), all_roles(grid)
        self._fields = {
            name: [dim for dim in one.dims if dim != member_dim]
            for name, one in stored.variables.items()
            if one.dtype.kind in "fiu" and one.dims != (name,)
            if self._ours[name] not in _HORIZONTAL or member_dim in one.dims
        }
        self._spans: dict[Hashable, Hashable] = {}  # our horizontal dimensions, and the grid's

    def positions(self) -> Iterator[tuple[Hashable, Variables]]:
        """For each field that the grid fits, its two coordinates."""
        pairs = self._pairs("lat", "lon") or self._pairs("y", "x")
        for name, dims in self._fields.items():
            for pair in sorted(pairs, key=lambda pair: pair[0] != f"lat_{self._point(name)}"):
                theirs = [self._grid.variables[one] for one in pair]
                span = list(dict.fromkeys(dim for one in theirs for dim in one.dims))
                if span and (ours := self._match(span, dims)):
                    self._spans |= {our: their for their, our in ours.items()}
                    yield name, dict(self._renamed(one, ours) for one in pair)
                    break

    def own_positions(self, name: Hashable) -> list[Hashable]:
        dims = set(self._fields[name])
        return [
            other
            for other, one in self._stored.variables.items()
            if self._ours[other] in ("lat", "lon") and one.dims and set(one.dims) <= dims
        ]

    def levels(self) -> Variables:
        """For the vertical dimensions whose own coordinate has no units, or is absent."""
        found: Variables = {}
        variables = self._stored.variables
        for dim in {dim for dims in self._fields.values() for dim in dims} - set(self._spans):
            own = variables.get(dim)
            if self._ours[dim] not in ("level", None) or (own is not None and units_of(own)):
                continue
            fitting = [
                name
                for name, one in self._grid.variables.items()
                if one.ndim == 1 and self._theirs[name] == "level" and one.dtype.kind in "fiu"
                if one.size == self._stored.sizes[dim] > 1
                if one.dims == (dim,) or (self._ours[dim] and dim not in self._grid.dims)
            ]
            order = ("depth_w", "depth_t") if str(dim).endswith("w") else ("depth_t",)
            named = [name for name in (*order, dim) if name in fitting]
            if named or len(fitting) == 1:
                one = self._grid.variables[(named or fitting)[0]]
                found[dim] = xr.Variable([dim], one.values, one.attrs)
        return found

    def others(self) -> Iterator[tuple[Hashable, xr.Variable]]:
        """What else the grid holds, on our dimensions where it has a counterpart of them."""
        masks, sizes = land_mask_names(self._grid), self._stored.sizes
        layouts = sorted(map(tuple, self._fields.values()), key=str)
        for name, one in self._grid.variables.items():
            if one.dtype.kind not in "fiu" and one.ndim:
                continue
            if name in masks:
                for dims in dict.fromkeys(layouts):
                    if ours := self._match(list(one.dims), list(dims), strictly=False):
                        yield self._renamed(name, ours)
            elif self._theirs[name] not in _HORIZONTAL and all(
                sizes.get(dim, size) == size for dim, size in one.sizes.items()
            ):
                yield name, one

    def _pairs(self, first: Role, second: Role) -> list[tuple[Hashable, Hashable]]:
        variables = self._grid.variables
        firsts, seconds = (
            [n for n in placing_names(self._grid) if self._theirs[n] == role]
            for role in (first, second)
        )

        def belong(a: Hashable, b: Hashable) -> bool:
            return variables[a].dims == variables[b].dims or len(firsts) == len(seconds) == 1

        def stem(name: Hashable) -> str:
            return re.sub("lat(itude)?|lon(g|gitude)?", "", str(name).lower())

        pairs = [(a, b) for a in firsts for b in seconds if belong(a, b)]
        return [(a, b) for a, b in pairs if stem(a) == stem(b)] or pairs

    def _point(self, name: Hashable) -> str:
        """Which of NEMO's points a variable lies on."""
        told = f"{self._stored.variables[name].dims} {self._stored.attrs.get('name', '')}".lower()
        if found := re.search(r"(?:grid_|depth)([uv])\b", told):
            return found[1]
        return next((p for p, names in _ON_FACES.items() if re.fullmatch(names, str(name))), "t")

    def _match(
        self, theirs: list[Hashable], ours: list[Hashable], strictly: bool = True
    ) -> dict[Hashable, Hashable] | None:
        sizes, found = self._grid.sizes, dict[Hashable, Hashable]()
        for dim in reversed(theirs):
            if dim in ours and sizes[dim] != self._stored.sizes[dim]:
                if not strictly:
                    return None
                raise InputError(
                    f"{self._both} are not on one grid: "
                    f"{dim!r} has {self._stored.sizes[dim]} and {sizes[dim]} points"
                )
            role = self._theirs[dim] if self._theirs[dim] in ("y", "x") else None
            fitting = [
                one
                for one in reversed(ours)
                if self._stored.sizes[one] == sizes[dim] and one not in found.values()
                if one not in sizes and (not strictly or self._ours[one] not in ("level", "time"))
                if role is None or self._ours[one] in (role, None, "lat", "lon")
            ]
            if dim not in ours and not fitting:
                return None
            found[dim] = dim if dim in ours else fitting[0]
        return found

    def _renamed(
        self, name: Hashable, dims: Mapping[Hashable, Hashable]
    ) -> tuple[Hashable, xr.Variable]:
        """A variable of the grid on our dimensions, under a name that is free."""
        one, role = self._grid.variables[name], self._theirs[name]
        ours = tuple(dims[dim] for dim in one.dims)
        values = unpacked(one)
        if role in _DEGREES:
            values = in_degrees(name, values)
            values.attrs = {"units": _DEGREES[role]}
        elif role is None:
            values = xr.Variable(one.dims, one.values, {"standard_name": "sea_binary_mask"})
        else:
            values.attrs = values.attrs | {"axis": role.upper()}
        if ours != one.dims:
            name = ours[0] if one.dims == (name,) else "_".join(map(str, (name, *ours)))
        return name, xr.Variable(ours, values.values, values.attrs)


def _with_usual_names(grid: xr.Dataset) -> xr.Dataset:
    """Without its time, and with coordinates that are known by their attributes."""
    roles = all_roles(grid)
    times = [d for d, n in grid.sizes.items() if n == 1 or (n and roles[d] in ("time", "member"))]
    grid = grid.isel(dict.fromkeys(times, 0))
    variables: Variables = {
        name: one for name, one in grid.variables.items() if one.size and roles[name] != "time"
    }
    found: Variables = {}
    for point in "tuv":  # NEMO
        for name, role in ((f"gphi{point}", "lat"), (f"glam{point}", "lon")):
            if (one := variables.pop(name, None)) is not None:
                found[f"{role}_{point}"] = _described(one, units=_DEGREES[role])
    for point in "tw":
        for name in (f"gdep{point}_1d", f"gdep{point}_0"):
            if name in variables and (depths := variables.pop(name)).ndim == 1:
                found[f"depth_{point}"] = _described(depths, units="m", positive="down")
    return xr.Dataset(found | variables | _face_centres(grid), attrs=grid.attrs)


def _face_centres(grid: xr.Dataset) -> Variables:
    """Of a mesh by the UGRID conventions that has none. FESOM's currents lie there."""
    for mesh in map(stored_attrs, grid.variables.values()):
        if mesh.get("cf_role") != "mesh_topology" or "face_coordinates" in mesh:
            continue
        roles, nodes = all_roles(grid), str(mesh.get("node_coordinates", "")).split()
        places = {roles[name]: name for name in nodes if name in grid.variables}
        corners = grid.variables.get(mesh.get("face_node_connectivity"))
        if corners is None or corners.ndim != 2 or not {"lat", "lon"} <= set(places):
            continue
        dim = mesh.get("face_dimension", corners.dims[0])
        index = unpacked(corners.transpose(dim, ...)).values - corners.attrs.get("start_index", 0)
        latlon = [in_degrees(places[r], unpacked(grid.variables[places[r]])) for r in _DEGREES]
        vectors = unit_vectors(np.column_stack(latlon).astype(np.float64))
        is_corner = (index >= 0) & (index < len(vectors))
        total = (vectors[np.where(is_corner, index, 0).astype(int)] * is_corner[..., None]).sum(1)
        centres = to_latlon(total / np.linalg.norm(total, axis=-1, keepdims=True).clip(1e-300))
        return {
            f"{role}_face": xr.Variable([dim], centres[:, k], {"units": units})
            for k, (role, units) in enumerate(_DEGREES.items())
        }
    return {}


def _described(variable: xr.Variable, **attrs: str) -> xr.Variable:
    return xr.Variable(variable.dims, unpacked(variable).values, attrs)
