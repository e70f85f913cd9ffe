from fastenkf._support.arrays import Array

class FourierPlan:
    def __init__(self, tables: tuple[object, ...]) -> None: ...

def fourier(
    source: Array,
    target: Array,
    axes: list[tuple[FourierPlan, int, int, bool]],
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
def moving_average(values: Array, width: int, periodic: bool) -> None: ...
