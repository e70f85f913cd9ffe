"""The table of every observation with its forecast, analysis and status."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.analysis.diagnostics import Diagnostics, ObservationDiagnostics
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.observations.vocabulary import axis_roles

_ROWS_AT_ONCE = 1 << 16
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)"
_NOT_TEXT = re.compile(
    r"\s*[=+\-@＝＋－＠].*|[\t\r\n].*|true|false"
    r"|(?![1-9]\d{0,10}$|0$)\.?\d[\d.,:/%e +-]*"
    rf"|\d+[ /-]?{_MONTH}[ /-]?\d*|{_MONTH}[ /-]?\d+",
    re.IGNORECASE | re.DOTALL,
)


def write_observation_table(
    path: Path, sets: Sequence[ObservationSet], diagnostics: Diagnostics, forecast: EnsembleFiles
) -> None:
    """A CSV in the forecast's units. The gaps of an image are left out."""
    axes = axis_roles(forecast.template, next(iter(forecast.layouts.values())))
    # The byte-order mark tells spreadsheets that the text is UTF-8.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_MINIMAL)
        measured = ["value", "std", "forecast", "analysis"]
        more = ["level_units"] if any(map(_level_units, sets)) else []
        writer.writerow(
            ["file", "line", "id", "variable", *axes, "level", *measured, "status", *more]
        )
        for one, found in zip(sets, diagnostics.observations, strict=True):
            last = (_level_units(one),) * len(more)
            writer.writerows((*row, *last) for row in _rows(one, found))


def as_text(text: str) -> str:
    """`text` after an apostrophe, if a spreadsheet would take it for something else."""
    return f"'{text}" if _NOT_TEXT.fullmatch(text) else text


def _level_units(one: ObservationSet) -> str:
    """Empty for values of the forecast's layer coordinate."""
    return "surface" if one.at_surface else one.observations.level_units or ""


def _rows(one: ObservationSet, found: ObservationDiagnostics) -> Iterator[tuple[object, ...]]:
    status, given = one.status(found), one.observations
    std = np.broadcast_to(np.asarray(given.std), np.shape(given.values))
    analysis = np.full(one.values.shape, np.nan) if found.analysis is None else found.analysis
    means = [np.ravel(array) for array in (found.forecast, analysis)]
    means = means if one.shift is None else [mean - one.shift for mean in means]
    means = means if one.ratio is None else [mean / one.ratio for mean in means]
    measured = [one.values, np.ravel(std), *(m % one.period if one.period else m for m in means)]
    listed = np.flatnonzero(~np.isnan(one.values) | (one.lines is not None))
    file, variable = as_text(one.path.name), as_text(one.variable)
    for start in range(0, len(listed), _ROWS_AT_ONCE):
        rows = listed[start : start + _ROWS_AT_ONCE]
        coords, levels = one.positions(rows)
        numbers = [*coords.T, levels, *(array[rows] for array in measured)]
        for row, *cells in zip(rows.tolist(), *map(_formatted, numbers), strict=True):
            line = "" if one.lines is None else one.lines[row]
            station = "" if one.ids is None else as_text(one.ids[row])
            yield file, line, station, variable, *cells, status[row]


def _formatted(numbers: Array) -> list[str]:
    return ["" if number != number else f"{number:.9g}" for number in numbers.tolist()]
