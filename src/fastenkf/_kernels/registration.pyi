from collections.abc import Sequence

from fastenkf._support.arrays import Array

class Band:
    def __init__(self, first: Array, weights: Array, columns: int) -> None: ...

def separable(y: Band, x: Band, images: Array, out: Array) -> None: ...
def weighted_sums(
    first: Array, second: Array, weight: Array, origins: tuple[float, float]
) -> list[float]: ...
def descend(
    reference: Array,
    image: Array,
    weight: Array,
    bands: Sequence[tuple[Band, Band]],
    extent: tuple[float, float],
    stiffness: tuple[float, float],
    least_jacobian: float,
    steps: int,
    net: Array,
) -> None: ...
def linearize(
    reference: Array,
    image: Array,
    weight: Array,
    displacement: Array,
    pitch: tuple[float, float],
    warped: Array,
    terms: Array | None,
) -> float: ...
def net_step(
    terms: Array,
    net: Array,
    stiffness: tuple[float, float],
    tolerance: float,
    iterations: int,
    step: Array,
) -> None: ...
def relax(net: Array, pitch: tuple[float, float], floor: float, sweeps: int) -> bool: ...
