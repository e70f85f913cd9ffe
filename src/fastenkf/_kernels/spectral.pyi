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
    fields: Array,
    seen: Array,
    transpose: bool,
    columns: Array,
    starts: Array | None,
    entries: Array | None,
) -> None: ...
def turn_direction(direction: Array, residual: Array, image: Array, product: Array) -> None: ...
def advance_solution(
    direction: Array,
    residual: Array,
    solution: Array,
    image: Array,
    norm: Array,
    product: Array,
    largest: Array,
) -> None: ...
