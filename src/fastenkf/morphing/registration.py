"""Registration: the smooth, invertible map that carries one image onto another.

T is a cubic B-spline that is zero on the edge. From coarse to fine, each level refines the spline's
control net and lowers ‖u∘(I+T) − v‖² + λ‖∇(T − T₀)‖² for the blurred images by Gauss–Newton steps.
T₀ is the previous level's map, so the broad motion survives, and a feature takes its surroundings.
λ follows the misfit that is left, so noisy or unlike images get a stiffer map than clean ones.
Each level first fits a gain and a background, so that T does not bend to mend the amplitude.
"""

import numpy as np

from fastenkf._kernels import registration as kernels
from fastenkf.arrays import Array
from fastenkf.morphing import pyramid, separable, warps
from fastenkf.morphing.pyramid import Level
from fastenkf.morphing.separable import Shape

_PIXELS_PER_CELL = 4
# λ is the sum of these shares of the reference's variance and of the mean squared misfit.
_STIFFNESS_BY_VARIANCE, _STIFFNESS_BY_MISFIT = 0.01, 1.0
# The spline's Jacobian can dip below its net's, so the net keeps a margin.
_LEAST_NET_JACOBIAN = 2 * warps.LEAST_JACOBIAN
_MOST_STEPS, _MOST_HALVINGS, _MOST_SWEEPS, _MOST_ITERATIONS = 8, 4, 30, 40
_MOST_AMPLIFICATION = 2.0
_LEAST_PROGRESS, _SOLVER_TOLERANCE = 0.01, 0.05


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
            net = fit.descend(net)
        displacement = warps.clear_edge(separable.evaluate(net.astype(np.float64), image.shape))
        warps.unfold(displacement)
        return displacement


class _Fit:
    """The cost of a control net at one level. Nets hold displacements in the finest pixels."""

    def __init__(self, u: Level, v: Level, shape: Shape) -> None:
        pixels = v.values.shape
        self.nodes = tuple(
            min(n, max(round((n - 1) / _PIXELS_PER_CELL) + 1, pyramid.LEAST_LENGTH)) for n in pixels
        )
        self._pixel, self._cell = _pitch(shape, pixels), _pitch(shape, self.nodes)
        self._reference = u.with_gaps()
        self._image = v
        self._variance = u.contrast() ** 2
        self._warped, self._terms = np.empty(pixels, np.float32), np.empty((5, *pixels), np.float32)

    def descend(self, net: Array) -> Array:
        self._relax(net)
        if net.any():
            self._match_amplitude(net)
        base = net
        misfit, step = self._linearize(net), np.empty_like(net)
        for _ in range(_MOST_STEPS):
            stiffness = self._stiffness(misfit)
            cost = misfit + _roughness(net - base, stiffness)
            terms = separable.collect(self._terms, self.nodes)
            kernels.net_step(
                terms, net - base, stiffness, _SOLVER_TOLERANCE, _MOST_ITERATIONS, step
            )
            for _ in range(_MOST_HALVINGS):
                trial = net + step
                if self._relax(trial):
                    misfit = self._linearize(trial)
                    if (progress := cost - misfit - _roughness(trial - base, stiffness)) > 0:
                        break
                step *= 0.5
            else:
                break
            net = trial
            if progress < _LEAST_PROGRESS * cost:
                break
        return net

    def error(self, net: Array) -> Array:
        """u∘(I+T) − v, with NaN in the gaps of either."""
        self._linearize(net)
        return self._warped - self._image.with_gaps()

    def adopt_error(self, net: Array, error: Level) -> None:
        """Change the image so that the net's error is this one, blurred from a finer level.

        Beside a gap a wide blur is lopsided, so even a true match would differ in its blurred
        images. Its blurred difference is still zero.
        """
        self._linearize(net)
        image = np.where(np.isnan(self._warped), self._image.values, self._warped - error.values)
        self._image = Level(image, error.weight)

    def _match_amplitude(self, net: Array) -> None:
        """Undo the image's gain and smooth background, as seen against the warped reference."""
        self._linearize(net)
        warped, gaps = self._warped, np.isnan(self._warped)
        warped[gaps] = 0
        image, weight = self._image.values, np.where(gaps, 0, self._image.weight)
        fit = pyramid.compare(warped, image, weight)
        if fit.variances[0] > 0:
            gain = fit.covariance / fit.variances[0]
            image = image / min(max(gain, 1 / _MOST_AMPLIFICATION), _MOST_AMPLIFICATION)
        image = image - pyramid.background(image - warped, weight)
        self._image = self._image._replace(values=image)

    def _relax(self, net: Array) -> bool:
        """Smooth the net where it is close to folding, so that the rest can move on."""
        return kernels.relax(net, self._cell, _LEAST_NET_JACOBIAN, _MOST_SWEEPS)

    def _linearize(self, net: Array) -> float:
        """The misfit of a net. Sets `_warped`, and the Gauss–Newton `_terms`."""
        displacement = separable.evaluate(net, self._terms.shape[1:])
        return kernels.linearize(
            self._reference, *self._image, displacement, self._pixel, self._warped, self._terms
        )

    def _stiffness(self, misfit: float) -> tuple[float, float]:
        """The cost of a unit difference between neighbouring nodes, along each axis."""
        mean_misfit = misfit / max(float(self._image.weight.sum()), 1.0)
        per_pixel = _STIFFNESS_BY_VARIANCE * self._variance + _STIFFNESS_BY_MISFIT * mean_misfit
        per_cell = per_pixel * self._warped.size / ((self.nodes[0] - 1) * (self.nodes[1] - 1))
        return per_cell / self._cell[0] ** 2, per_cell / self._cell[1] ** 2


def _pitch(shape: Shape, grid: Shape) -> tuple[float, float]:
    """The distance in pixels between the points of a coarser grid over the same domain."""
    return (shape[0] - 1) / (grid[0] - 1), (shape[1] - 1) / (grid[1] - 1)


def _roughness(net: Array, stiffness: tuple[float, float]) -> float:
    down, across = net[:, 1:] - net[:, :-1], net[:, :, 1:] - net[:, :, :-1]
    return float(stiffness[0] * np.square(down).sum() + stiffness[1] * np.square(across).sum())
