from fastenkf._support.arrays import Array

FOUND: int
UNDECIDED: int

def standardise(
    predicted: Array,
    errors: Array | None,
    values: Array,
    variance: Array,
    deviations: Array,
    innovations: Array,
) -> bool: ...
def pi_transform(c: Array, g: Array, outcome: Array) -> None: ...
def update(
    outer: Array,
    inner: Array | None,
    centred: bool,
    forecast: Array,
    analysis: Array,
    start: int,
    stop: int,
) -> None: ...
