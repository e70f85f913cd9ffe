"""The size that a NetCDF-3 file must have. The NetCDF library reads a missing tail as zeros."""

import math
from typing import BinaryIO

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def promised_size(file: BinaryIO) -> int:
    """Where the data end according to the header. Raises `EOFError` if the header is cut short."""
    header = _Header(file)
    records = header.count()
    lengths = [header.dimension() for _ in range(header.list_length())]
    header.skip_attributes()
    fixed_ends, record_slabs = [], []
    for _ in range(header.list_length()):
        shape, item_bytes, begin = header.variable(lengths)
        if shape[:1] == [0]:
            record_slabs.append((begin, math.prod(shape[1:]) * item_bytes))
        else:
            fixed_ends.append(begin + math.prod(shape) * item_bytes)
    if records in (0, 256**header.count_bytes - 1):  # the latter: still being streamed
        record_slabs = []
    # The slabs of a record are padded, unless there is only one.
    record = sum(_padded(size) if len(record_slabs) > 1 else size for _, size in record_slabs)
    record_ends = [begin + (records - 1) * record + size for begin, size in record_slabs]
    return max(fixed_ends + record_ends, default=0)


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
            self.skip_items(_TYPE_BYTES[self.integer(4)])

    def dimension(self) -> int:
        self.skip_items()
        return self.count()

    def variable(self, lengths: list[int]) -> tuple[list[int], int, int]:
        """Shape, bytes per value and position in the file."""
        self.skip_items()
        shape = [lengths[self.count()] for _ in range(self.count())]
        self.skip_attributes()
        item_bytes = _TYPE_BYTES[self.integer(4)]
        self.count()
        return shape, item_bytes, self.integer(self.offset_bytes)


def _padded(size: int) -> int:
    return size + -size % 4
