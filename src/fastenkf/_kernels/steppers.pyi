from fastenkf._support.arrays import Array

def lorenz96(
    states: Array, dt: float, forcing: float, steps: int, start: int, stop: int
) -> bool: ...
def shallow_water(
    states: Array,
    dt_per_dx: float,
    gravity: float,
    courant_limit: float,
    steps: int,
    start: int,
    stop: int,
) -> bool: ...
def burgers(
    states: Array,
    earlier: Array,
    dt_per_dx: float,
    diffusion_number: float,
    resume: bool,
    steps: int,
    start: int,
    stop: int,
) -> bool: ...
