"""Smooth random fields, for perturbing a state."""

from collections.abc import Sequence

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count, check_number
from fastenkf._support.limits import require_memory
from fastenkf._support.parallel import thread_count
from fastenkf._support.statistics import as_generator, draw_key, normals
from fastenkf.grid import Grid
from fastenkf.transforms.choice import shifted_bases


def random_field(
    shape: int | Sequence[int],
    members: int | None = None,
    *,
    alpha: float = 3.0,
    std: float = 1.0,
    rng: int | np.random.Generator | None = None,
) -> Array:
    """Smooth Gaussian fields that are zero on the boundary (Mandel et al. 2010).

    In two dimensions a field is Σ (k² + l²)^(−α/2) θₖₗ sin(kπx) sin(lπy) on the unit square, with
    standard normal θ. To perturb the edges too, draw a larger field and crop it.

    Parameters
    ----------
    shape
        Of one field: 1 to 3 axes of at least 3 points.
    members
        Return `(members, *shape)` rather than one field.
    alpha
        The decay α of the modes; larger is smoother. Use 3 or more for warps.
    std
        The expected root mean square over the grid.
    rng
        A seed or a generator.

    Examples
    --------
    >>> fe.random_field((20, 30), 8, rng=0).shape
    (8, 20, 30)
    """
    grid = Grid(shape)
    count = 1 if members is None else check_count("members", members)
    if min(grid.shape) < 3:
        raise InputError(f"a random field needs 3 points along each axis, not shape {grid.shape}")
    for name, value in (("alpha", alpha), ("std", std)):
        if not 0 <= check_number(name, value) < np.inf:
            raise InputError(f"{name} must be finite and not negative, not {value!r}")
    require_memory("the random fields", 2 * 8 * count * grid.size)
    interior = tuple(n - 2 for n in grid.shape)
    squares = sum((k + 1.0) ** 2 for k in np.indices(interior, sparse=True))
    amplitude = np.ravel(squares / len(interior)) ** (-alpha / 2)
    fields = normals(draw_key(as_generator(rng)), count, amplitude.size)
    fields *= amplitude * (std * np.sqrt(grid.size / np.sum(amplitude**2)))
    shifted_bases("dst1", interior)[0].inverse(fields, threads=thread_count(None))
    fields = np.pad(fields.reshape(count, *interior), [(0, 0)] + [(1, 1)] * len(interior))
    return fields[0] if members is None else fields
