from fastenkf.arrays import Array

FOUND: int
UNDECIDED: int

def pi_transform(c: Array, g: Array, outcome: Array) -> None: ...
