from fastenkf._support.arrays import Array

def split_lines(
    text: bytearray,
    start: int,
    stop: int,
    separator: int,
    header_ends: bytes,
    ends: Array,
    plain: Array,
    starts: Array,
    sizes: Array,
) -> int: ...
def read_decimals(
    text: Array, starts: Array, sizes: Array, values: Array, shapes: Array
) -> None: ...
def number_cells(text: Array, starts: Array, sizes: Array, codes: Array, firsts: Array) -> int: ...
