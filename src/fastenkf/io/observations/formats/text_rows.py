"""Finds the cells of a text table in its bytes.

Ordinary lines are split by a kernel. The others, such as comments and lines with odd quotes or too
few cells, go one by one through Python's `csv`, and their cells are added to the buffer's end.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fastenkf._kernels import text
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf.io.observations.cells import SPARE, Cells
from fastenkf.io.observations.names import clean
from fastenkf.io.observations.table import check_rows

_BYTES_AT_ONCE = 1 << 19
_BYTES_PER_ROW = 150  # of the numbers read from it, with their scratch copies
_END = ord("\n")


class RowSplitter:
    """Splits `data`, which is UTF-8 and ends its lines with a line feed, from byte `start`."""

    def __init__(
        self, path: Path, data: bytearray, start: int, line: int, separator: str, headers: list[str]
    ) -> None:
        self.path, self.data, self.separator, self.headers = path, data, separator, headers
        self.at, self.line = start, line  # the next byte to read, and the number of its line
        self.size, self.added = len(data), bytearray()
        self.data += SPARE
        # Blanks after a closing quote are no error, but a quote that never closes is.
        self.closing = re.compile(f'"[ \xa0]+(?=[{separator}\n]|$)')
        self.header_ends = bytes((one.strip().encode() or b"\0")[-1] for one in headers)

    def split(self) -> tuple[list[Cells], Array]:
        """The columns, and each row's line number."""
        size, width, count = self.size, len(self.headers), 0
        most = _count_lines(self.data, self.at, size)
        check_rows(self.path, most)
        require_memory(f"reading {self.path}", most * (5 * width + _BYTES_PER_ROW))
        starts = np.empty((width, most), np.min_scalar_type(2 * len(self.data)))
        lengths, lines = np.empty((width, most), np.uint8), np.empty(most, np.int32)

        def take(_: int, stop: int) -> None:
            nonlocal lengths, count
            if self.at < stop:
                own_starts, own_lengths, own_lines = self._block(self.data.find(b"\n", stop - 1))
                if own_lengths.max(initial=0) > np.iinfo(lengths.dtype).max:
                    lengths = lengths.astype(starts.dtype)
                rows = slice(count, count := count + len(own_lines))
                starts[:, rows], lengths[:, rows] = own_starts.T, own_lengths.T
                lines[rows] = own_lines

        map_ranges(take, size, _BYTES_AT_ONCE, threads=1)
        self.data += self.added + SPARE if self.added else b""
        buffer = np.frombuffer(self.data, np.uint8)
        columns = [Cells(buffer, starts[k, :count], lengths[k, :count]) for k in range(width)]
        return columns, lines[:count]

    def _block(self, last: int) -> tuple[Array, Array, Array]:
        """The starts and lengths, `(row, column)`, and lines of the rows up to byte `last`."""
        origin, first_line = self.at, self.line
        ends, plain, starts, lengths = self._plain_lines(last + 1)
        found = [starts, lengths, plain + first_line]
        odd = np.ones(len(ends), bool)
        odd[plain] = False
        begins = np.concatenate([[origin], ends[:-1] + 1])
        odd &= ends > begins
        odd_lines = np.flatnonzero(odd)
        numbers, cells, inside_quotes = [], [], np.zeros(len(ends), bool)
        for index, begin in zip(odd_lines.tolist(), begins[odd_lines].tolist(), strict=True):
            if begin >= self.at:
                self.at, self.line = begin, first_line + index
                if row := self._odd_row():
                    numbers.append(first_line + index)
                    cells += [cell.encode() for cell in row]
                inside_quotes[index + 1 : self.line - first_line] = True
        if self.at <= last:
            self.at, self.line = last + 1, first_line + len(ends)
        if inside_quotes.any():
            found = [part[~inside_quotes[plain]] for part in found]
        if numbers:
            lengths = np.array([len(cell) for cell in cells])
            starts = len(self.data) + len(self.added) + np.cumsum(lengths) - lengths
            self.added += b"".join(cells)
            more = [starts.reshape(len(numbers), -1), lengths.reshape(len(numbers), -1), numbers]
            found = [np.concatenate(pair) for pair in zip(found, more, strict=True)]
            order = np.argsort(found[2], kind="stable")
            found = [part[order] for part in found]
        return found[0], found[1], found[2]

    def _plain_lines(self, stop: int) -> tuple[Array, Array, Array, Array]:
        """Where each line ends; which lines are ordinary rows; their cells' starts and lengths."""
        lines, width = _count_lines(self.data, self.at, stop), len(self.headers)
        ends, plain = np.empty((2, lines), np.int64)
        # A row takes a byte for each cell, and one more row is tried than is kept.
        starts, lengths = np.empty((2, min(lines, (stop - self.at) // width + 1), width), np.int64)
        given = self.data, self.at, stop, ord(self.separator), self.header_ends
        rows = text.split_lines(*given, ends, plain, starts, lengths)
        return ends, plain[:rows], starts[:rows], lengths[:rows]

    def _odd_row(self) -> list[str] | None:
        """The row that starts at the next byte, unless it is empty, a comment or the header."""
        line, width = self.line, len(self.headers)
        is_remark = self.data.startswith(b"# ", self.at)  # it may hold any quotes
        try:
            lines = [next(self._lines())] if is_remark else self._lines()
            row = next(split_lines(lines, self.separator, strict=not is_remark), [])
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {line}: a quote is misplaced or not closed ({error})"
            ) from None
        if not any(map(clean, row)) or _is_comment(row, width):
            return None
        row = _fit(self.path, line, row, self.headers, self.separator)
        return None if list(map(clean, row)) == list(map(clean, self.headers)) else row

    def _lines(self) -> Iterator[str]:
        while self.at < self.size:
            stop = self.data.find(b"\n", self.at) + 1
            line = self.data[self.at : stop].decode()
            self.at, self.line = stop, self.line + 1
            yield self.closing.sub('"', line) if '"' in line and self.separator != " " else line


def split_lines(lines: Iterable[str], separator: str, strict: bool) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _count_lines(data: bytearray, start: int, stop: int) -> int:
    """Several times faster than `data.count`."""
    view = np.frombuffer(data, np.uint8)[start:stop]
    pieces = range(0, len(view), _BYTES_AT_ONCE)
    return sum(int(np.count_nonzero(view[at : at + _BYTES_AT_ONCE] == _END)) for at in pieces)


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
