from collections.abc import Callable

from fastenkf._support.arrays import Array

def fourier_axis(
    buffers: Array,
    finish: list[Callable[[], None]] | None,
    tables: tuple[object, ...],
    planes: int,
    lines: int,
    are_rows: bool,
    source: Array,
    target: Array,
    mean: Array | None,
    edges: Array | None,
) -> None: ...
def wavelet(
    scratch: Array,
    steps: Array,
    filters: Array,
    values: Array | None,
    fields: Array,
    mean: Array | None,
) -> None: ...
def moving_average(values: Array, width: int, periodic: bool) -> None: ...
