"""The parametric vertical coordinates of the CF conventions (appendix D), in Pa or in m upwards."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.grid.levels import Kind


def restagger(layers: int, values: Array) -> Array:
    """Levels of cells from those of their faces, or the reverse."""
    if layers > values.shape[-2]:
        width = [(0, 0)] * (values.ndim - 2) + [(1, 1), (0, 0)]
        values = np.pad(values, width, "reflect", reflect_type="odd")
    return (values[..., 1:, :] + values[..., :-1, :]) / 2


def ln_pressure(p0: Array, lev: Array) -> Array:
    return p0 * np.exp(-lev)


def sigma_pressure(sigma: Array, ps: Array, ptop: Any = 0.0) -> Array:
    return ptop + sigma * (ps - ptop)


def hybrid_pressure(b: Array, ps: Array, ap: Any = 0.0, a: Any = 0.0, p0: Any = 0.0) -> Array:
    return ap + a * p0 + b * ps


def hybrid_height(a: Array, b: Any = 0.0, orog: Any = 0.0) -> Array:
    return a + b * orog


def sleve(a: Array, ztop: Array, b1: Array, zsurf1: Array, b2: Array, zsurf2: Array) -> Array:
    return a * ztop + b1 * zsurf1 + b2 * zsurf2


def ocean_sigma(sigma: Array, depth: Array, eta: Any = 0.0) -> Array:
    return eta + sigma * (depth + eta)


def ocean_s(
    s: Array, depth: Array, a: Array, b: Any = 0.0, depth_c: Any = 0.0, eta: Any = 0.0
) -> Array:
    a = np.where(a == 0, 1e-6, a)  # no stretching is the limit
    c = (1 - b) * np.sinh(a * s) / np.sinh(a)
    c = c + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * c


def ocean_s_g1(s: Array, c: Array, depth: Array, depth_c: Any = 0.0, eta: Any = 0.0) -> Array:
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def ocean_s_g2(s: Array, c: Array, depth: Array, depth_c: Any = 0.0, eta: Any = 0.0) -> Array:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def ocean_sigma_z(
    sigma: Array, depth: Array, depth_c: Array, zlev: Array, eta: Any = 0.0, nsigma: Any = np.inf
) -> Array:
    follows = ~np.isnan(sigma) & (np.arange(sigma.shape[-2])[:, None] < nsigma)
    follows = np.isnan(zlev) if np.isnan(zlev).any() else follows
    return np.where(follows, eta + sigma * (np.minimum(depth_c, depth) + eta), zlev)


# By standard name: the kind of level, the formula, and those of its terms that are of that kind.
FORMULAS: dict[str, tuple[Kind, Callable[..., Array], str]] = {
    "atmosphere_ln_pressure_coordinate": ("pressure", ln_pressure, "p0"),
    "atmosphere_sigma_coordinate": ("pressure", sigma_pressure, "ps ptop"),
    "atmosphere_hybrid_sigma_pressure_coordinate": ("pressure", hybrid_pressure, "ps ap p0"),
    "atmosphere_hybrid_height_coordinate": ("length", hybrid_height, "a orog"),
    "atmosphere_sleve_coordinate": ("length", sleve, "ztop zsurf1 zsurf2"),
    "ocean_sigma_coordinate": ("length", ocean_sigma, "depth eta"),
    "ocean_s_coordinate": ("length", ocean_s, "depth depth_c eta"),
    "ocean_s_coordinate_g1": ("length", ocean_s_g1, "depth depth_c eta"),
    "ocean_s_coordinate_g2": ("length", ocean_s_g2, "depth depth_c eta"),
    "ocean_sigma_z_coordinate": ("length", ocean_sigma_z, "depth depth_c eta zlev"),
}
