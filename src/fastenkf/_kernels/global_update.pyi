from fastenkf.arrays import Array

def update(
    outer: Array,
    inner: Array | None,
    centred: bool,
    forecast: Array,
    analysis: Array,
    start: int,
    stop: int,
) -> None: ...
