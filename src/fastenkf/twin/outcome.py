"""What an experiment hands to the command: tables, checked claims and a figure."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Table:
    """Rows by label, each with one number or text per column. Prints as Markdown."""

    title: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[Any]]

    @classmethod
    def of(cls, title: str, values: xr.DataArray) -> Table:
        """From an array with two dimensions: rows, then columns."""
        down, across = (values[name] for name in values.dims)
        return cls(title, _labels(across), dict(zip(_labels(down), values.values, strict=True)))

    def __str__(self) -> str:
        cells = [["", *self.columns]]
        cells += [[label, *map(_cell, row)] for label, row in self.rows.items()]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells]
        return "\n".join([self.title, "", *lines])


@dataclass(frozen=True)
class Outcome:
    """The result of an experiment.

    `claims` maps each expected result, in words, to whether it held. `draw` fills an empty figure
    of `size` inches.
    """

    tables: Sequence[Table]
    claims: Mapping[str, Any]
    draw: Callable[[Figure], None]
    size: tuple[float, float] = (9.0, 3.4)

    def __str__(self) -> str:
        verdicts = [f"{'holds' if held else 'FAILS'}: {text}" for text, held in self.claims.items()]
        return "\n\n".join([*map(str, self.tables), "\n".join(verdicts)])


def _labels(coordinate: xr.DataArray) -> list[str]:
    name = "N" if coordinate.name == "members" else coordinate.name
    return [v if isinstance(v, str) else f"{name} = {v:g}" for v in coordinate.values.tolist()]


def _cell(value: Any) -> str:
    if isinstance(value, (str, int)):
        return str(value)
    if math.isinf(value):
        return "blows up"
    return f"{float(value):,.0f}" if abs(value) >= 99.95 else f"{float(value):#.3g}"
