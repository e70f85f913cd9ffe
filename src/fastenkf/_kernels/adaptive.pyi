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
    starts: Array,
    indices: Array,
    truncation: float,
    row_starts: Array,
    rows: Array,
    deferred: Array,
    weights: Array | None = None,
    floors: Array | None = None,
    gram: Array | None = None,
    cross: Array | None = None,
) -> None: ...
def tapered_increments(gain: Array, innovations: Array, taper: Array, rows: Array) -> None: ...
def whiten_subsets(
    deviations: Array,
    innovations: Array,
    covariance: Array,
    starts: Array,
    indices: Array,
    white: Array,
) -> None: ...
def centre_rows(
    values: Array, gaps: Array | None, numbers: Array, rows: Array, squares: Array
) -> None: ...
def add_rows(values: Array, numbers: Array, rows: Array) -> None: ...
