"""From what is measured in the sea to what models hold, by TEOS-10."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.extras import import_extra
from fastenkf.io.observations.meanings import ABSOLUTE, CONSERVATIVE, IN_SITU, POTENTIAL, PRACTICAL

CHANGES = {
    (IN_SITU, POTENTIAL): "in-situ to potential temperature",
    (IN_SITU, CONSERVATIVE): "in-situ to conservative temperature",
    (PRACTICAL, ABSOLUTE): "practical to absolute salinity",
}
# Where none is measured. One unit more moves a potential temperature at 2,000 m by 0.002 K.
_USUAL_SALINITY = 35.0


def depth_of(dbar: Array, lat: Array) -> Array:
    """Pressures a little below zero are those of the surface."""
    with np.errstate(all="ignore"):
        return np.asarray(-_gsw().z_from_p(np.maximum(dbar, 0), np.nan_to_num(lat)))


def in_form(
    form: str, values: Array, depth: Array, lat: Array, lon: Array, salinity: Array | None
) -> Array:
    """In-situ temperatures in °C, or practical salinities, as `form` has them."""
    gsw = _gsw()
    lat, lon = (np.where(np.abs(one) <= most, one, 0) for one, most in ((lat, 90), (lon, 360)))
    with np.errstate(all="ignore"):
        dbar = gsw.p_from_z(-np.clip(np.nan_to_num(depth), 0, 12_000), lat)
        if form == ABSOLUTE:
            return np.asarray(gsw.SA_from_SP(values, dbar, lon, lat))
        practical = np.nan_to_num(np.nan if salinity is None else salinity, nan=_USUAL_SALINITY)
        convert = gsw.pt0_from_t if form == POTENTIAL else gsw.CT_from_t
        return np.asarray(convert(gsw.SR_from_SP(practical), values, dbar))


def _gsw() -> Any:
    return import_extra("gsw", "argo", "converting the sea's pressure and temperature")
