"""The records of a DART observation sequence, as text or as Fortran's unformatted records.

After the header, each observation has a record for each copy and each flag, then its links, place
and type. Some types add records of their own, of any number. The last two are always the time and
the error variance, so these are found backwards from the next observation.
"""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.io.observations.table import check_rows

_HEADER = re.compile(
    rb"\s*obs_sequence\s+obs_(?:kind|type)_definitions\s+(\d+)\s+((?:\d+\s+\w+\s+)*?)"
    rb"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)\s+num_obs:\s*(\d+)\s+max_num_obs:\s*\d+ *\r?\n"
)
_START = re.compile(rb"OBS +\d+ *\r?\n")
_DEFINITION = re.compile(rb"obdef\s+(loc\w+)\s+([^k]{1,300})kind\s+(-?\d{1,10})")
_END = re.compile(rb"\n *(\d+)[ ,]+(\d+) *\r?\n *(\S+)\s*\Z")
_FULL_NUMBER = 16  # characters
_FORTRAN = bytes.maketrans(b"Dd,", b"ee ")


class Sequence(NamedTuple):
    names: dict[int, str]  # of the types
    values: Array
    flags: dict[str, Array]
    places: Array  # longitude and latitude in radians and a level; or one share of a circle
    verticals: Array  # DART's code for the kind of level
    kinds: Array
    seconds: Array  # since 1601
    variances: Array


def read_text(path: Path, data: bytearray) -> Sequence:
    with _blaming(path):
        if (header := _HEADER.match(data)) is None:
            raise ValueError("its header cannot be read")
        words = header[2].decode().split()
        names = dict(zip(map(int, words[::2]), words[1::2], strict=True))
        copies, flags, count = map(int, header.group(3, 4, 5))
        check_rows(path, count)
        starts = [found.span() for found in _START.finditer(data, header.end())]
        _check_count(len(starts), count)
        lines = data[header.end() : starts[0][0] if starts else None].decode("latin-1").split("\n")
        if len(lines) <= copies + flags:
            raise ValueError("its header is cut short")
        titles = [line.strip() for line in lines[: copies + flags]]
        copy, rows, widths = _observed_copy(path, titles[:copies]), array("d"), set()
        for number, ((_, start), (stop, _)) in enumerate(pairwise([*starts, (len(data), 0)]), 1):
            record = bytes(data[start:stop])
            at = record.find(b"obdef")
            numbers, defined = record[:at].split(), _DEFINITION.match(record, max(at, 0))
            end = defined and _END.search(record, max(defined.end(), len(record) - 160))
            if not defined or not end or len(numbers) != copies + flags + 3:
                raise ValueError(f"observation {number:,} is not whole")
            if defined[1] not in (b"loc3d", b"loc1d"):
                raise _other_places(path, defined[1].decode())
            place = defined[2] if defined[1] == b"loc3d" else defined[2] + b" -2"
            cells = numbers[copy], *numbers[copies:-3], defined[3], *end.groups(), place
            rows.extend(row := _floats(b" ".join(cells), number))
            widths.add(len(row))
        # A last number that is cut short would still be a number.
        if count and not data[-1:].isspace() and len(data[-40:].split()[-1]) < _FULL_NUMBER:
            raise ValueError("its last line has no end")
        widths = widths or {flags + 9}
        if widths not in ({flags + 9}, {flags + 7}):
            raise ValueError("a position is not whole")
        table = np.array(rows).reshape(count, *widths)
    kind, second, day, variance, *place, vertical = table[:, 1 + flags :].T
    return Sequence(
        names, table[:, 0], dict(zip(titles[copies:], table[:, 1:].T, strict=False)),
        np.column_stack(place), vertical, kind, 86_400 * day + second, variance,
    )  # fmt: skip


