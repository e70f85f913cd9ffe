from fastenkf.arrays import Array

def update_rows(
    forecast: Array, analysis: Array, weights: Array, start: int, stop: int
) -> None: ...
