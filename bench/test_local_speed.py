"""The transform filters against the eigh floor and against plain NumPy and SciPy."""

import timeit

import numpy as np
import pytest
from local_cases import RADIUS, Case, Profiles, Stations, peak
from scipy import linalg, spatial
from sizes import sized

import fastenkf as fe
from fastenkf._support.arrays import empty_aligned
from fastenkf.localization.neighbours import NO_LEVEL
from fastenkf.methods.transform.strata import Stratum


def plain_letkf(s, innovations, near, scale):
    c, vectors = np.linalg.eigh(s.T @ s)
    mean = vectors @ (vectors.T @ (s.T @ innovations) / (1 + c))
    return vectors * ((1 + c) ** -0.5 - 1) @ vectors.T + mean[:, None]


@pytest.mark.parametrize("members", [20, 40, 100])
@pytest.mark.parametrize(
    ("name", "method", "targets"),
    [
        ("LETKF, local", fe.LETKF(RADIUS), {20: "20×", 40: "21×", 100: "20×"}),
        ("LETKF, single precision", fe.LETKF(RADIUS, precision="single"), {}),
        ("PiEnKF, local", fe.PiEnKF(radius=RADIUS), dict.fromkeys((20, 40, 100), "15×")),
    ],
    ids=["letkf", "single", "pi"],
)
def test_local_filters_against_the_eigh_floor(compare, name, method, targets, members):
    case = Case(members)
    floor = case.floor({20: 2000, 40: 1000, 100: 300}[members])
    compare(
        f"{name}, 192×192, N = {members}", case.ours(method), **floor,
        target=targets.get(members, "35×"), rounds=max(3, 200 // members),
    )  # fmt: skip


@pytest.mark.parametrize("members", [20, 40, 100])
def test_a_stride_against_every_point(compare, members):
    case = Case(members)
    strided, exact = (case.ours(fe.LETKF(20, stride=stride)) for stride in (4, 1))
    name = f"LETKF, radius 20, stride 4, 192×192, N = {members}"
    compare(name, strided, exact, "stride 1", "6×", rounds=200 // members)


def test_choosing_the_radius_against_the_analysis(compare):
    case = Case(40)
    case.x = fe.random_field(case.grid.shape, 41, rng=0)[:, None]
    truth, case.x = case.x[0, 0], case.x[1:]
    case.observations = fe.FieldObs(truth + case.observations.values, 1.0, level=0)
    chosen = case.ours(fe.LETKF("auto"))
    given = case.ours(fe.LETKF(chosen().diagnostics.radius))
    compare('LETKF, radius "auto", 192×192, N = 40', chosen, given, "that radius given", rounds=3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_deep_states_against_peak_arithmetic(compare, dtype):
    """The whole call, of which only the 2·N² operations per layer and point are counted."""
    case = Case(40, (96, 96), layers=50, dtype=dtype)
    name = f"LETKF, 96×96, 50 layers, N = 40, {dtype.__name__}: the whole call"
    compare(name, case.ours(), **peak(80 * case.x.size, dtype))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("side", [96, 100])
def test_the_apply_step_against_peak_arithmetic(compare, side, dtype):
    """In place, as the engines call it. The rows of 96×96 compete for a few sets of the cache."""
    rng, points = np.random.default_rng(0), np.arange(sized(side, 8) ** 2)
    state = empty_aligned((40, 50, len(points)), dtype)
    weights = empty_aligned((320, 40, 40), dtype)  # as many as a tile has
    state[...], weights[...] = rng.normal(size=state.shape), rng.normal(0, 1e-3, weights.shape)
    layers, slots = Stratum(NO_LEVEL, False, list(state.swapaxes(0, 1))), points[:, None] % 320
    compare(
        f"LETKF, {side}×{side}, 50 layers, N = 40, {dtype.__name__}: the apply step",
        lambda: layers.apply(weights, True, points, slots, None),
        **peak(80 * state.size, dtype), target="0.65×",
    )  # fmt: skip


@pytest.mark.parametrize("stride", [1, 2])
def test_a_vertical_radius_against_the_eigh_floor(compare, stride):
    case = Profiles(40, (64, 64), layers=30)
    floor = case.floor(500)
    floor["share"] /= 30  # a solve per point and layer
    name = f"LETKF, vertical radius 6, stride {stride}, 64×64, 30 layers, N = 40"
    compare(name, case.ours(fe.LETKF(RADIUS, vertical_radius=6, stride=stride)), **floor, rounds=3)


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
    x, y = rng.normal(size=(100, sized(100_000, 200))), rng.normal(size=sized(5000, 10))
    predicted = x[:, ::20].copy()

    def baseline():
        s, innovations = (predicted - predicted.mean(axis=0)).T, y - predicted.mean(axis=0)
        weights = plain_letkf(s / 99**0.5, innovations / 99**0.5, None, None)
        return x + weights.T @ (x - x.mean(axis=0))

    def ours():
        return fe.analyze(x, fe.PredictedObs(predicted, y, 1.0), fe.ETKF(), threads=1)

    compare("ETKF, 100 × 100,000, 5,000 observations", ours, baseline, "plain NumPy", "1.7×")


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
    assert share <= sized(2, np.inf)
