"""Dense covariance estimates, for looking at what a filter assumes."""

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_choice
from fastenkf._support.limits import require_dense
from fastenkf.analysis.treatment import Treatment
from fastenkf.containers import PlainContainer
from fastenkf.engines.memory import MemoryEngine
from fastenkf.grid import Grid
from fastenkf.localization.neighbours import Sites, list_neighbours
from fastenkf.localization.settings import Localization
from fastenkf.methods.spectral.layers import apply_gains, deviations, mode_covariances, split_layers
from fastenkf.methods.spectral.settings import SpectralSettings
from fastenkf.methods.state import Block
from fastenkf.transforms.choice import shifted_bases
from fastenkf.transforms.wavelets import Wavelet


def covariance(
    ensemble: ArrayLike,
    estimate: str = "sample",
    *,
    grid: Grid | None = None,
    radius: float | None = None,
    taper: str = "gaspari-cohn",
    basis: str | Wavelet = "dct",
    smoothing: int = 1,
) -> Array:
    """An estimate of the covariance of the flattened state, as a float64 matrix.

    Parameters
    ----------
    ensemble
        An array `(members, *layers, *grid)`. Masked points get rows and columns of zeros.
    estimate
        "sample"; "tapered", the sample times a taper of distance; or "spectral", the sample's
        diagonal in a basis.
    grid
        By default, unit spacing over all axes after the first.
    radius, taper
        For "tapered", as in `LETKF`.
    basis, smoothing
        For "spectral", as in `SpectralEnKF`. That filter smooths over 5 modes by default, so
        give `smoothing=5` to see what it uses.

    Examples
    --------
    >>> fe.covariance([[1.0, 0.0], [-1.0, 4.0]])
    array([[ 2., -4.],
           [-4.,  8.]])
    """
    check_choice("estimate", estimate, ("sample", "tapered", "spectral"))
    if (radius is None) == (estimate == "tapered"):
        raise InputError("give a radius for the 'tapered' estimate, and for no other")
    localization = Localization.read(radius, taper, None, None)
    blocks = MemoryEngine(PlainContainer(ensemble, grid), Treatment().prepare).held
    if len(blocks) > 1:
        raise InputError("covariance takes one array; stack the variables as layers")
    block, variable = blocks[0], blocks[0].region.variable
    require_dense("the covariance", variable.size)
    if estimate == "spectral":
        matrix = _spectral(block, SpectralSettings(basis, smoothing=smoothing))
    else:
        anomalies = (block.forecast - block.moments.mean).reshape(-1, variable.size)
        matrix = anomalies.T @ anomalies / (len(anomalies) - 1)
    if localization.is_horizontal:
        matrix *= np.tile(_tapers(variable.grid, localization), (variable.layers,) * 2)
    if block.masked is not None:
        matrix[block.masked.ravel()] = matrix[:, block.masked.ravel()] = 0.0
    return matrix


def _spectral(block: Block, settings: SpectralSettings) -> Array:
    variable = block.region.variable
    layers, points = list(split_layers([block]).values()), variable.grid.size
    bases = shifted_bases(settings.basis, variable.grid.shape)
    matrix = np.zeros((len(layers), points, len(layers), points))
    for basis in bases:
        z = [deviations(basis, layer, 1) for layer in layers]
        between = mode_covariances(basis, z, z, settings.smoothing, 1) / len(bases)
        units, columns = np.eye(points), np.empty((points, points))
        basis.forward(units, units)
        for a, b in np.ndindex(between.shape[:2]):
            apply_gains(basis, between[a : a + 1, b : b + 1], [units], [columns])
            basis.inverse(columns)
            matrix[a, :, b] += columns.T
    return matrix.reshape(variable.size, variable.size)


def _tapers(grid: Grid, localization: Localization) -> Array:
    """The weight that a local filter gives each point at each other one."""
    reach = localization.reach(Sites.of(grid), grid.coordinates())
    tapers = np.zeros((grid.size, grid.size))
    for point, row in enumerate(tapers):
        (count,), (near,), (weights,) = list_neighbours(reach, np.array([point]), grid.size)
        row[near[:count]] = weights[:count]
    return tapers
