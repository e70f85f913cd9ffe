from fastenkf.arrays import Array

def standardise(
    predicted: Array,
    errors: Array | None,
    values: Array,
    variance: Array,
    deviations: Array,
    innovations: Array,
) -> bool: ...
