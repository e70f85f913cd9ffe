from fastenkf._support.arrays import Array

def line(nodes: Array, names: Array, at: Array, indices: Array, weights: Array) -> None: ...
def append_layer_rows(
    nodes: Array,
    shares: Array,
    layer_size: int,
    first: Array,
    counts: Array,
    ends: Array,
    indices: Array,
    weights: Array,
) -> None: ...