def read_binary(path: Path, data: bytearray) -> Sequence:
    file = _Records(data)
    with _blaming(path):
        file.next(), file.next()
        names = {}
        for _ in range(*file.integers(file.next(), 1)):
            record = file.next()
            names[file.integers(record[:4], 1)[0]] = record[4:].decode("latin-1").strip()
        copies, flags, count, _ = file.integers(file.next(), 4)
        if min(copies, flags, count) < 0:
            raise ValueError("its header cannot be read")
        check_rows(path, count)
        titles = [file.next().decode("latin-1").strip() for _ in range(copies + flags)]
        copy = _observed_copy(path, titles[:copies])
        file.next()
        # DART is built with reals of 8 bytes or of 4. The first observation shows which.
        first, real, place = file.at, 8, 28
        if count:
            real, *_, place = [len(file.next()) for _ in range(copies + flags + 2)]
        if real not in (4, 8):
            raise ValueError("observation 1 is not whole")
        if place not in (real, 3 * real + 4):
            raise _other_places(path, "of another kind")
        step, float_type = real + 8, f"f{real}"
        links = np.array(
            [one.start() for one in file.runs(12, place, 4).finditer(data, first)], int
        )
        _check_count(len(links), count)
        starts = links - (copies + flags) * step
        ends = np.array([*starts[1:], len(data)], int)[:count]
        if count and (starts[0] != first or (ends - links < 56 + place + step).any()):
            raise ValueError("an observation is not whole")
        numbers = [
            file.column(starts + k * step, float_type)
            for k in chain([copy], range(copies, copies + flags))
        ]
        places = file.values(links + 24, float_type, 1 if place == real else 3)
        verticals = (
            file.values(links + 20 + place, "i4", 1)[:, 0] if place > real else np.full(count, -2)
        )
        kinds = file.column(links + 28 + place, "i4")
        second, day = file.column(ends - step - 16, "i4", 2).T
        variances = file.column(ends - step, float_type)
        if (day < 0).any() or (second < 0).any():
            raise ValueError("an observation is not whole")
    return Sequence(
        names, numbers[0], dict(zip(titles[copies:], numbers[1:], strict=True)), places, verticals,
        kinds, 86_400 * day + second, variances,
    )  # fmt: skip


class _Records:
    """Each has its length before and after it, in either byte order."""

    def __init__(self, data: bytearray) -> None:
        self.data, self.at, self.order = data, 0, "<" if data[0] else ">"

    def next(self) -> bytes:
        mark = self.data[self.at : self.at + 4]
        start, stop = self.at + 4, self.at + 4 + self.integers(mark, 1)[0]
        if stop < start or self.data[stop : stop + 4] != mark:
            raise ValueError(f"the record at byte {self.at:,} is not whole")
        self.at = stop + 4
        return bytes(self.data[start:stop])

    def integers(self, record: bytes | bytearray, count: int) -> list[int]:
        if len(record) != 4 * count:
            raise ValueError(f"the record near byte {self.at:,} is not whole")
        return list(np.frombuffer(record, f"{self.order}i4").tolist())

    def runs(self, *lengths: int) -> re.Pattern[bytes]:
        """Matches records of these lengths in a row."""
        marks = [re.escape(np.array(n, f"{self.order}i4").tobytes()) for n in lengths]
        each = (b"%s.{%d}%s" % (mark, n, mark) for mark, n in zip(marks, lengths, strict=True))
        return re.compile(b"".join(each), re.DOTALL)

    def values(self, at: Array, kind: str, count: int) -> Array:
        """`(len(at), count)`"""
        dtype = np.dtype(self.order + kind)
        window = sliding_window_view(np.frombuffer(self.data, np.uint8), count * dtype.itemsize)
        with np.errstate(invalid="ignore"):
            return window[at].view(dtype).astype(np.float64)

    def column(self, at: Array, kind: str, count: int = 1) -> Array:
        """The content of the records that start at these bytes."""
        size = count * np.dtype(kind).itemsize
        if any((self.values(at + ahead, "i4", 1) != size).any() for ahead in (0, 4 + size)):
            raise ValueError("an observation is not whole")
        found = self.values(at + 4, kind, count)
        return found[:, 0] if count == 1 else found


def _floats(text: bytes, number: int) -> list[float]:
    try:
        return list(map(float, text.translate(_FORTRAN).split()))
    except ValueError:
        raise ValueError(f"observation {number:,} has a word in place of a number") from None


def _observed_copy(path: Path, titles: list[str]) -> int:
    for number, title in enumerate(titles):
        if "observation" in title.lower():
            return number
    held = f"only {', '.join(titles[:4])}" if titles else "only their places and times"
    raise InputError(f"{path} holds no copy that is called the observation, {held}")


def _check_count(found: int, count: int) -> None:
    if found != count:
        raise ValueError(f"it has {found:,} of its {count:,} observations")


def _other_places(path: Path, kind: str) -> InputError:
    return InputError(f"{path} has positions {kind}; only those on a sphere or a line are read")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None
