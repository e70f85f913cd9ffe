"""Text tables: finds the encoding, the separator and the header."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from fastenkf._support.errors import InputError
from fastenkf._support.units import known_unit
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.formats.text_rows import RowSplitter, split_lines
from fastenkf.io.observations.names import clean
from fastenkf.io.observations.table import Column, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS = (",", ";", "\t", "|", " ")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_MOST_TITLE_LINES = 500
_MOST_COLUMNS = 20_000
_BYTES_AT_ONCE = 1 << 20


def recognises(source: Source) -> bool:
    """Whatever no other reader knows is tried as text."""
    return True


def read(source: Source) -> Iterator[Table]:
    """The rows below the first line that names the position columns."""
    path = source.path
    data, notes = _as_utf8(path, source.content(), source.options.encoding)
    # One kind of line end, and no end-of-file mark of DOS.
    while data.endswith(b"\x1a"):
        del data[-1]
    if b"\r" in data:
        for end in (b"\r\r\n", b"\r\n", b"\r"):
            data = data.replace(end, b"\n") if end in data else data
    if not data.endswith(b"\n"):
        data += b"\n"
    start, line, separator, headers = _find_header(path, data, source.vocabulary.is_header)
    cells, lines = RowSplitter(path, data, start, line + 1, separator, headers).split()
    first, stop, units = 0, len(lines), [""] * len(headers)
    if stop and _is_units_row(row := [column[0] for column in cells]):
        first, units = 1, [clean(cell).strip("[]()").lstrip("-") for cell in row]
    while stop > first and _SUMMARY.fullmatch(label := clean(cells[0][stop - 1])):
        stop -= 1
        notes.append(f"line {lines[stop]} is left out as a summary ({label})")
    columns = [
        Column(clean(header), own.take(slice(first, stop)), unit)
        for header, own, unit in zip(headers, cells, units, strict=True)
        if clean(header)
    ]
    yield Table(path, columns, lines[first:stop], notes)


def _as_utf8(path: Path, data: bytearray, encoding: str | None) -> tuple[bytearray, list[str]]:
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if declared is None and data[:400].count(0) > len(data[:400]) // 4:
        declared = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    notes = []
    try:
        if declared not in (None, "utf-8") or not _is_utf8(data):
            data = bytearray(data.decode(declared or "utf-8"), "utf-8")
    except LookupError:
        raise InputError(f"--obs-encoding: there is no text encoding {encoding!r}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if declared:
            raise InputError(f"{path}, line {line}: the text is not valid {declared}") from None
        # Digits are the same in every code page; only names depend on this guess.
        data = bytearray(data.decode("cp1252", errors="replace"), "utf-8")
        notes = [f"line {line} is not UTF-8; read as Windows-1252 (--obs-encoding names another)"]
    if b"\0" in data:
        raise InputError(f"{path} is neither a text table nor NetCDF, or it is damaged")
    return data, notes


def _is_utf8(data: bytearray) -> bool:
    """Piece by piece, because the whole as a string may take four times the memory."""
    starts = range(0, len(data), _BYTES_AT_ONCE)
    pieces = (bytes(data[at : at + _BYTES_AT_ONCE]) for at in starts)
    try:
        return data.isascii() or all(codecs.iterdecode(pieces, "utf-8"))
    except UnicodeError:
        return False


def _find_header(
    path: Path, data: bytearray, is_header: Callable[[Sequence[str]], bool]
) -> tuple[int, int, str, list[str]]:
    """The byte after the header, and its line number, separator and cells."""
    first, stop = "", 0
    for number in range(1, _MOST_TITLE_LINES + 1):
        start, stop = stop, data.find(b"\n", stop) + 1
        if not stop:
            break
        line = data[start : min(stop, start + csv.field_size_limit())].decode(errors="ignore")
        first = first or clean(line)
        for separator in _SEPARATORS:
            cells = next(
                split_lines([line.lstrip("\ufeff").removeprefix("#")], separator, False), []
            )
            may_be = len(cells) <= _MOST_COLUMNS and (separator != " " or not _has_others(line))
            if may_be and is_header(cells):
                return stop, number, separator, cells
    raise InputError(
        f"{path} has no header line that names the position columns, such as lat and lon or x and "
        f"y; it starts with {first[:60]!r}. "
        "Name them with --obs-map COLUMN=lat --obs-map COLUMN=lon"
    )


def _has_others(line: str) -> bool:
    return re.search("[,;:]", line) is not None


def _is_units_row(row: list[str]) -> bool:
    cells = [clean(cell).strip("[]()") for cell in row]
    has_number = any(re.fullmatch(r"[-+]?[\d.,]+", cell) and cell != "1" for cell in cells)
    units = [cell for cell in cells if cell == "-" or (cell != "M" and known_unit(cell))]
    return not has_number and len(units) > 1
