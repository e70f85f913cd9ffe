"""Random problems for the local filters, with their answers by the plain formulas."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import transform_formulas as plain

import fastenkf as fe
from fastenkf._support.statistics import draw_key, normals
from fastenkf.grid import on_sphere, periods_of
from fastenkf.methods.base import Method, Update

# Per filter: how to make it, its formula, and whether it perturbs the data.
FILTERS = {
    "letkf": (fe.LETKF, "kalman", False),
    "enkf": (fe.EnKF, "kalman", True),
    "denkf": (fe.DEnKF, "half", False),
    "pi": (fe.PiEnKF, "pi", False),
    "pi-symmetric": (lambda **k: fe.PiEnKF("perturbed-symmetric", **k), "pi", True),
    "pi-printed": (lambda **k: fe.PiEnKF("perturbed", **k), "pi-printed", True),
}
SEED = 7


def drawn_errors(members, cov):
    white = normals(draw_key(np.random.default_rng(SEED)), members, len(cov))
    white -= white.mean(axis=0)
    return white * np.sqrt(cov) if cov.ndim == 1 else white @ np.linalg.cholesky(cov).T


class Problem:
    """Members `(N, layers, points)`, and observations near some of the points."""

    def __init__(self, rng, grid, members=6, layers=1, count=20):
        self.grid, self.x = grid, rng.normal(3, 1, (members, layers, grid.size))
        at = rng.integers(0, grid.size, count)
        self.coords = grid.coordinates(at) + rng.uniform(-0.3, 0.3, (count, 1))
        self.predicted = self.x[:, 0, at] + 0.3 * rng.normal(size=(members, count))
        self.y, self.std = rng.normal(3, 1, count), rng.uniform(0.5, 2, count)
        self.levels = rng.uniform(0, layers - 1, count)

    def observations(self, part=slice(None), **settings):
        settings = {"level": self.levels[part], "coords": self.coords[part]} | settings
        return fe.PredictedObs(self.predicted[:, part], self.y[part], self.std[part], **settings)

    def analyse(self, name, observations=None, levels=None, **settings):
        x = self.x.reshape(*self.x.shape[:2], *self.grid.shape)
        given = {"grid": self.grid, "rng": SEED} | ({} if levels is None else {"levels": levels})
        method = FILTERS[name][0](**settings)
        self.result = fe.analyze(x, observations or self.observations(), method, **given)
        return self.result.ensemble.reshape(self.x.shape)

    def distances(self, places):
        if on_sphere(self.grid):
            return plain.great_circle(places, self.coords)
        return plain.flat_distance(places, self.coords, periods_of(self.grid))

    def tapers(self, radius, shape="gaspari-cohn"):
        return plain.taper(shape, self.distances(self.grid.coordinates()), radius)

    def matrices(self, name, tapers):
        """Per row of `tapers`, the W by which members x gain Wᵀx."""
        _, kind, perturbs = FILTERS[name]
        units, cov = np.eye(len(self.x)), self.std**2
        errors = drawn_errors(len(units), cov) if perturbs else None
        given = kind, units, self.predicted, self.y, cov
        return np.array([(plain.analysis(*given, one, errors) - units).T for one in tapers])

    def apply(self, matrices):
        return self.x + np.einsum("pij,ilp->jlp", matrices, self.x - self.x.mean(axis=0))


@dataclass(frozen=True)
class InBlocks(Method):
    """A filter whose update is applied layer by layer, to so many tiles, after `change`."""

    method: Method
    tiles: int
    change: Any
    _needs_one_grid = False

    def _solve(self, problem):
        return _BlockwiseUpdate(self.change(self.method._solve(problem)), self.tiles)


@dataclass
class _BlockwiseUpdate(Update):
    update: Update
    tiles: int

    def apply(self, blocks):
        (block,), counts = blocks, Counter()
        variable = block.region.variable
        for points in np.array_split(np.arange(variable.grid.size), self.tiles):
            for layer in range(variable.layers):
                region = variable.region([layer], points if self.tiles > 1 else None)
                part = block.part(region).with_new_analysis()
                counts.update(self.update.restrict([region]).apply([part]) or {})
                block.analysis[:, layer, points] = part.analysis[:, 0]
        return counts
