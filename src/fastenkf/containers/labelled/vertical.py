"""How a dataset gives the levels of a vertical dimension. Only names and attributes are read.

Each of `_FINDERS` knows one convention, and yields recipes. The first of each kind counts.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.containers.conventions import Recipe
from fastenkf.containers.known_models import conventions_of
from fastenkf.containers.labelled import parametric
from fastenkf.containers.labelled.parametric import restagger
from fastenkf.containers.labelled.roles import (
    all_roles,
    role_of,
    stored_attrs,
    units_along,
    units_of,
)
from fastenkf.grid.formulas import itself
from fastenkf.grid.levels import Measure

_GRAVITY = 9.80665
# Patterns for the standard name, else for the name, of a field that holds levels.
_PRESSURES = (
    r"(air|mid_level)_pressure|sea_water_pressure\w*",
    r"p|pres|press|pressure|pfull|p3d|pmid",
)
_HEIGHTS = (
    r"altitude|height(_above_\w+)?|geopotential(_height)?|geometric_height\w*|mid_layer_heights",
    r"z|zg|z3|gh|hhl|height|altitude|z_(rho|w|mc|ifc)|zgrid|zmid|zcoor",
)
_DEPTHS = r"depth(_below_\w+)?", r"g?depth?[tuvw]?(_\w+)?"
_NOMINAL = r"hybrid|model.level.number|generalized.height|\b(ref|approx) (full|half)\b.* pressure"
_TERRAIN = r"surface_(altitude|geopotential)", r"orog(raphy)?|hsurf|terrain|topography_c"
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"


class Described(NamedTuple):
    plain: Measure | None = None  # of the dimension's own coordinate, if that is a true level
    recipes: tuple[Recipe, ...] = ()
    lack: str = ""
    is_nominal: bool = False  # the coordinate says that it is no pressure, height or depth
    is_above_ground: bool = False  # its heights are; then a last recipe may give the altitudes

    @property
    def has_altitudes(self) -> bool:
        """Beside heights above the ground."""
        measures = [self.plain, *(recipe.measure for recipe in self.recipes)]
        return sum(one.kind == "length" for one in measures if one) > 1


def describe_levels(dataset: xr.Dataset, dim: Hashable) -> Described:
    """What is known of a vertical dimension, or of a scalar vertical coordinate."""
    plain, lack = _own_measure(dataset, dim), ""
    usable = []
    for finder in _FINDERS if dim in dataset.dims else ():
        for recipe in finder(dataset, dim):
            if absent := [name for name in recipe.terms.values() if name not in dataset.variables]:
                lack = f"its levels are computed from {absent[0]!r}, which the ensemble lacks"
            else:
                usable.append(recipe)
    found: dict[str, Recipe] = {}
    for recipe in usable:
        if plain is None or recipe.measure.kind != plain.kind:
            found.setdefault(recipe.measure.kind, recipe)
    recipes, own = list(found.values()), dataset.variables.get(dim)
    heights = found.get("length")
    if plain and plain.kind == "length" and dataset.sizes.get(dim, 1) > 1:
        heights = Recipe(plain, itself, {"values": dim})
    is_above_ground = False
    if heights and (is_above_ground := _is_above_ground(dataset, heights)):
        lengths = (one for one in usable if one.measure.kind == "length")
        given = next((one for one in lengths if not _is_above_ground(dataset, one)), None)
        recipes += filter(None, [given or _over_terrain(dataset, dim, heights)])
    is_nominal = own is not None and _is_nominal(own)
    return Described(plain, tuple(recipes), lack, is_nominal, is_above_ground)


def says_above_ground(attrs: Mapping[Any, Any]) -> bool:
    """CF's `height` is, unless its long name has another datum."""
    meaning, title = (str(attrs.get(key, "")).lower() for key in ("standard_name", "long_name"))
    if re.search(r"sea.level|\ba?m?sl\b|geoid|ellipsoid", title):
        return False
    is_said = re.search(r"above.(the.)?(ground|surface|terrain)|\bagl\b", f"{meaning} {title}")
    return meaning == "height" or bool(is_said)


def _is_above_ground(dataset: xr.Dataset, recipe: Recipe) -> bool:
    name = recipe.terms.get("values")
    is_height = name is not None and recipe.measure.positive == "up"
    return is_height and says_above_ground(dataset.variables[name].attrs)


