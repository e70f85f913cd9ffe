from fastenkf._support.arrays import Array

def subset_spectra(
    deviations: Array,
    innovation: Array,
    starts: Array,
    indices: Array,
    eigenvalues: Array,
    squares: Array,
    start: int,
    stop: int,
) -> None: ...
def subset_increments(
    deviations: Array,
    innovations: Array,
    truncation: float,
    starts: Array,
    indices: Array,
    row_starts: Array,
    rows: Array,
    deferred: Array,
    weights: Array | None = None,
    floors: Array | None = None,
    gram: Array | None = None,
    cross: Array | None = None,
) -> None: ...
def tapered_increments(gain: Array, innovations: Array, taper: Array, rows: Array) -> None: ...
