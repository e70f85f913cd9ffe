"""A station table, from text or NetCDF, as named columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.io.observations.names import clean, split_header

MOST_ROWS = 10_000_000


@dataclass(eq=False)
class Column:
    header: str
    cells: Sequence[str] | Array  # text, or numbers with NaN where missing
    units: str = ""

    def __post_init__(self) -> None:
        self.name, bracketed = split_header(self.header)
        self.units = self.units or bracketed

    def text(self) -> list[str]:
        if isinstance(self.cells, np.ndarray):
            return ["" if np.isnan(number) else f"{number:.15g}" for number in self.cells.tolist()]
        return [clean(cell) for cell in self.cells]


@dataclass(eq=False)
class Table:
    path: Path
    columns: list[Column]
    lines: Array  # of each row in a text file, or its number from 1 in a NetCDF file
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"

    def place(self, row: int, column: Column) -> str:
        return f"{self.path}, {self.row_word} {self.lines[row]}, column {column.header!r}"

    def error(self, row: int, column: Column, reason: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {reason}")


def check_rows(path: Path, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{path} has {rows:,} rows; the limit is {MOST_ROWS:,} in one table")
