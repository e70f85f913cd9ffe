from collections.abc import Callable

from fastenkf.arrays import Array

def fourier(
    buffer: Array,
    execute: Callable[[], None],
    kind: int,
    together: int,
    length: int,
    twiddles: Array,
    values: Array | None,
    fields: Array,
    mean: Array | None,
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
