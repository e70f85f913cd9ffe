"""Finds the cells of a text table in its bytes.

Ordinary lines are split in bulk. The others, such as comments and lines with odd quotes or too
few cells, go one by one through Python's `csv`, and their cells are added to the buffer's end.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import map_ranges
from fastenkf.io.observations.cells import WIDEST, Cells
from fastenkf.io.observations.names import clean

_BYTES_AT_ONCE = 1 << 19
_BYTES_PER_ROW = 150  # of the numbers read from it, with their scratch copies
_END, _BLANK, _TAB, _QUOTE, _HASH = b'\n \t"#'


class RowSplitter:
    """Splits `data`, which is UTF-8 and ends its lines with a line feed, from byte `start`."""

    def __init__(
        self, path: Path, data: bytearray, start: int, line: int, separator: str, headers: list[str]
    ) -> None:
        self.path, self.data, self.separator, self.headers = path, data, separator, headers
        self.at, self.line = start, line  # the next byte to read, and the number of its line
        self.added = bytearray()
        # Blanks after a closing quote are no error, but a quote that never closes is.
        self.closing = re.compile(f'"[ \xa0]+(?=[{separator}\n]|$)')
        self.header_ends = np.array([(one.strip().encode() or b"\0")[-1] for one in headers])

    def split(self) -> tuple[list[Cells], Array]:
        """The columns, and each row's line number."""
        size, width, count = len(self.data), len(self.headers), 0
        most = self.data.count(b"\n", self.at)
        require_memory(f"reading {self.path}", most * (5 * width + _BYTES_PER_ROW))
        starts = np.empty((width, most), np.min_scalar_type(2 * size + WIDEST))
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
        self.data += self.added + bytes(WIDEST)
        buffer = np.frombuffer(self.data, np.uint8)
        columns = [Cells(buffer, starts[k, :count], lengths[k, :count]) for k in range(width)]
        return columns, lines[:count]

    def _block(self, last: int) -> tuple[Array, Array, Array]:
        """The starts and lengths, `(row, column)`, and lines of the rows up to byte `last`."""
        origin, first_line = self.at, self.line
        block = np.frombuffer(self.data[origin : last + 1], np.uint8)
        ends, plain, starts, stops = self._plain_lines(block)
        found = [starts + origin, stops - starts, plain + first_line]
        odd = np.ones(len(ends), bool)
        odd[plain] = False
        begins = np.concatenate([[0], ends[:-1] + 1]) + origin
        odd &= ends + origin > begins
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

    def _plain_lines(self, block: Array) -> tuple[Array, Array, Array, Array]:
        """Where each line ends; which lines are ordinary rows; their cells' starts and stops."""
        width, is_end = len(self.headers), block == _END
        ends, quotes = np.flatnonzero(is_end), np.flatnonzero(block == _QUOTE)
        quotes_before = np.concatenate([[0], np.searchsorted(quotes, ends)])
        is_gap = block == ord(self.separator)
        if self.separator == " ":
            is_gap |= block == _TAB
        if len(quotes):
            gaps = np.flatnonzero(is_gap)
            on_line = np.searchsorted(quotes, gaps) - quotes_before[np.searchsorted(ends, gaps)]
            is_gap[gaps[on_line % 2 == 1]] = False
        is_gap |= is_end
        if self.separator == " ":
            starts, stops = np.flatnonzero(np.diff(is_gap, prepend=True)).reshape(-1, 2).T
        else:
            stops = np.flatnonzero(is_gap)
            starts = np.concatenate([[0], stops[:-1] + 1])
        counts = np.diff(np.searchsorted(stops, ends, "right"), prepend=0)
        plain = np.flatnonzero(counts == width)
        kept = slice(None) if len(plain) == len(ends) else np.repeat(counts == width, counts)
        starts, stops = starts[kept].reshape(-1, width), stops[kept].reshape(-1, width)
        first, last = _trim(block, starts, stops)
        is_plain = np.ones(len(plain), bool)
        if len(quotes):
            quoted = (first == _QUOTE) & (last == _QUOTE) & (stops - starts > 1)
            is_plain = 2 * quoted.sum(axis=1) == np.diff(quotes_before)[plain]
            starts, stops = starts + quoted, stops - quoted
            first, last = _trim(block, starts, stops)
        is_plain &= first[:, 0] != _HASH
        # A row has something printable, and differs from the header.
        is_plain &= np.asfortranarray((last > _BLANK) & (last < 128)).any(axis=1)
        like_header = (last == self.header_ends.astype(np.uint8)) | (last > 127)
        is_plain &= ~np.asfortranarray(like_header[:, 1:]).all(axis=1)
        if is_plain.all():
            return ends, plain, starts, stops
        return ends, plain[is_plain], starts[is_plain], stops[is_plain]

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
        while self.at < len(self.data):
            stop = self.data.find(b"\n", self.at) + 1
            line = self.data[self.at : stop].decode()
            self.at, self.line = stop, self.line + 1
            yield self.closing.sub('"', line) if '"' in line and self.separator != " " else line


def split_lines(lines: Iterable[str], separator: str, strict: bool) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _trim(block: Array, starts: Array, stops: Array) -> tuple[Array, Array]:
    """Moves the cells' ends past blanks. Returns their first and last bytes, or 0 if empty."""
    edges = []
    for moved, inward, step in ((starts, 0, 1), (stops, -1, -1)):
        edge = block[moved + inward] * (stops > starts)
        rows, columns = np.divmod(np.flatnonzero(edge == _BLANK), edge.shape[1])
        for _ in range(WIDEST):
            if not len(rows):
                break
            cell = rows, columns
            moved[cell] += step
            edge[cell] = block[moved[cell] + inward] * (stops[cell] > starts[cell])
            rows, columns = (index[edge[cell] == _BLANK] for index in cell)
        edges.append(edge)
    return edges[0], edges[1]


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
