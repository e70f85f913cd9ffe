"""Features that the data show and no member has, such as a second fire.

Members that differ in position alone have almost no spread in their residuals, so the inner filter
rejects whatever a warp cannot explain. Where the misfit e that it leaves is far beyond the error σ
and the analysis spread, the excess is taken for variance that the ensemble lacks. With s the local
mean of e²/(σ² + spread²), each member gains (1 − 1/s)·(e + its own perturbation of the data).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fastenkf._support.arrays import Array
from fastenkf._support.statistics import draw_key, moments, normals
from fastenkf.methods.base import Update
from fastenkf.methods.forecast import Forecast
from fastenkf.methods.morphing.canvas import Picture
from fastenkf.methods.problem import Problem

_BLUR = 1.5  # pixels; noise alone then gives s = 1 ± 0.3
# The gain rises from nothing to its full value between misfits of 2 and 3 standard deviations.
_LEAST_RATIO, _SURE_RATIO = 4.0, 9.0

# By variable and layer: some pixels, and what each member's residual gains there.
Additions = dict[tuple[int, int], tuple[Array, Array]]


def find_new_features(
    update: Update, residuals: Forecast, data: Sequence[Picture], problem: Problem
) -> Additions:
    additions: Additions = {}
    for picture in data:
        region = residuals.variables[picture.variable].region(picture.layers)
        block = residuals.read(region).with_new_analysis()
        update.restrict([region]).apply([block])
        error = picture.source.variance[0] if picture.variance is None else picture.variance
        errors = np.broadcast_to(error, picture.values.shape)
        home = problem.forecast.read(problem.variables[picture.variable].region(picture.layers))
        # As in every filter, a layer on which the members agree everywhere is a constant.
        for k in np.flatnonzero(home.moments.variance.any(axis=1)):
            members, key = block.analysis[:, k], (picture.variable, picture.layers[k])
            earlier = additions.get(key)
            if earlier is not None:
                members[:, earlier[0]] += earlier[1]
            pixels, gains = _gains(members, picture.values[k], errors[k], problem.rng)
            if earlier is not None:
                pixels, gains = np.append(earlier[0], pixels), np.hstack([earlier[1], gains])
            if len(pixels):
                additions[key] = pixels, gains
    return additions


def _gains(
    members: Array, image: Array, error: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    mean, variance = (one.reshape(image.shape) for one in moments(members))
    known, misfit = ~np.isnan(image), image - mean
    squares = np.where(known, misfit**2 / (error + variance), 0)
    ratio = ndimage.gaussian_filter(squares, _BLUR)
    pixels = np.flatnonzero(known & (ratio > _LEAST_RATIO))
    if not len(pixels):
        return pixels, np.empty((len(members), 0))
    ratio = ratio.flat[pixels]
    gain = (1 - 1 / ratio) * np.minimum((ratio - _LEAST_RATIO) / (_SURE_RATIO - _LEAST_RATIO), 1)
    noise = normals(draw_key(rng), len(members), len(pixels))
    noise -= noise.mean(axis=0)
    return pixels, gain * (misfit.flat[pixels] + noise * np.sqrt(error.flat[pixels]))
