"""Text tables: finds the encoding, the separator and the header, and splits the rows."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf._support.units import known_unit
from fastenkf.io.observations.names import clean
from fastenkf.io.observations.table import Column, Table, check_rows

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SEPARATORS = (",", ";", "\t", "|", " ")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_MOST_TITLE_LINES = 500
_LINES_PER_REPORT = 50_000  # of progress
# Python holds a cell of six characters in about 60 bytes, and the text is held too.
_MEMORY_PER_BYTE = 20


def read_text_table(
    path: Path, is_header: Callable[[Sequence[str]], bool], encoding: str | None
) -> Table:
    """The rows below the first line that `is_header` accepts."""
    require_memory(f"reading {path}", _MEMORY_PER_BYTE * path.stat().st_size)
    text, notes = _decode(path, encoding)
    # One kind of line end, and no end-of-file mark of DOS.
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")
    line_count = text.count("\n") + 1
    check_rows(path, line_count - 2)
    lines = io.StringIO(text)
    header_line, separator, headers = _find_header(path, lines, is_header)
    rows, width = _rows(path, lines, separator, header_line), len(headers)
    # One flat list, because the garbage collector would walk a list of rows again and again.
    cells: list[str] = []
    numbers: list[int] = []

    def take(start: int, stop: int) -> None:
        for number, row in islice(rows, stop - start):
            if len(row) != width or row[0].startswith("#") or not "".join(row).strip():
                if not any(map(clean, row)) or _is_comment(row, width):
                    continue
                row = _fit(path, number, row, headers, separator)
            if row[0].lstrip("\ufeff") != headers[0] or row[1:] != headers[1:]:
                cells.extend(row)
                numbers.append(number)

    map_ranges(take, line_count, _LINES_PER_REPORT, threads=1)
    units = [""] * width
    if _is_units_row(cells[:width]):
        units = [clean(cell).strip("[]()").lstrip("-") for cell in cells[:width]]
        del cells[:width], numbers[0]
    while cells and _SUMMARY.fullmatch(label := clean(cells[-width])):
        notes.append(f"line {numbers.pop()} is left out as a summary ({label})")
        del cells[-width:]
    columns = [Column(clean(headers[k]), cells[k::width], units[k]) for k in range(width)]
    return Table(path, [c for c in columns if c.header], np.array(numbers, np.int64), notes)


def _decode(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    data = path.read_bytes()
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if declared is None and data[:400].count(0) > len(data[:400]) // 4:
        declared = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    try:
        text, notes = data.decode(declared or "utf-8"), []
    except LookupError:
        raise InputError(f"--obs-encoding: there is no text encoding {encoding!r}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if declared:
            raise InputError(f"{path}, line {line}: the text is not valid {declared}") from None
        # Digits are the same in every code page; only names depend on this guess.
        text = data.decode("cp1252", errors="replace")
        notes = [f"line {line} is not UTF-8; read as Windows-1252 (--obs-encoding names another)"]
    if "\0" in text:
        raise InputError(f"{path} is neither a text table nor NetCDF, or it is damaged")
    return text, notes


def _find_header(
    path: Path, lines: Iterator[str], is_header: Callable[[Sequence[str]], bool]
) -> tuple[int, str, list[str]]:
    """The header's line number, separator and cells. `lines` is left just below it."""
    first = ""
    for number, line in enumerate(islice(lines, _MOST_TITLE_LINES), start=1):
        first = first or clean(line)
        for separator in _SEPARATORS:
            start = line.lstrip("\ufeff").removeprefix("#")[: csv.field_size_limit()]
            cells = next(_split([start], separator, strict=False), [])
            if is_header(cells) and (separator != " " or not re.search("[,;:]", line)):
                return number, separator, cells
    raise InputError(
        f"{path} has no header line that names the position columns, such as lat and lon or x and "
        f"y; it starts with {first[:60]!r}. "
        "Name them with --obs-map COLUMN=lat --obs-map COLUMN=lon"
    )


def _split(lines: Iterator[str] | list[str], separator: str, strict: bool) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(
    path: Path, lines: Iterator[str], separator: str, header_line: int
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts."""
    # Blanks after a closing quote are no error, but a quote that never closes is.
    closing = re.compile(f'"[ \xa0]+(?=[{separator}\n]|$)')
    tidy = (closing.sub('"', line) if '"' in line and separator != " " else line for line in lines)
    reader = _split(tidy, separator, strict=True)
    start = header_line + 1
    try:
        for row in reader:
            yield start, row
            start = header_line + reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {start}: a quote is misplaced or not closed ({error})"
        ) from None


def _is_comment(row: list[str], width: int) -> bool:
    """A station may be called "#12" or "#N/A", but "# 12" and "#52.5" are rows switched off."""
    return row[0].startswith("#") and not (len(row) == width and re.fullmatch(r"#[\w/!]+", row[0]))


def _fit(path: Path, line: int, row: list[str], headers: list[str], separator: str) -> list[str]:
    """A row of the header's width, if only empty cells are extra or only unnamed ones lacking."""
    width = len(headers)
    if any(map(clean, row[width:])) or any(map(clean, headers[len(row) :])):
        if len(row) < width:
            reason = f"column {clean(headers[len(row)])!r} is lacking. Is the file cut short?"
        else:
            reason = f"quote any cell that holds {separator!r}"
        raise InputError(f"{path}, line {line}: {len(row)} cells under {width} headers; {reason}")
    return row[:width] + [""] * (width - len(row))


def _is_units_row(row: list[str]) -> bool:
    cells = [clean(cell).strip("[]()") for cell in row]
    has_number = any(re.fullmatch(r"[-+]?[\d.,]+", cell) and cell != "1" for cell in cells)
    units = [cell for cell in cells if cell == "-" or (cell != "M" and known_unit(cell))]
    return not has_number and len(units) > 1
