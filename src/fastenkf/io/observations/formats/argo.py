"""Argo's profile files: core, biogeochemical and synthetic, of one cycle or of many."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.labelled.roles import units_of
from fastenkf.io.netcdf import unpacked
from fastenkf.io.observations.cells import Coded
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.meanings import IN_SITU, PRACTICAL
from fastenkf.io.observations.table import Column, Table, check_rows
from fastenkf.io.times import read_text

_DIMS = ("N_PROF", "N_LEVELS")
_KNOWN = {"TEMP": (IN_SITU, "degC"), "PSAL": (PRACTICAL, "g/kg")}
_GOOD = (1, 2)  # "good" and "probably good"


def recognises(source: Source) -> bool:
    stored = source.stored
    if stored is None:
        return False
    has_modes = "DATA_MODE" in stored or "PARAMETER_DATA_MODE" in stored
    return (has_modes and set(_DIMS) <= set(stored.dims)) or (
        "DATA_TYPE" in stored
        and "argo" in _kind_of(stored).lower()
        and "N_POINTS" not in stored.dims
    )


def read(source: Source) -> Iterator[Table]:
    """The errors in the file are the instruments' own, far below a model's, and are not read."""
    stored = source.stored
    assert stored is not None
    if not set(_DIMS) <= set(stored.dims):
        raise InputError(f"{source.path} is {_kind_of(stored)!r}, and holds no profiles")
    check_rows(source.path, stored.sizes[_DIMS[0]] * stored.sizes[_DIMS[1]])
    profiles = _Profiles(source, stored)
    names = [
        str(name)
        for name, variable in stored.variables.items()
        if variable.dims == _DIMS and f"{name}_QC" in stored and "ADJUSTED" not in str(name)
    ]
    measured = {name: profiles.parameter(name) for name in dict.fromkeys(["PRES", *names])}
    is_used = np.any([~np.isnan(values) for values, _ in measured.values()], axis=0)
    owner = np.nonzero(is_used)[0]
    columns, salinity = [], None
    for role, name, flag in (
        ("lat", "LATITUDE", "POSITION_QC"), ("lon", "LONGITUDE", "POSITION_QC"),
        ("time", "JULD", "JULD_QC"),
    ):  # fmt: skip
        variable, bad = profiles.need(name, _DIMS[:1], "fiu"), profiles.bad(flag, flag, _DIMS[:1])
        units = units_of(variable) or "days since 1950-01-01" * (role == "time")
        values = unpacked(variable).values[owner]
        columns.append(Column(name, values, units, flagged=bad[owner], role=role))
    if "PLATFORM_NUMBER" in stored:
        columns.append(Column("id", Coded.of(profiles.platforms()).take(owner), role="id"))
    for name, (values, bad) in measured.items():
        meaning, units = _KNOWN.get(name, ("", units_of(stored[name])))
        column = Column(name, values[is_used], units, flagged=bad[is_used], meaning=meaning)
        if name == "PRES":
            column.role, column.meaning, column.units = "level", None, units or "dbar"
        elif name == "PSAL":
            salinity = np.where(bad, np.nan, values)[is_used]
        columns.append(column)
    yield Table(
        source.path, columns, owner + 1, row_word="profile", has_read_flags=True, salinity=salinity
    )


class _Profiles:
    def __init__(self, source: Source, stored: xr.Dataset) -> None:
        self.source, self.stored, self.count = source, stored, stored.sizes[_DIMS[0]]

    def need(self, name: str, dims: tuple[str, ...], kinds: str) -> xr.Variable:
        variable = self.stored.variables.get(name)
        if variable is not None and variable.shape[len(dims) :] == (1,):
            variable = variable[..., 0]  # xarray writes a character as a text of length 1
        if variable is None or variable.dims != dims or variable.dtype.kind not in kinds:
            raise InputError(f"{self.source.path} holds Argo profiles, but no {name} on {dims}")
        return variable

    def parameter(self, name: str) -> tuple[Array, Array]:
        """The values that count in each profile's data mode, and which of them are bad."""
        values = unpacked(self.need(name, _DIMS, "fiu")).values.astype(np.float64)
        flag, best = f"{name}_QC", f"{name}_ADJUSTED"
        # Biogeochemical files leave the pressure's flags to the core file.
        bad = self.bad(flag, flag, _DIMS) if flag in self.stored else np.zeros(values.shape, bool)
        is_adjusted = np.isin(self._modes(name), ("A", "D"))
        if is_adjusted.any() and (best in self.stored or name in _KNOWN):
            values[is_adjusted] = unpacked(self.need(best, _DIMS, "fiu")).values[is_adjusted]
            bad[is_adjusted] = self.bad(f"{best}_QC", flag, _DIMS)[is_adjusted]
        return values, bad

    def bad(self, name: str, called: str, dims: tuple[str, ...]) -> Array:
        flags = _characters(self.need(name, dims, "SUOfiu"))
        codes = np.select([flags == str(k) for k in range(10)], range(10), -1)
        return self.source.rejected([name, called], codes, np.isin(codes, _GOOD))

    def platforms(self) -> list[str]:
        found = read_text(self.stored.variables["PLATFORM_NUMBER"])
        return found if len(found) == self.count else [""] * self.count

    def _modes(self, name: str) -> Array:
        """Per profile: "R" for real time, "A" for adjusted, "D" for delayed."""
        if "PARAMETER_DATA_MODE" not in self.stored or "STATION_PARAMETERS" not in self.stored:
            return _characters(self.need("DATA_MODE", _DIMS[:1], "SUO"))
        modes = _characters(self.need("PARAMETER_DATA_MODE", ("N_PROF", "N_PARAM"), "SUO"))
        names = np.array(read_text(self.stored.variables["STATION_PARAMETERS"]))
        if names.size != modes.size or not modes.size:
            raise InputError(f"{self.source.path}: the parameters and their modes do not agree")
        return modes[np.arange(self.count), np.argmax(names.reshape(modes.shape) == name, axis=1)]


def _characters(variable: xr.Variable) -> Array:
    """Flags are characters, but programs that rewrite these files make them texts or numbers."""
    values = variable.values
    if values.dtype.kind == "S":
        return np.minimum(values.astype("S1").view(np.uint8), 127).astype(np.uint32).view("U1")
    return values.astype(str).astype("U1")


def _kind_of(stored: xr.Dataset) -> str:
    return " ".join(read_text(stored.variables["DATA_TYPE"]))[:40] if "DATA_TYPE" in stored else ""
