"""Diagnostics as short tables, for a terminal and for a notebook."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastenkf.analysis.diagnostics import Diagnostics

Table = list[list[str]]
_MOST_ROWS = 12


def as_text(diagnostics: Diagnostics) -> str:
    heading, tables = _content(diagnostics)
    lines = [heading]
    for table in tables:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
    return "\n".join(lines)


def as_html(diagnostics: Diagnostics) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    heading, tables = _content(diagnostics)
    return f"<p>{escape(heading)}</p>" + "".join(
        f"<table>{row(head, 'th')}{''.join(row(cells, 'td') for cells in body)}</table>"
        for head, *body in tables
    )


def _content(diagnostics: Diagnostics) -> tuple[str, list[Table]]:
    notes = [
        f"Analysis: {diagnostics.used:,} observations used",
        f"{diagnostics.dropped:,} dropped",
    ]
    if diagnostics.radius is not None:
        notes.append(f"radius {diagnostics.radius:.4g}")
    if diagnostics.failed:
        notes.append(f"members {list(diagnostics.failed)} replaced")
    notes += [f"{what.replace('_', ' ')} {n:,}" for what, n in diagnostics.solver.items() if n]
    sets = [
        [
            str(number), f"{one.verified:,} verified" if one.verified else f"{one.used:,}",
            _change(one.rms_before, one.rms_after), _change(one.bias_before, one.bias_after),
            _change(one.chi2), ", ".join(f"{n:,} {why}" for why, n in one.dropped.items()),
        ]
        for number, one in enumerate(diagnostics.observations)
    ]  # fmt: skip
    spreads = [
        [str(name), _change(before, diagnostics.spread_after[name])]
        for name, before in diagnostics.spread_before.items()
    ]
    tables = [
        _table(["set", "used", "misfit RMS", "bias", "chi-square", "dropped"], sets),
        _table(["variable", "spread"], spreads),
    ]
    return ", ".join(notes), [table for table in tables if len(table) > 1]


def _table(head: list[str], rows: Table) -> Table:
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:_MOST_ROWS], [f"{len(rows) - _MOST_ROWS} more", *[""] * (len(head) - 1)]]
    return [head, *rows]


def _change(*figures: float | None) -> str:
    return " -> ".join(f"{one:.3g}" for one in figures if one is not None)
