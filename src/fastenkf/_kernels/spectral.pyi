from collections.abc import Callable

from fastenkf.arrays import Array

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
def covariance(a: Array, b: Array, pairs: int, out: Array, start: int, stop: int) -> None: ...
def gain(
    gains: Array,
    sources: list[Array],
    targets: list[Array],
    pairs: int,
    add: bool,
    data: Array | None,
    std: Array | None,
    key: Array | None,
    first_member: int,
    center: bool,
    start: int,
    stop: int,
) -> None: ...
def moving_average(values: Array, width: int, periodic: bool) -> None: ...
def sparse_product(
    columns: Array,
    starts: Array | None,
    entries: Array | None,
    transpose: bool,
    fields: Array,
    seen: Array,
) -> None: ...
