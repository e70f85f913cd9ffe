"""The transform filters against the eigh floor and against plain NumPy and SciPy."""

import timeit

import numpy as np
import pytest
from local_cases import RADIUS, Case, Stations
from scipy import linalg, spatial

import fastenkf as fe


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


def test_two_threads(compare):
    case = Case(40, (128, 128))
    name = "LETKF, two threads, 128×128, N = 40"
    compare(name, case.ours(threads=2), case.ours(), "one thread", "1.8×", rounds=7)


def test_narrower_vectors(compare, narrower):
    case = Case(40, (96, 96))
    compare(f"LETKF, 96×96, N = 40, {narrower} forced", case.ours(), **case.floor(500))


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
