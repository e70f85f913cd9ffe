"""A column's text, held so that a million rows need no million Python strings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fastenkf._kernels.text import number_cells
from fastenkf._support.arrays import Array
from fastenkf.io.observations.names import clean

SPARE = bytes(8)  # follows the text in a buffer, for the kernels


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
        buffer = np.frombuffer(b"".join(encoded) + SPARE, np.uint8)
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

    def bounds(self) -> tuple[Array, Array, Array]:
        """As the kernels take them."""
        return self.buffer, self.starts.astype(np.int64), self.lengths.astype(np.int64)

    def coded(self) -> Coded:
        """With the labels cleaned of blanks around them."""
        codes, firsts = np.empty(len(self), np.int32), np.empty(len(self), np.int32)
        count = number_cells(*self.bounds(), codes, firsts) if len(self) else 0
        cleaned = Coded.of(map(clean, self.take(firsts[:count])))
        return Coded(codes, cleaned.labels) if len(cleaned.labels) == count else cleaned.take(codes)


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
