"""An image at ever coarser resolutions, with its gaps, and what can be told from that."""

import math
from typing import NamedTuple

import numpy as np

from fastenkf._kernels import registration as kernels
from fastenkf._support.arrays import Array
from fastenkf.morphing import separable

LEAST_LENGTH = 5
_COARSEST_LENGTH = 12
# Blurs in pixels of the finer level. The second settles at 1.15 pixels of each level.
_FIRST_BLUR, _NEXT_BLUR = 0.7, 2.0
# At this level, blurred by about 4 pixels, pixel noise has faded and features have not.
_FEATURE_LEVEL = 2
_FAINT = 0.1
_BACKGROUND_BLUR = 12


class Level(NamedTuple):
    """An image at one resolution, in float32. Every level spans the whole domain."""

    values: Array  # blurred over the pixels that have data; finite everywhere
    weight: Array  # 1 where the data are complete, 0 deep in a gap

    def with_gaps(self) -> Array:
        """The values, with NaN where there are next to no data."""
        return np.where(self.weight > 0.02, self.values, np.float32("nan"))

    def contrast(self, weight: Array | None = None) -> float:
        """The standard deviation, under the level's own weight or another."""
        weight = self.weight if weight is None else weight
        return math.sqrt(compare(self.values, self.values, weight).covariance)


class Comparison(NamedTuple):
    variances: tuple[float, float]
    covariance: float


def compare(first: Array, second: Array, weight: Array) -> Comparison:
    """The weighted variances and covariance of two float32 images."""
    total, a, b, *_ = kernels.weighted_sums(first, second, weight, (0.0, 0.0))
    if total == 0:
        return Comparison((0.0, 0.0), 0.0)
    *_, aa, bb, ab = kernels.weighted_sums(first, second, weight, (a / total, b / total))
    return Comparison((aa / total, bb / total), ab / total)


class Scale(NamedTuple):
    """Brings images to about [0, 1], so that float32 serves whatever their units and mean."""

    low: float
    extent: float

    @classmethod
    def of(cls, image: Array) -> "Scale":
        low, high = (float(end.reduce(image, axis=None)) for end in (np.fmin, np.fmax))
        return cls(low, high - low) if high > low else cls(low, math.inf)


_UNSCALED = Scale(0.0, 1.0)


def build(image: Array, scale: Scale = _UNSCALED) -> list[Level]:
    """The levels of an image with NaN in its gaps, finest first."""
    # Values far outside the scale cannot be matched anyway, and their squares would overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.subtract(image, scale.low, dtype=np.float64)
        scaled /= scale.extent
    values = scaled.clip(-1e6, 1e6, out=scaled).astype(np.float32)
    gaps = np.isnan(values)
    stack = np.stack([np.where(gaps, 0, values), ~gaps]) if gaps.any() else values[None]
    levels, shape, width = [], image.shape, _FIRST_BLUR
    while True:
        stack = separable.blur(stack, shape, width)
        levels.append(_level(*stack))
        if max(shape) <= _COARSEST_LENGTH:
            return levels
        shape, width = tuple(max(n // 2 + 1, min(n, LEAST_LENGTH)) for n in shape), _NEXT_BLUR


def _level(values: Array, coverage: Array | None = None) -> Level:
    if coverage is None:
        return Level(values, np.ones_like(values))
    # Beside a gap the blur is lopsided and shifts features, so the weight falls off steeply.
    relative = coverage / max(coverage.max(), 1e-30)
    relative[relative < 0.01] = 0
    return Level(values / np.maximum(coverage, 1e-30), np.square(np.square(relative)))


def background(values: Array, weight: Array) -> Array:
    """The weighted mean around each pixel, over several times the size of a level's features."""
    coarse = tuple(n // _BACKGROUND_BLUR + 2 for n in values.shape)
    sums = separable.blur(np.stack([weight * values, weight]), coarse, _BACKGROUND_BLUR)
    return separable.blur(sums[:1] / np.maximum(sums[1], 1e-20), values.shape, 0.6)[0]


def is_whole(levels: list[Level]) -> bool:
    return bool(levels[0].weight.min() == 1)


def features(levels: list[Level]) -> Level:
    return levels[min(_FEATURE_LEVEL, len(levels) - 1)]


def has_features(one: Level, other: Level) -> bool:
    """Whether `one` shows anything that could be matched to `other`."""
    rival = min(other.contrast(), other.contrast(one.weight))
    return one.contrast() > max(_FAINT * rival, 1e-6 * float(np.abs(one.values).max()))


def likeness(first: list[Level], second: list[Level]) -> float:
    """The correlation of two images, averaged over the levels at which features show."""
    correlations = []
    for a, b in list(zip(first, second, strict=True))[min(_FEATURE_LEVEL, len(first) - 1) :]:
        fit = compare(a.values, b.values, a.weight * b.weight)
        correlations.append(fit.covariance / max(math.sqrt(math.prod(fit.variances)), 1e-300))
    return float(np.mean(correlations))
