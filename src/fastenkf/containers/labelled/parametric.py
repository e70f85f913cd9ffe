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


def hybrid_without_p0(a: Array, b: Array, ps: Array, unit: float) -> Array:
    """An `a` without units is a share of 1000 hPa if it stays below 1, and else is in `unit`."""
    return a * (1e5 if np.nanmax(a) <= 1 else unit) + b * ps


def hybrid_of_faces(ap: Array, b: Array, ps: Array) -> Array:
    """FV3's layers lie at the logarithmic mean of the pressures above and below them."""
    faces = ap + b * ps
    upper, lower = faces[..., :-1, :], faces[..., 1:, :]
    return np.where(upper * lower > 0, (lower - upper) / np.log(lower / upper), (upper + lower) / 2)


def hybrid_height(a: Array, b: Any = 0.0, orog: Any = 0.0) -> Array:
    return a + b * orog


def sleve(a: Array, ztop: Array, b1: Array, zsurf1: Array, b2: Array, zsurf2: Array) -> Array:
    return a * ztop + b1 * zsurf1 + b2 * zsurf2


def ocean_sigma(sigma: Array, depth: Array, eta: Any = 0.0) -> Array:
    return eta - np.abs(sigma) * (depth + eta)  # some models count it from 0 to 1


def ocean_double_sigma(
    sigma: Array, depth: Array, z1: Array, z2: Array, a: Array, href: Array
) -> Array:
    """Sigma runs from 0 at the surface, through 1 between the two stacks, to 2 at the floor."""
    sigma, depth, z1, z2, href = map(np.abs, (sigma, depth, z1, z2, href))
    slope = 2 * a / np.where(z1 == z2, 1, z1 - z2)
    between = (z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(slope * (depth - href))
    return -np.where(sigma <= 1, sigma * between, between + (sigma - 1) * (depth - between))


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
    "ocean_sigma/general_coordinate": ("length", ocean_sigma, "depth eta"),  # FVCOM
    "ocean_double_sigma_coordinate": ("length", ocean_double_sigma, "depth z1 z2 href"),
    "ocean_s_coordinate": ("length", ocean_s, "depth depth_c eta"),
    "ocean_s_coordinate_g1": ("length", ocean_s_g1, "depth depth_c eta"),
    "ocean_s_coordinate_g2": ("length", ocean_s_g2, "depth depth_c eta"),
    "ocean_sigma_z_coordinate": ("length", ocean_sigma_z, "depth depth_c eta zlev"),
}
