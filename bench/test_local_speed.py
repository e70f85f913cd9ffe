"""The transform filters against the eigh floor and against plain NumPy and SciPy.

The eigh floor is `numpy.linalg.eigh` alone on one N × N matrix per point: less than any LETKF
that is built on eigenvectors must pay. The plain filters are timed on a share of the points.
"""

import timeit
from itertools import cycle, islice

import numpy as np
import pytest
from scipy import linalg, spatial

import fastenkf as fe
from fastenkf.grid import EARTH_RADIUS_KM, unit_vectors
from fastenkf.localization.tapers import taper_weights

RADIUS = 10


class Case:
    """Members of unit spread, observed with unit error at every second point of each axis."""

    def __init__(self, members, shape=(192, 192), layers=1, dtype=np.float64, std=1.0):
        rng = np.random.default_rng(0)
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
        identity = np.eye(self.members)
        matrices = np.array([identity + s.T @ s for _, s, *_ in islice(self.problems(), count)])
        return {
            "baseline": lambda: np.linalg.eigh(matrices),
            "against": "eigh floor",
            "share": count / len(self.points),
        }

    def plain(self, count, solve):
        """A loop over the next `count` points at each call. The tree is built before."""
        state = self.x.reshape(*self.x.shape[:2], -1)
        problems = self.problems()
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
        self.grid = fe.Grid.latlon(np.linspace(-90, 90, 121), np.arange(240) * 1.5)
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


def plain_letkf(s, innovations, near, scale):
    c, vectors = np.linalg.eigh(s.T @ s)
    mean = vectors @ (vectors.T @ (s.T @ innovations) / (1 + c))
    return vectors * ((1 + c) ** -0.5 - 1) @ vectors.T + mean[:, None]


@pytest.mark.parametrize("members", [20, 40, 100])
@pytest.mark.parametrize(
    "method", [fe.LETKF(RADIUS), fe.PiEnKF(radius=RADIUS)], ids=["letkf", "pi"]
)
def test_local_filters_against_the_eigh_floor(compare, method, members):
    case = Case(members)
    name = f"{type(method).__name__}, local, 192×192, N = {members}"
    floor = case.floor({20: 2000, 40: 1000, 100: 300}[members])
    compare(name, case.ours(method), **floor, target="15×", rounds=200 // members)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("193×151, N = 23", {"members": 23, "shape": (193, 151)}),
        ("31×29, N = 20", {"members": 20, "shape": (31, 29)}),
        ("float32, 96×96, N = 40", {"members": 40, "shape": (96, 96), "dtype": np.float32}),
        ("std 1e-4, 96×96, N = 20", {"members": 20, "shape": (96, 96), "std": 1e-4}),
    ],
)
def test_other_shapes_against_the_eigh_floor(compare, name, settings):
    case = Case(**settings)
    compare(f"LETKF, {name}", case.ours(), **case.floor(500))


@pytest.mark.parametrize("unstructured", [False, True])
def test_stations_on_the_sphere_against_the_eigh_floor(compare, unstructured):
    case = Stations(40, 10_000, unstructured)
    points = "29,040 shuffled points" if unstructured else "121×240 sphere"
    compare(f"LETKF, {points}, 10,000 stations, N = 40", case.ours(), **case.floor(500), rounds=3)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("121×240 sphere, 10,000 stations", lambda: Stations(40, 10_000)),
        ("64×64, 50 layers", lambda: Case(40, (64, 64), layers=50)),
        ("float32, 96×96", lambda: Case(40, (96, 96), dtype=np.float32)),
    ],
    ids=["stations", "layers", "float32"],
)
def test_letkf_against_a_plain_loop(compare, name, make):
    case = make()
    compare(f"LETKF, {name}, N = 40", case.ours(), **case.plain(300, plain_letkf), rounds=3)


def test_two_threads_against_a_plain_loop_and_against_one(compare, record):
    case = Case(40, (128, 128))
    name = "LETKF, two threads, 128×128, N = 40"
    compare(name, case.ours(threads=2), **case.plain(300, plain_letkf), rounds=3)
    times = [[timeit.timeit(case.ours(threads=n), number=1) for n in (1, 2)] for _ in range(5)]
    one, two = np.min(times, axis=0)
    record(name, "one thread", one / two, "1.8×", f"{1e3 * two:.4g} ms against {1e3 * one:.4g} ms")


@pytest.mark.parametrize("members", [20, 40])
def test_perturbed_pi_against_a_plain_loop(compare, members):
    case = Case(members, (48, 48))
    noise, identity = np.random.default_rng(2).normal(size=case.predicted.T.shape), np.eye(members)

    def solve(s, innovations, near, scale):
        perturbed = s - noise[near] * scale[:, None]
        g = np.linalg.inv(identity / 2 + np.real(linalg.sqrtm(s.T @ perturbed + identity / 4)))
        return g.T @ (g @ (s.T @ (innovations[:, None] - perturbed)))

    ours = case.ours(fe.PiEnKF("perturbed", radius=RADIUS))
    compare(f"PiEnKF, perturbed, 48×48, N = {members}", ours, **case.plain(100, solve), rounds=3)


def test_correlated_errors_against_a_plain_loop(compare):
    case = Case(20, (48, 48))
    cov = np.exp(-spatial.distance.cdist(case.coords, case.coords) / 2)
    case.observations = fe.PointObs(case.coords, case.y, cov=cov)

    def solve(s, innovations, near, scale):
        factor = linalg.cholesky(cov[np.ix_(near, near)], lower=True)
        white = linalg.solve_triangular(factor, np.c_[s, innovations], lower=True)
        return plain_letkf(white[:, :-1], white[:, -1], near, scale)

    compare("LETKF, full R, 48×48, N = 20", case.ours(), **case.plain(300, solve), rounds=3)


def test_global_etkf_against_plain_numpy(compare):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(100, 100_000)), rng.normal(size=5000)
    predicted = x[:, ::20].copy()

    def baseline():
        s, innovations = (predicted - predicted.mean(axis=0)).T, y - predicted.mean(axis=0)
        weights = plain_letkf(s / 99**0.5, innovations / 99**0.5, None, None)
        return x + weights.T @ (x - x.mean(axis=0))

    def ours():
        return fe.analyze(x, fe.PredictedObs(predicted, y, 1.0), fe.ETKF(), threads=1)

    compare("ETKF, 100 × 100,000, 5,000 observations", ours, baseline, "plain NumPy", rounds=3)


def test_ten_times_the_size(record, peak_bytes):
    small, large = Case(20, (128, 128)), Case(20, (400, 410))
    name = "LETKF, 128×128 to 400×410, N = 20"
    times = [[timeit.timeit(one.ours(), number=1) for one in (small, large)] for _ in range(4)]
    first, second = np.min(times, axis=0)
    record(f"{name}: time", "the small case", second / first, "≤ 13×")
    growth = peak_bytes(large.ours()) / peak_bytes(small.ours())
    record(f"{name}: memory", "the small case", growth, "≤ 11×")


def test_memory_for_a_million_points(record, peak_bytes):
    case = Case(40, (1000, 1000))
    share = peak_bytes(case.ours(threads=None)) / case.x.nbytes
    record("LETKF, 1000×1000, N = 40, 250,000 observations: memory", "the ensemble", share, "≤ 2×")
    assert share <= 2
