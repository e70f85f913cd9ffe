"""Registration: the smooth, invertible map that carries one image onto another.

T is a cubic B-spline that is zero on the edge. From coarse to fine, each level refines the spline's
control net and lowers ‖u∘(I+T) − v‖² + λ‖∇(T − T₀)‖² for the blurred images by Gauss–Newton steps.
T₀ is the previous level's map, so the broad motion survives, and a feature takes its surroundings.
λ follows the misfit that is left, so noisy or unlike images get a stiffer map than clean ones.
Each level first fits a gain and a background, so that T does not bend to mend the amplitude.
"""

import numpy as np

from fastenkf._kernels import registration as kernels
from fastenkf._support.arrays import Array
from fastenkf.morphing import pyramid, separable, warps
from fastenkf.morphing.pyramid import Level
from fastenkf.morphing.separable import Shape

_PIXELS_PER_CELL = 4
# λ is the sum of these shares of the reference's variance and of the mean squared misfit.
_STIFFNESS_BY_VARIANCE, _STIFFNESS_BY_MISFIT = 0.01, 1.0
# The spline's Jacobian can dip below its net's, so the net keeps a margin.
_LEAST_NET_JACOBIAN = 2 * warps.LEAST_JACOBIAN
_MOST_STEPS = 8
_MOST_AMPLIFICATION = 2.0


class Reference:
    """An image `(ny, nx)` that others are registered against. NaN marks gaps, in all of them."""

    def __init__(self, image: Array) -> None:
        self._scale = pyramid.Scale.of(image)
        self._levels = pyramid.build(image, self._scale)

    def register(self, image: Array) -> Array | None:
        """T with image ≈ reference∘(I+T), or None if either of them has no features."""
        if min(image.shape) < 3:
            return None
        levels = pyramid.build(image, self._scale)
        ours, theirs = pyramid.features(self._levels), pyramid.features(levels)
        if not (pyramid.has_features(ours, theirs) and pyramid.has_features(theirs, ours)):
            return None
        net = np.zeros((2, 2, 2), np.float32)
        fits = [_Fit(u, v, image.shape) for u, v in zip(self._levels, levels, strict=True)]
        has_gaps = not (pyramid.is_whole(self._levels) and pyramid.is_whole(levels))
        for depth, fit in reversed(list(enumerate(fits))):
            net = warps.clear_edge(separable.evaluate(net, fit.nodes))
            if has_gaps and depth > 0:
                fit.adopt_error(net, pyramid.build(fits[0].error(net))[depth])
            if net.any():
                fit.match_amplitude(net)
            fit.descend(net)
        displacement = warps.clear_edge(separable.evaluate(net.astype(np.float64), image.shape))
        warps.unfold(displacement)
        return displacement


class _Fit:
    """The two images at one level. Nets hold displacements in the finest level's pixels."""

    def __init__(self, u: Level, v: Level, shape: Shape) -> None:
        self.nodes = tuple(
            min(n, max(round((n - 1) / _PIXELS_PER_CELL) + 1, pyramid.LEAST_LENGTH))
            for n in v.values.shape
        )
        self._extent = shape[0] - 1.0, shape[1] - 1.0
        self._reference, self._variance, self._image = u.with_gaps(), u.contrast() ** 2, v

    def descend(self, net: Array) -> None:
        """Lower the cost of the net, in place."""
        stiffness = (
            _STIFFNESS_BY_VARIANCE * self._variance,
            _STIFFNESS_BY_MISFIT / max(float(self._image.weight.sum()), 1.0),
        )
        bands = separable.spline_bands(net, self._reference.shape)
        kernels.descend(
            self._reference, *self._image, bands, self._extent, stiffness,
            _LEAST_NET_JACOBIAN, _MOST_STEPS, net,
        )  # fmt: skip

    def error(self, net: Array) -> Array:
        """u∘(I+T) − v, with NaN in the gaps of either."""
        return self._warped(net) - self._image.with_gaps()

    def adopt_error(self, net: Array, error: Level) -> None:
        """Change the image so that the net's error is this one, blurred from a finer level.

        Beside a gap a wide blur is lopsided, so even a true match would differ in its blurred
        images. Its blurred difference is still zero.
        """
        warped = self._warped(net)
        image = np.where(np.isnan(warped), self._image.values, warped - error.values)
        self._image = Level(image, error.weight)

    def match_amplitude(self, net: Array) -> None:
        """Undo the image's gain and smooth background, as seen against the warped reference."""
        warped = self._warped(net)
        gaps = np.isnan(warped)
        warped[gaps] = 0
        image, weight = self._image.values, np.where(gaps, 0, self._image.weight)
        fit = pyramid.compare(warped, image, weight)
        if fit.variances[0] > 0:
            gain = fit.covariance / fit.variances[0]
            image = image / min(max(gain, 1 / _MOST_AMPLIFICATION), _MOST_AMPLIFICATION)
        image = image - pyramid.background(image - warped, weight)
        self._image = Level(image, self._image.weight)

    def _warped(self, net: Array) -> Array:
        """u∘(I+T), bilinear, with NaN where it falls into a gap."""
        ny, nx = shape = self._reference.shape
        pitch = self._extent[0] / (ny - 1), self._extent[1] / (nx - 1)
        warped, displacement = np.empty(shape, np.float32), separable.evaluate(net, shape)
        kernels.linearize(self._reference, *self._image, displacement, pitch, warped, None)
        return warped
