"""States and data as the images that the morphing filter works on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_memory
from fastenkf.methods.problem import Observed, Problem
from fastenkf.morphing import warps
from fastenkf.morphing.gaps import Gaps
from fastenkf.observations.operators import Selection

# A change of position fades out over this many times its own size, which is too gentle to fold.
_FADING = 4.0


class Picture(NamedTuple):
    """One observation set as images `(layers, ny, nx)`, with NaN where there are no data."""

    source: Observed
    variable: int
    first_layer: int
    values: Array
    variance: Array | None  # None if it is one number

    @property
    def layers(self) -> range:
        return range(self.first_layer, self.first_layer + len(self.values))


class Canvas:
    """The grid with its margin. Masked points and the margin take the nearest value."""

    def __init__(self, problem: Problem, margin: int) -> None:
        grid = problem.grid
        if len(grid.shape) != 2:
            raise InputError(
                f"MorphingEnKF needs a 2-D grid, not {grid}. If the other axes are layers, pass "
                "grid=Grid((ny, nx)); otherwise use SpectralEnKF or LETKF"
            )
        self._grid, self._margin, self._threads = grid.shape, margin, problem.threads
        self.shape = tuple(n + 2 * margin for n in grid.shape)
        per_point = sum(2 * v.layers * v.dtype.itemsize for v in problem.variables) + 4 * 2 * 8
        require_memory("MorphingEnKF", problem.members * self.shape[0] * self.shape[1] * per_point)

    def painter(self, masked: Array | None) -> Callable[[Array], Array]:
        """What turns `(layers, points)` with this mask into finite images `(layers, *shape)`."""
        fill = np.asarray if masked is None else Gaps(self._stack(masked)).fill
        return lambda values: self._pad(fill(self._stack(values)), mode="edge")

    def with_gaps(self, values: Array, masked: Array | None = None) -> Array:
        """One layer as an image to register, with NaN in its gaps and margin."""
        if masked is not None:
            values = np.where(masked.reshape(values.shape), np.nan, values)
        return self._pad(values.reshape(self._grid), constant_values=np.nan)

    def crop(self, images: Array) -> Array:
        (ny, nx), margin = self._grid, self._margin
        return np.ascontiguousarray(images[..., margin : margin + ny, margin : margin + nx])

    def residual(self, picture: Picture, reference: Array, inverse: Array) -> Picture:
        """The data as r = d∘(I+T)⁻¹ − u. Their gaps and errors move with them."""
        missing = np.isnan(picture.values)
        filled = self._pad(Gaps(missing).fill(picture.values), mode="edge")
        values = warps.warp(filled, inverse, self._threads)
        values -= reference
        if missing.any():
            values[warps.warp_nearest(self._pad(missing, mode="edge"), inverse)] = np.nan
        variance = picture.variance
        if variance is not None:
            variance = warps.warp_nearest(self._pad(variance, mode="edge"), inverse)
        return picture._replace(values=values, variance=variance)

    def confine_to_data(self, unseen: Array, forecast: Array, analysis: Array) -> None:
        """Fade the change of the maps with distance from the data, in place.

        The data's map covers the whole domain, but says nothing about a storm far out of sight.
        """
        if not unseen.any():
            return
        analysis -= forecast
        reach = _FADING * max(analysis.max(), -analysis.min(), 1.0)
        distance = self._pad(ndimage.distance_transform_edt(unseen), mode="edge")
        analysis *= 0.5 + 0.5 * np.cos(np.pi * np.minimum(distance / reach, 1.0))
        analysis += forecast

    def _stack(self, values: Array) -> Array:
        return values.reshape(-1, *self._grid)

    def _pad(self, images: Array, **how: Any) -> Array:
        widths = [(0, 0)] * (images.ndim - 2) + [(self._margin, self._margin)] * 2
        return np.pad(images, widths, **how) if self._margin else images


def picture_of(observed: Observed, shape: tuple[int, ...]) -> Picture:
    operator = observed.operator
    if not isinstance(operator, Selection):
        raise observed.refusal(
            "MorphingEnKF registers images, so it takes only FieldObs; "
            "use LETKF or SpectralEnKF for stations and operators"
        )
    index, size = operator.indices(), shape[0] * shape[1]
    first, last = int(index[0]) // size, int(index[-1]) // size

    def laid_out(values: Array) -> Array:
        flat = np.full((last + 1 - first) * size, np.nan)
        flat[index - first * size] = values
        return flat.reshape(-1, *shape)

    variance = None if observed.variance.strides == (0,) else laid_out(observed.variance)
    return Picture(observed, operator.variable, first, laid_out(observed.values), variance)


def leading_image(pictures: Sequence[Picture]) -> tuple[int, int, Array]:
    """The variable, layer and data to register.

    It is the first set's layer that varies most, with its gaps filled from other sets that see it.
    """
    lead = pictures[0]
    known = [image[~np.isnan(image)] for image in lead.values]
    best = int(np.argmax([values.var() * values.size if values.size else -1 for values in known]))
    layer, data = lead.first_layer + best, lead.values[best]
    for other in pictures[1:]:
        if other.variable == lead.variable and 0 <= layer - other.first_layer < len(other.values):
            data = np.where(np.isnan(data), other.values[layer - other.first_layer], data)
    return lead.variable, layer, data
