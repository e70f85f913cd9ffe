from fastenkf.arrays import Array

def separable(
    first_y: Array, weights_y: Array, first_x: Array, weights_x: Array, images: Array, out: Array
) -> None: ...
def linearize(
    reference: Array,
    image: Array,
    weight: Array,
    displacement: Array,
    pitch: tuple[float, float],
    warped: Array,
    terms: Array,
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
