"""Problems for the local filters, and their baselines.

The eigh floor is `numpy.linalg.eigh` alone on one N × N matrix per point: less than any LETKF
that is built on eigenvectors must pay. The plain filters are timed on a share of the points.
"""

from itertools import cycle, islice

import numpy as np
from scipy import spatial
from sizes import sized

import fastenkf as fe
from fastenkf.grid import EARTH_RADIUS_KM, unit_vectors
from fastenkf.localization.tapers import taper_weights

RADIUS = 10


class Case:
    """Members of unit spread, observed with unit error at every second point of each axis."""

    def __init__(self, members, shape=(192, 192), layers=1, dtype=np.float64, std=1.0):
        rng, shape = np.random.default_rng(0), sized(shape, (9, 8))
        self.members, self.std, self.radius = members, std, RADIUS
        self.x = rng.standard_normal((members, layers, *shape), dtype)
        self.grid = fe.Grid(shape)
        image = np.full(shape, np.nan)
        image[::2, ::2] = rng.normal(size=image[::2, ::2].shape)
        self.observations = fe.FieldObs(image, std, level=0)
        self.points = self.grid.coordinates()
        seen = np.isfinite(image)
        self.coords, self.y = self.points[seen.ravel()], image[seen]
        self.predicted = self.x[:, 0, seen]

    def ours(self, method=None, threads=1):
        method = method or fe.LETKF(self.radius)
        return lambda: fe.analyze(
            self.x, self.observations, method, grid=self.grid, rng=0, threads=threads
        )

    def problems(self):
        """Endlessly, in random order: a point, S, δ, and the observations' indices and scales."""
        tree, mean = spatial.cKDTree(self.coords), self.predicted.mean(axis=0)
        deviations, innovations = (self.predicted - mean).T.astype(float), self.y - mean
        for point in cycle(np.random.default_rng(1).permutation(len(self.points))):
            near = np.array(tree.query_ball_point(self.points[point], self.radius), int)
            distance = np.linalg.norm(self.coords[near] - self.points[point], axis=1)
            weight = taper_weights("gaspari-cohn", distance, self.radius)
            scale = np.sqrt(weight / (self.members - 1)) / self.std
            yield point, deviations[near] * scale[:, None], innovations[near] * scale, near, scale

    def floor(self, count):
        identity, count = np.eye(self.members), sized(count, 2)
        matrices = np.array([identity + s.T @ s for _, s, *_ in islice(self.problems(), count)])
        return {
            "baseline": lambda: np.linalg.eigh(matrices),
            "against": "eigh floor",
            "share": count / len(self.points),
        }

    def plain(self, count, solve):
        """A loop over the next `count` points at each call. The tree is built before."""
        state = self.x.reshape(*self.x.shape[:2], -1)
        problems, count = self.problems(), sized(count, 2)
        next(problems)

        def run():
            for point, *problem in islice(problems, count):
                a = state[..., point] - state[..., point].mean(axis=0)
                _ = state[..., point] + solve(*problem).T @ a

        return {"baseline": run, "against": "NumPy/SciPy loop", "share": count / len(self.points)}


class Stations(Case):
    """A global grid, and stations that crowd in the northern middle latitudes."""

    def __init__(self, members, count, unstructured=False):
        rng = np.random.default_rng(0)
        self.members, self.std, self.radius = members, 1.0, 1000
        step, count = sized(1.5, 30), sized(count, 100)
        self.grid = fe.Grid.latlon(np.arange(-90, 91, step), np.arange(0, 360, step))
        self.x = rng.normal(size=(members, 1, *self.grid.shape))
        latlon = np.c_[rng.normal(35, 25, count).clip(-89, 89), rng.uniform(-180, 180, count)]
        self.y, self.predicted = rng.normal(size=count), rng.normal(size=(members, count))
        self.observations = fe.PointObs(latlon, self.y, 1.0)
        if unstructured:
            self.grid = fe.Grid.points(rng.permutation(self.grid.coordinates()), latlon=True)
            self.x = self.x.reshape(members, 1, -1)
            self.observations = fe.PredictedObs(self.predicted, self.y, 1.0, coords=latlon)
        # The baselines take chords for arcs.
        self.points = EARTH_RADIUS_KM * unit_vectors(self.grid.coordinates())
        self.coords = EARTH_RADIUS_KM * unit_vectors(latlon)


class Profiles(Case):
    """The image of `Case` at the top, and a profile through all layers at one point in 64."""

    def __init__(self, members, shape, layers):
        super().__init__(members, shape, layers)
        rng = np.random.default_rng(1)
        places = rng.uniform(0, min(self.grid.shape) - 1, (self.grid.size // 64, 2))
        places, levels = np.repeat(places, layers, axis=0), np.tile(np.arange(layers), len(places))
        profiles = fe.PointObs(places, rng.normal(size=len(levels)), 1.0, level=levels)
        self.observations = [self.observations, profiles]


def peak(operations, dtype):
    """The time of so many operations at the rate of BLAS's product of large square matrices."""
    size = sized(960, 8)
    left, right, out = np.ones((3, size, size), dtype)
    return {
        "baseline": lambda: np.matmul(left, right, out=out),
        "against": "peak arithmetic (BLAS)",
        "share": 2 * size**3 / operations,
    }