def _over_terrain(dataset: xr.Dataset, dim: Hashable, heights: Recipe) -> Recipe | None:
    for name, variable in dataset.variables.items():
        is_terrain = variable.ndim and dim not in variable.dims and _fits(_TERRAIN, name, variable)
        if is_terrain and (unit := _metres_per_unit(variable)):
            return Recipe(
                Measure("length", 1.0, "up"), partial(_lifted, heights.function),
                {**heights.terms, "terrain": name},
                {"values": heights.measure.unit, "terrain": unit},
            )  # fmt: skip
    return None


def _lifted(function: Callable[..., Array], terrain: Array, **terms: Array) -> Array:
    return function(**terms) + terrain


def level_terms(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that levels are computed from, and those that say how."""
    dims = [dim for dim in dataset.dims if role_of(dataset, dim) in ("level", None)]
    recipes = [recipe for dim in dims for recipe in describe_levels(dataset, dim).recipes]
    names = [name for recipe in recipes for name in recipe.terms.values()]
    names += [name for name, one in dataset.variables.items() if _is_parametric(one)]
    return list(dict.fromkeys(names + [name for name in ("Vtransform",) if name in dataset]))


def _own_measure(dataset: xr.Dataset, dim: Hashable) -> Measure | None:
    variable = dataset.variables.get(dim)
    if variable is None or variable.dtype.kind not in "fiu" or variable.ndim > 1:
        return None
    title = f"{variable.attrs.get('standard_name', '')} {variable.attrs.get('long_name', '')}"
    measure = Measure.known(units_of(variable))
    if measure is None or _is_nominal(variable):
        return None
    if measure.kind == "pressure":
        return measure
    positive, words = _positive(variable), f"{dim} {title}".lower()
    if (variable.values <= 0).all() and variable.values.any():
        positive = "up"  # even if it is called a depth
    elif positive is None and (named := re.search("depth|soil|height|altitude", words)):
        positive = "down" if named[0] in ("depth", "soil") else "up"
    return measure._replace(positive=positive)


def _positive(variable: xr.Variable) -> str | None:
    stated = str(variable.attrs.get("positive", "")).strip().lower()
    return stated if stated in ("up", "down") else None


def _is_nominal(variable: xr.Variable) -> bool:
    meaning, title = (str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    is_named_so = re.search(_NOMINAL, f"{meaning} {title}".lower())
    return meaning in parametric.FORMULAS or bool(is_named_so)


def _is_parametric(variable: xr.Variable) -> bool:
    """FVCOM's coordinate has the nodes as a second dimension."""
    is_named_so = str(variable.attrs.get("standard_name")) in parametric.FORMULAS
    return is_named_so and variable.ndim in (1, 2)


def _from_formula_terms(dataset: xr.Dataset, dim: Hashable) -> Iterator[Recipe]:
    for own, variable in dataset.variables.items():
        if (variable.dims == (dim,) or own == dim) and _is_parametric(variable):
            text = str(stored_attrs(variable).get("formula_terms", ""))
            terms = {key.lower(): name for key, name in re.findall(r"(\w+)\s*:\s*(\S+)", text)}
            for recipe in _parametric(dataset, variable.attrs["standard_name"], terms):
                yield _at_level_numbers(dataset, dim, recipe)


def _at_level_numbers(dataset: xr.Dataset, dim: Hashable, recipe: Recipe) -> Recipe:
    """CDO keeps all coefficients on a dimension that the coordinate counts from 1."""
    b, own = dataset.variables.get(recipe.terms.get("b")), dataset.variables.get(dim)
    if b is None or own is None or dim in b.dims or not b.ndim:
        return recipe
    if not np.isin(own.values, np.arange(max(b.shape)) + 1).all():
        return recipe
    return replace(recipe, function=partial(_layers, recipe.function, own.values.astype(int) - 1))


def _layers(function: Callable[..., Array], layers: Array, **terms: Array) -> Array:
    return function(**terms)[..., layers, :]


def _parametric(
    dataset: xr.Dataset, standard_name: str, terms: Mapping[str, Hashable], **constants: Any
) -> Iterator[Recipe]:
    kind, function, measured = parametric.FORMULAS[standard_name]
    wanted = inspect.signature(function).parameters
    terms = {key: name for key, name in terms.items() if key in wanted}
    if terms.get("eta") not in dataset.variables:
        terms.pop("eta", None)  # a sea at rest, which is near enough
    lacks_p0 = standard_name == _HYBRID and terms.get("p0") not in dataset.variables
    if lacks_p0 and "a" in terms:
        terms.pop("p0", None)
        if Measure.known(units_along(dataset, terms["a"])):
            terms["ap"] = terms.pop("a")
    if any(p.default is p.empty and key not in {*terms, *constants} for key, p in wanted.items()):
        return
    units = {
        key: Measure.known(units_of(dataset.variables[terms[key]]))
        for key in measured.split()
        if terms.get(key) in dataset.variables
    }
    # A term without units has those of the first that states any.
    usual = next((one for one in units.values() if one), Measure())
    factors = {key: (one or usual).unit for key, one in units.items()}
    if lacks_p0 and "a" in terms and "ap" not in terms:
        function, constants = parametric.hybrid_without_p0, {"unit": usual.unit}
    function = partial(function, **constants)
    if standard_name.startswith("ocean"):
        yield Recipe(Measure(kind, 1.0, "down"), partial(_negated, function), terms, factors)
    else:
        yield Recipe(Measure(kind, 1.0, "up"), function, terms, factors)


def _negated(function: Callable[..., Array], **terms: Array) -> Array:
    return -function(**terms)


def _from_roms(dataset: xr.Dataset, dim: Hashable) -> Iterator[Recipe]:
    """ROMS and CROCO, whose constants may be variables or global attributes."""
    if dim not in ("s_rho", "s_w"):
        return
    variables, attrs, end, size = dataset.variables, dataset.attrs, str(dim)[2], dataset.sizes[dim]
    terms: dict[str, Hashable] = {"depth": "h", "eta": "zeta"}
    constants: dict[str, Any] = {}
    for key, name in {"c": f"Cs_{end}", "depth_c": "hc"}.items():
        if name not in variables and np.size(attrs.get(name, ())) in (1, size):
            constants[key] = np.reshape(attrs[name], (-1, 1)).astype(np.float64)
        else:
            terms[key] = name
    if dim in variables and variables[dim].dtype.kind == "f" and variables[dim].values.max() <= 0:
        terms["s"] = dim
    else:
        s = (np.arange(size) + 0.5) / size if end == "r" else np.linspace(0, 1, size)
        constants["s"] = s[:, None] - 1
    is_new = str(attrs.get("VertCoordType", "")).strip().upper() == "NEW"
    form = variables["Vtransform"] if "Vtransform" in variables else attrs.get("Vtransform")
    is_new = is_new if form is None else np.ravel(form)[0] == 2
    yield from _parametric(dataset, f"ocean_s_coordinate_g{1 + is_new}", terms, **constants)


def _from_cam(dataset: xr.Dataset, dim: Hashable) -> Iterator[Recipe]:
    """The coefficients as CAM and CDO name them, without `formula_terms`."""
    variables = dataset.variables
    own = variables.get(dim)
    is_hybrid = own is not None and _is_nominal(own)
    title = "" if own is None else str(own.attrs.get("long_name"))
    ps = next((name for name in ("PS", "ps", "aps", "sp", "lnsp") if name in variables), "PS")
    for a, b, place in (("hyam", "hybm", "layer midpoints"), ("hyai", "hybi", "layer interfaces")):
        if a not in variables:
            continue
        # CDO gives the coefficients a dimension of their own.
        is_whole = variables[a].shape[-1:] == (dataset.sizes[dim],)
        is_counted = place in title and units_along(dataset, dim) == "level"
        if dim in variables[a].dims or (is_hybrid and (is_whole or is_counted)):
            terms = {"b": b, "ps": ps}
            terms |= {"ap": a} if Measure.known(units_of(variables[a])) else {"a": a, "p0": "P0"}
            for recipe in _parametric(dataset, _HYBRID, terms):
                if ps == "lnsp":
                    function = partial(_of_logarithm, recipe.function)
                    recipe = replace(recipe, function=function, factors={**recipe.factors, "ps": 1})
                yield _at_level_numbers(dataset, dim, recipe)


def _of_logarithm(function: Callable[..., Array], ps: Array, **terms: Array) -> Array:
    """The IFS stores ln(ps / Pa) on one of its levels."""
    return function(ps=np.exp(np.fmax.reduce(ps, axis=-2, keepdims=True)), **terms)


def _from_fv3(dataset: xr.Dataset, dim: Hashable) -> Iterator[Recipe]:
    """GFDL's models and the UFS, whose coefficients are of the faces and may be attributes."""
    variables, attrs, faces = dataset.variables, dataset.attrs, dataset.sizes[dim] + 1
    if dim != "pfull" or dim not in variables or not _is_nominal(variables[dim]):
        return
    ps = next((name for name in ("ps", "pressfc") if name in variables), "ps")
    terms: dict[str, Hashable] = {"ps": ps}
    constants = {}
    for key, name in {"ap": "ak" if "ak" in {*variables, *attrs} else "pk", "b": "bk"}.items():
        if name not in variables and np.size(attrs.get(name, ())) == faces:
            constants[key] = np.reshape(attrs[name], (-1, 1)).astype(np.float64)
        elif name in variables and faces not in variables[name].shape:
            return
        else:
            terms[key] = name
    units = {key: Measure.known(units_along(dataset, name)) for key, name in terms.items()}
    factors = {key: one.unit for key, one in units.items() if one}
    function = partial(parametric.hybrid_of_faces, **constants)
    yield Recipe(Measure("pressure", 1.0, "up"), function, terms, factors)


def _from_fields(dataset: xr.Dataset, dim: Hashable) -> Iterator[Recipe]:
    """A field of pressures, heights or depths on this dimension, else on the one between it."""
    roles, size = all_roles(dataset), dataset.sizes[dim]
    if roles[dim] not in ("level", None):
        return
    between = [
        other
        for other, length in dataset.sizes.items()
        if abs(length - size) == 1 and min(length, size) > 1 and _stem(other) == _stem(dim)
    ]
    for along in (dim, *between):
        for name, variable in dataset.variables.items():
            is_field = variable.ndim > 1 and along in variable.dims and variable.dtype.kind in "fiu"
            if is_field and (measure := _measure_of_field(dataset, name)):
                recipe = Recipe(measure, itself, {"values": name})
                yield recipe if along == dim else replace(recipe, function=partial(restagger, size))


def _measure_of_field(dataset: xr.Dataset, name: Hashable) -> Measure | None:
    variable = dataset.variables[name]
    title = f"{variable.attrs.get('long_name', '')} {variable.attrs.get('description', '')}"
    fits = partial(_fits, name=name, variable=variable)
    if not any(map(fits, (_PRESSURES, _HEIGHTS, _DEPTHS))):
        return None
    is_part = re.search("perturb|deviation|anomal|bounds|bnds", f"{name} {title}".lower())
    if is_part or (name == "P" and "PB" in dataset.variables):
        return None
    if fits(_HEIGHTS) and _is_geopotential(variable):
        return Measure("length", 1 / _GRAVITY, "up")
    measure = Measure.known(units_of(variable))
    if measure is None or (measure.kind == "pressure") != fits(_PRESSURES):
        return None
    return measure._replace(positive=_positive(variable) or ("down" if fits(_DEPTHS) else "up"))


def _fits(patterns: tuple[str, str], name: Hashable, variable: xr.Variable) -> bool:
    meaning = str(variable.attrs.get("standard_name", "")).strip()
    return bool(re.fullmatch(patterns[not meaning], meaning or str(name).lower()))


def _is_geopotential(variable: xr.Variable) -> bool:
    return bool(re.fullmatch(r"m2/?s-?2", re.sub(r"[\s*^.]", "", units_of(variable))))


def _metres_per_unit(variable: xr.Variable) -> float | None:
    if _is_geopotential(variable):
        return 1 / _GRAVITY
    measure = Measure.known(units_of(variable))
    return measure.unit if measure and measure.kind == "length" else None


def _stem(dim: Hashable) -> str:
    return re.sub(r"(P1|_stag|_?\d|_rho|_w)$", "", str(dim))


def _from_conventions(dataset: xr.Dataset, dim: Hashable) -> Iterator[Recipe]:
    return conventions_of(dataset).recipes(dim)


_FINDERS = (_from_conventions, _from_formula_terms, _from_roms, _from_cam, _from_fv3, _from_fields)
