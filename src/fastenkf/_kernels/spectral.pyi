from fastenkf._support.arrays import Array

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
def sparse_product(
    columns: Array,
    starts: Array | None,
    entries: Array | None,
    transpose: bool,
    fields: Array,
    seen: Array,
) -> None: ...
