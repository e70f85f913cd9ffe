"""DART's observation sequences, as one table for each type and kind of level."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.grid import axes_of, on_sphere
from fastenkf.io.observations.formats.dart_records import Sequence, read_binary, read_text
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.meanings import IN_SITU, PRACTICAL
from fastenkf.io.observations.table import Column, Table
from fastenkf.io.observations.vocabulary import axis_roles

# A type is a platform and a quantity. The files state no units, so DART's own are listed here.
_OF_THE_AIR = {
    "TEMPERATURE": ("air_temperature", "K"),
    "POTENTIAL_TEMPERATURE|POT_TEMP": ("air_potential_temperature", "K"),
    "DEWPOINT": ("dew_point_temperature", "K"),
    "SPECIFIC_HUMIDITY": ("specific_humidity", "kg/kg"),
    "RELATIVE_HUMIDITY": ("relative_humidity", "1"),
    "U_WIND(_COMPONENT)?|U_10_METER_WIND": ("eastward_wind", "m/s"),
    "V_WIND(_COMPONENT)?|V_10_METER_WIND": ("northward_wind", "m/s"),
    "GEOPOTENTIAL_(HGT|HEIGHT)": ("geopotential_height", "m"),
    "SURFACE_PRESSURE|(?<=SFC_)PRESSURE": ("surface_air_pressure", "Pa"),
    "(SURFACE_)?ALTIMETER": ("altimeter_setting", "hPa"),
}
_OF_THE_SEA = {
    "(SEA_SURFACE_)?TEMPERATURE|((MICROWAVE|INFRARED|BLENDED)_)?SST": (IN_SITU, "degC"),
    "SALINITY|SSS": (PRACTICAL, "g/kg"),
    "U_CURRENT_COMPONENT": ("eastward_sea_water_velocity", "m/s"),
    "V_CURRENT_COMPONENT": ("northward_sea_water_velocity", "m/s"),
    "SEA_SURFACE_HEIGHT|SSH": ("sea_surface_height", "m"),
}
_ON_THE_GROUND = "METAR|LAND_SFC|MARINE_SFC|MESONET|SYNOP|BUOY|SHIP|QKSWND"
_IN_THE_AIR = (
    "RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIREP|PILOT|PROFILER|SAT|AIRS|ATOV|VADWND|BOGUS"
    f"|EVAL|SABER|AURAMLS|INSAT3D|{_ON_THE_GROUND}"
)
_IN_THE_SEA = (
    "ARGO|FLOAT|GLIDER|DRIFTER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|ADCP|FERRYBOX|HFRADAR"
    "|SATELLITE|OI"
)
_AT_SURFACE = rf"^({_ON_THE_GROUND}|SATELLITE|HFRADAR)_|SURFACE|_(2|10)_?M"
_SURFACE, _LAYER, _PRESSURE, _HEIGHT = -1, 1, 2, 3
_WORST_QC = 3  # DART's own default


def recognises(source: Source) -> bool:
    return (
        re.match(rb"(\s*|\x0c\0\0\0|\0\0\0\x0c)obs_sequence(\s|\0|\x0c)", source.start) is not None
    )


def read(source: Source) -> Iterator[Table]:
    data = source.content()
    found = (read_binary if 0 in data[:4] else read_text)(source.path, data)
    del data
    bad = np.zeros(len(found.kinds), bool)
    # What DART's filter made of a report depends on its own forecast, and counts only if asked for.
    incoming = [name for name in found.flags if re.search("(?i)qc|quality control", name)]
    incoming = [name for name in incoming if not re.search("^DART|not initialized", name)][:1]
    for name, codes in found.flags.items():
        is_good = np.rint(codes) <= _WORST_QC if name in incoming else np.ones(len(codes), bool)
        bad |= source.rejected([name, "qc"] if name in incoming else [name], codes, is_good)
    kinds = np.maximum(found.kinds, -1).astype(
        np.int64
    )  # each negative one is an index into DART's state
    for kind in np.unique(kinds).tolist():
        if kind > 0 and kind not in found.names:
            raise InputError(f"{source.path} is damaged: its table of types lacks number {kind}")
        for vertical in np.unique(found.verticals[kinds == kind]).tolist():
            if vertical not in (-2, _SURFACE, _LAYER, _PRESSURE, _HEIGHT, 4):
                raise InputError(f"{source.path} is damaged: {vertical:g} is no kind of level")
            rows = np.flatnonzero((kinds == kind) & (found.verticals == vertical))
            yield _table(
                source, found, found.names.get(kind, "identity"), vertical, rows, bad[rows]
            )


def _table(
    source: Source, found: Sequence, name: str, vertical: int, rows: Array, bad: Array
) -> Table:
    meaning, units, in_sea = _meaning(name, source.vocabulary.meanings.is_ocean)
    values, variance = found.values[rows], found.variances[rows]
    values[values == -888888] = np.nan
    std = np.sqrt(np.where(variance > 0, variance, np.nan))
    # Some of DART's converters write salinity in kg/kg, and sea temperature in K.
    if meaning == PRACTICAL and not (values > 0.1).any():
        values, std = 1000 * values, 1000 * std
    if meaning == IN_SITU and (values > 200).sum() > (values < 100).sum():
        units = "K"
    column = Column(
        name, values, units, errors=Column("variance", std), flagged=bad, meaning=meaning
    )
    column.at_surface = vertical == _SURFACE or re.search(_AT_SURFACE, name) is not None
    seconds = Column("time", found.seconds[rows], "seconds since 1601-01-01", role="time")
    columns, places = [column, seconds], found.places[rows]
    if places.shape[1] == 1:
        columns.append(_on_circle(source, places[:, 0]))
    else:
        if not (np.abs(places[:, :2]) < 7).all():
            raise InputError(f"{source.path} is damaged: a position of {name} is not in radians")
        lon, lat = np.degrees(places[:, :2]).T.round(10)
        columns += [Column("lat", lat, role="lat"), Column("lon", lon, role="lon")]
        columns += _levels(places[:, 2], vertical, column.at_surface, in_sea)
    return Table(source.path, columns, rows + 1, row_word="observation", has_read_flags=True)


def _meaning(name: str, is_ocean: bool) -> tuple[str, str, bool]:
    """A type without a platform, such as TEMPERATURE, is of the forecast's own medium."""
    for in_sea in (is_ocean, not is_ocean):
        platforms, types = (_IN_THE_SEA, _OF_THE_SEA) if in_sea else (_IN_THE_AIR, _OF_THE_AIR)
        for pattern, (meaning, units) in types.items():
            if re.fullmatch(rf"(({platforms})_)?({pattern})(_2_?M(ETER)?)?", name):
                return meaning, units, in_sea
    return "", "", is_ocean


def _levels(numbers: Array, vertical: int, at_surface: bool, in_sea: bool) -> list[Column]:
    """None for a scale height, whose reference pressure differs from model to model."""
    if at_surface:
        has_elevation = vertical in (_SURFACE, _HEIGHT)
        return [Column("elevation", numbers, "m", role="elevation")] * has_elevation
    column = {
        _LAYER: Column("layer", numbers - 1, role="layer"),
        _PRESSURE: Column("pressure", numbers, "Pa", role="level"),
        _HEIGHT: Column("depth" if in_sea else "height", numbers, "m", role="level"),
    }.get(vertical)
    return [column] if column else []


def _on_circle(source: Source, turns: Array) -> Column:
    """The models on a line have their points at equal steps round a circle of length 1."""
    layout = next(iter(source.vocabulary.layouts.values()))
    axes = None if on_sphere(layout.grid) else axes_of(layout.grid)
    if axes is None or len(axes) != 1 or len(axes[0]) < 2:
        raise InputError(f"{source.path} is of a model on a line, but the forecast is not")
    (axis,), (role,) = axes, axis_roles(source.vocabulary.forecast, layout)
    return Column(role, axis[0] + turns * len(axis) * (axis[1] - axis[0]), role=role)
