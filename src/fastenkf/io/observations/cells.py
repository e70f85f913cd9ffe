"""A column's text, held so that a million rows need no million Python strings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from fastenkf._support.arrays import Array
from fastenkf.io.observations.names import clean

WIDEST = 64  # bytes of a cell that is handled in bulk; a buffer ends in as many spare ones
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


@dataclass
class BadCell(Exception):
    row: int
    reason: str


@dataclass(frozen=True, eq=False)
class Coded:
    """Each row's text is `labels[codes[row]]`. No two labels are equal."""

    codes: Array
    labels: list[str]

    @classmethod
    def of(cls, texts: Iterable[str]) -> Coded:
        numbers: dict[str, int] = {}
        codes = [numbers.setdefault(text, len(numbers)) for text in texts]
        return cls(np.array(codes, np.int32), list(numbers))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str:
        return self.labels[self.codes[row]]

    def __iter__(self) -> Iterator[str]:
        return map(self.labels.__getitem__, self.codes.tolist())

    def take(self, rows: Array | slice) -> Coded:
        return Coded(self.codes[rows], self.labels)

    def among(self, labels: Iterable[str]) -> Array:
        """Which rows hold one of these."""
        wanted = set(labels)
        return np.array([label in wanted for label in self.labels], bool)[self.codes]

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def coded(self) -> Coded:
        return self


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's text is `lengths[row]` bytes of UTF-8 from `starts[row]` in a file's buffer."""

    buffer: Array
    starts: Array
    lengths: Array

    @classmethod
    def of(cls, texts: Iterable[str]) -> Cells:
        encoded = [text.encode(errors="replace") for text in texts]
        lengths = np.array([len(one) for one in encoded], np.int64)
        buffer = np.frombuffer(b"".join(encoded) + bytes(WIDEST), np.uint8)
        return cls(buffer, np.cumsum(lengths) - lengths, lengths)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, row: int) -> str:
        return next(iter(self.take(np.array([row]))))

    def __iter__(self) -> Iterator[str]:
        view = self.buffer.data
        for start, length in zip(self.starts.tolist(), self.lengths.tolist(), strict=True):
            yield str(view[start : start + length], "utf-8")

    def take(self, rows: Array | slice) -> Cells:
        return Cells(self.buffer, self.starts[rows], self.lengths[rows])

    def characters(self, most: int) -> Array:
        """The first `most` bytes of the cells, as `(byte, row)`, with zeros past their ends."""
        width = int(np.clip(self.lengths.max(initial=0), 1, most))
        block = np.ascontiguousarray(sliding_window_view(self.buffer, width)[self.starts].T)
        block *= np.arange(width, dtype=np.uint8)[:, None] < self.lengths
        return block

    def coded(self) -> Coded:
        """With the labels cleaned of blanks around them."""
        longest = int(self.lengths.max(initial=0))
        if longest > WIDEST:
            return Coded.of(map(clean, self))
        # Eight bytes at a time, as one integer. Text holds no zero bytes.
        words = np.ndarray(len(self.buffer) - 7, "<u8", self.buffer.data, strides=(1,))
        lengths = self.lengths.astype(np.int8)
        keys = (
            words[self.starts + at] & _LOW_BYTES[np.clip(lengths - at, 0, 8)]
            for at in range(0, max(longest, 1), 8)
        )
        codes, firsts = numbered(keys)
        cleaned = Coded.of(map(clean, self.take(firsts)))
        return cleaned.take(codes)


def numbered(keys: Iterable[Array]) -> tuple[Array, Array]:
    """A number for each row, equal where all keys are, and the first row of each number."""
    codes = None
    for key in keys:
        own, distinct = pd.factorize(key, use_na_sentinel=False)
        if codes is None:
            codes = own
        elif len(distinct) > 1:
            codes = pd.factorize(codes * len(distinct) + own)[0]
    assert codes is not None
    # The numbers are given in the order in which they first appear.
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
