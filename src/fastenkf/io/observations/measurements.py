"""The values of a table's rows and their errors, as the forecast would hold them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.units import conversion
from fastenkf.io.observations import seawater
from fastenkf.io.observations.cells import Coded
from fastenkf.io.observations.columns import Columns, stated_units
from fastenkf.io.observations.levels import RowLevels
from fastenkf.io.observations.meanings import IN_SITU
from fastenkf.io.observations.options import fill_errors, setting_for, unused_default
from fastenkf.io.observations.plausibility import ForecastRange
from fastenkf.io.observations.table import Column


class Measured(NamedTuple):
    values: Array
    std: Array
    notes: list[str]


def read_measurements(
    columns: Columns, column: Column, name: str, usual: ForecastRange, rows: Array, flagged: Array
) -> Measured:
    """In the forecast's units, with a note of each conversion."""
    table, options, errors = columns.table, columns.options, columns.errors_of(column)
    values = columns.numbers(column, rows)
    own = None if errors is None else columns.numbers(errors, rows)
    if table.is_typed and own is not None:  # these formats write 0 for an error that is unknown
        own = np.where((own > 0) & np.isfinite(own), own, np.nan)
        own = None if np.isnan(own).all() and not np.isnan(values).all() else own
    default = setting_for(options.std, name, usual.variable)
    std = fill_errors(own, default, table.path, name) + np.zeros(len(rows))
    notes = unused_default(own, default, values)
    told = setting_for(options.units, name, usual.variable)
    stated = Coded(np.zeros(len(rows), np.int32), [""])
    if not told and (per_row := columns.find("units")) is not None:
        stated = per_row.text.take(rows)
    for code in np.flatnonzero(np.bincount(stated.codes[~np.isnan(values)])):
        units = stated.labels[code] or told or stated_units(column, usual.units, name)
        is_own = stated.codes == code
        what = f"{table.place(rows[np.argmax(is_own)], column)}: {name!r}"
        convert = usual.conversion_from(units, what, values[is_own & ~flagged], column.attrs)
        group = slice(None) if is_own.all() else is_own
        values[group] = convert(values[group])
        factor = np.full(len(rows), convert.factor)
        if errors is not None and own is not None and errors.units:
            factor[~np.isnan(own)] = usual.error_factor(errors.units, f"the error of {what}")
        std[group] *= factor[group]
        notes += convert.notes
    return Measured(values, std, list(dict.fromkeys(notes)))


def in_form_of_model(
    columns: Columns, column: Column, usual: ForecastRange, levels: RowLevels, found: Measured
) -> Measured:
    """Instruments measure the sea's temperature in situ, but models hold the potential one."""
    held = columns.vocabulary.meanings.held.get(usual.variable)
    meaning = column.meaning or str(column.attrs.get("standard_name", "")).strip()
    if column.meaning == "surface_air_pressure" and not usual.is_limit:
        return found._replace(notes=[*found.notes, "not corrected for the stations' elevation"])
    change = held and seawater.CHANGES.get((meaning, held.meaning))
    if not held or not change or not (held.is_stated or columns.table.is_typed):
        return found
    if levels.depths is None or (meaning == IN_SITU and not levels.depths.any()):
        return found
    lat, lon = (
        columns.degrees(one, levels.rows) if (one := columns.find(role)) else 0 * levels.depths
        for role in ("lat", "lon")
    )
    units = usual.with_units_of_the_sea().units if meaning == IN_SITU else ""
    there, back = conversion(units, "degC", column.name), conversion("degC", units, column.name)
    salinity = columns.table.salinity
    salinity = None if salinity is None else salinity[levels.rows]
    changed = seawater.in_form(held.meaning, there(found.values), levels.depths, lat, lon, salinity)
    # What is beyond the formulas stays, so that it is dropped as impossible and not as missing.
    values = np.where(np.isfinite(changed), back(changed), found.values)
    return found._replace(values=values, notes=[*found.notes, f"converted from {change}"])
