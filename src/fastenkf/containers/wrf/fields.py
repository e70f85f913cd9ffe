"""What an analysis must know of the variables that WRF stores. They are listed in its Registry."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fastenkf.containers.conventions import Follower
from fastenkf.containers.wrf.air import R_DRY, R_VAPOUR, THETA_BASE

# Not every Q is an amount: QFX is a flux, and QSHEAR a tendency.
_AMOUNTS = re.compile(
    r"Q[NVZ]?(VAPOR|CLOUD|RAIN|ICE[23]?|SNOW|GRAUP(EL)?|HAIL)|QN(DROP|CCN|IN|WFA|IFA|BCA)"
    r"|Q(I[RB]2?|ZI|(V|A)OLI[23]?|[DTCR]CN|[CIRS]_(CU|BL)|2|KE)|TKE(_PBL)?"
    r"|SMOIS|SH2O|SNOWH?|CANWAT|F?(GRN|CAN)[HQ]FX|FMC_GC?"
)
_FRACTIONS = re.compile(r"CLDFRA|SNOWC|SEAICE|FIRE_AREA|(AVG_)?FUEL_FRAC")
_TOTALS = re.compile(
    r"RAIN(C|SH|NC)|(SNOW|GRAUPEL|HAIL|CLOUD)NC|(SF|UD)ROFF|SFCEVP|POTEVP|SNOWFALLAC|RAIN_OLD"
    r"|(I_)?AC([SL]W(UP|DN)[TB]C?|GRDFLX|SNOW|SNOM|RUNOFF|HFX|LHF)|I_RAINN?C|(PREC|SNOW)_ACC_N?C"
    r"|AFWA_TOTPRECIP"
)
# The ground, its categories and the map, which no observation moves.
_FIXED = re.compile(
    r"HGT|PB|PHB|MUB|MAPFAC_\w+|MF_VX_INV|[EF]|(SIN|COS)ALPHA|CLAT|XLAND|(LAND|LAKE)MASK|LU_INDEX"
    r"|(IVG|ISL)TYP|NEST_POS|VAR(_SSO)?|NFUEL_CAT|ZSF|DZD[XY]F"
)
# In single precision a temperature near 300 K is known to about this.
_ROUNDING = 6e-5


def bounds(names: Collection[str]) -> dict[str, tuple[float, float]]:
    amounts = {name: (0.0, math.inf) for name in names if _AMOUNTS.fullmatch(name)}
    return amounts | {name: (0.0, 1.0) for name in names if _FRACTIONS.fullmatch(name)}


def is_kept(name: str, variable: xr.Variable) -> bool:
    is_total = "accumulated" in str(variable.attrs.get("description", "")).lower()
    return is_total or bool(_TOTALS.fullmatch(name) or _FIXED.fullmatch(name))


def followers(
    stored: Mapping[str, xr.Variable], use_theta_m: Any, updated: Collection[str]
) -> list[Follower]:
    """WRF starts from THM, which is θ(1 + q·Rv/Rd) − 300 K with USE_THETA_M = 1, and else T."""
    if use_theta_m is None:
        return []
    terms = ["T", "THM", "QVAPOR"] if np.ravel(use_theta_m)[0] == 1 else ["T", "THM"]
    if not set(terms) <= stored.keys() or set(terms).isdisjoint(updated):
        return []
    if any(stored[name].dims != stored["T"].dims for name in terms):
        return []
    name = "T" if "THM" in updated and "T" not in updated else "THM"
    return [Follower(name, terms, partial(_in_step, name))]


def _in_step(name: str, arrays: Mapping[str, Any]) -> Any:
    """Where the old value is right to rounding, it keeps its bits."""
    moist = 1 + R_VAPOUR / R_DRY * arrays["QVAPOR"].astype(float) if "QVAPOR" in arrays else 1.0
    if name == "THM":
        new = (arrays["T"].astype(float) + THETA_BASE) * moist - THETA_BASE
    else:
        new = (arrays["THM"].astype(float) + THETA_BASE) / moist - THETA_BASE
    old = arrays[name]
    return np.where(abs(new - old) > _ROUNDING, new, old).astype(old.dtype)
