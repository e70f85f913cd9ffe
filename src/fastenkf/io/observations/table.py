"""A station table, from a file of any format, as named columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.io.observations.cells import Cells, Coded, numbered
from fastenkf.io.observations.names import split_header

MOST_ROWS = 10_000_000


@dataclass(eq=False)
class Column:
    header: str
    cells: Cells | Coded | Array  # text, or numbers with NaN where missing
    units: str = ""
    attrs: Mapping[Hashable, Any] = field(default_factory=dict)  # as CF names them
    errors: Column | None = None  # if the file says which column holds them
    flagged: Array | None = None  # the rows that the file marks as bad
    # A format with fixed names says what its columns are.
    role: str | None = None
    meaning: str | None = None  # the CF standard name of observed values; "" if there is none
    at_surface: bool = False

    def __post_init__(self) -> None:
        self.name, bracketed = split_header(self.header)
        self.units = self.units or bracketed

    @cached_property
    def text(self) -> Coded:
        if not isinstance(self.cells, np.ndarray):
            return self.cells.coded()
        codes, firsts = numbered([self.cells])
        numbers = self.cells[firsts].tolist()
        return Coded.of("" if x != x else f"{x:.15g}" for x in numbers).take(codes)


@dataclass(eq=False)
class Table:
    path: Path
    columns: list[Column]
    lines: Array  # of each row in a text file, or its number from 1 in another
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"
    has_read_flags: bool = False  # else they are columns like any other
    at_surface: Array | None = None  # the rows that the file puts there
    salinity: Array | None = None  # of the water of each row
    unlisted: dict[str, int] = field(default_factory=dict)  # values without a row, by reason
    ends: list[cftime.datetime] = field(default_factory=list)  # of its times, without a window
    unpredicted: Counter[str] = field(default_factory=Counter)  # values left out, by name

    @property
    def is_typed(self) -> bool:
        """Whether its format says what each column is."""
        return any(column.role for column in self.columns)

    def place(self, row: int, column: Column) -> str:
        return f"{self.path}, {self.row_word} {self.lines[row]}, column {column.header!r}"

    def error(self, row: int, column: Column, reason: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {reason}")


class Scene(NamedTuple):
    """An image of the surface, of which its format has said what it shows and dropped the bad."""

    stored: xr.Dataset
    name: str
    meaning: str
    dropped: dict[str, int]
    notes: list[str]


def check_rows(path: Path, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{path} has {rows:,} rows; the limit is {MOST_ROWS:,} in one table")
