"""Vertical coordinates that mean something: pressures, heights and depths."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, TypeAlias

from fastenkf._support.errors import InputError, check_positive
from fastenkf._support.units import known_unit, split_quantity

Kind: TypeAlias = Literal["pressure", "length"]


class Scale(NamedTuple):
    """What a vertical distance is measured in."""

    kind: Kind
    unit: float | None  # in Pa or m; None for the logarithm of pressure


def read_vertical_radius(given: Any) -> tuple[float, Scale | None]:
    """A radius, infinite for None, and its scale unless it is in the coordinate's own units."""
    if given is None:
        return math.inf, None
    number, units = (
        (split_quantity(given) or (given, "")) if isinstance(given, str) else (given, "")
    )
    radius = check_positive("vertical_radius", number, allow_infinite=True)
    if not units:
        return radius, None
    if units.lower().replace(" ", "") in ("lnp", "ln(p)", "logp"):
        return radius, Scale("pressure", None)
    unit: Any = known_unit(units)
    if unit is None or unit.kind not in ("pressure", "length"):
        raise InputError(
            f"vertical_radius must be like '300hPa', '200m' or '0.8lnp', not {given!r}",
            argument="vertical_radius",
        )
    return radius, Scale(unit.kind, unit.scale)
