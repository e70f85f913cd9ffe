"""Where the values of a NetCDF-3 file lie, from its header."""

import math
from typing import Any, BinaryIO, NamedTuple

import numpy as np

_TYPES = dict(
    enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], start=1)
)


class Strided(NamedTuple):
    """An array in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    strides: tuple[int, ...]


def read_header(file: BinaryIO) -> dict[str, Strided]:
    """Raises `EOFError` if the header is cut short."""
    header = _Header(file)
    records = header.count()
    if records == 256**header.count_bytes - 1:  # still being streamed
        records = 0
    lengths = [header.dimension() for _ in range(header.list_length())]
    header.skip_attributes()
    found = dict(header.variable(lengths) for _ in range(header.list_length()))
    growing = {name: one for name, one in found.items() if one.shape[:1] == (0,)}
    slabs = [one.strides[0] for one in growing.values()]
    # The slabs of a record are padded, unless there is only one.
    record = sum(map(_padded, slabs)) if len(slabs) > 1 else sum(slabs)
    return found | {
        name: one._replace(shape=(records, *one.shape[1:]), strides=(record, *one.strides[1:]))
        for name, one in growing.items()
    }


def promised_size(file: BinaryIO) -> int:
    """Where the data must end. The NetCDF library would read a missing tail as zeros."""
    ends = [
        offset
        + dtype.itemsize
        + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))
        for shape, dtype, offset, strides in read_header(file).values()
        if 0 not in shape
    ]
    return max(ends, default=0)


def c_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class _Header:
    """A cursor in the header of the classic, 64-bit offset or 64-bit data format."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        file.seek(3)
        version = self.integer(1)
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def integer(self, size: int) -> int:
        data = self.file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.integer(self.count_bytes)

    def list_length(self) -> int:
        self.integer(4)
        return self.count()

    def skip_items(self, item_bytes: int = 1) -> None:
        self.file.seek(_padded(self.count() * item_bytes), 1)

    def skip_attributes(self) -> None:
        for _ in range(self.list_length()):
            self.skip_items()
            self.skip_items(self.dtype().itemsize)

    def dimension(self) -> int:
        self.skip_items()
        return self.count()

    def dtype(self) -> np.dtype[Any]:
        return np.dtype(">" + _TYPES[self.integer(4)])

    def variable(self, lengths: list[int]) -> tuple[str, Strided]:
        size = self.count()
        name = self.file.read(_padded(min(size, 4096)))[:size].decode(errors="replace")
        shape = tuple(lengths[self.count()] for _ in range(self.count()))
        self.skip_attributes()
        dtype = self.dtype()
        self.count()
        offset = self.integer(self.offset_bytes)
        return name, Strided(shape, dtype, offset, c_strides(shape, dtype.itemsize))


def _padded(size: int) -> int:
    return size + -size % 4
