"""The spectral filter against the best plain script that does the same update."""

import numpy as np
import pytest
import pywt
import scipy.fft
from sizes import sized

import fastenkf as fe

AXES = (-2, -1)
TARGETS = {"dct": "4.2×", "dst": "4.2×", "fft": "3.8×", "coif2": "9×"}

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def problem(members, shape, dtype=np.float64):
    rng, shape = np.random.default_rng(0), sized(shape, tuple(min(n, 32) for n in shape))
    return rng.standard_normal((members, *shape), dtype), rng.standard_normal(shape, dtype)


def update_modes(z, data, rng):
    """The perturbed update for R = I, in place, with the noise drawn in coefficient space."""
    variance = z.var(axis=0, ddof=1)
    noise = rng.standard_normal(z.view(variance.dtype).shape, variance.dtype).view(z.dtype)
    if np.iscomplexobj(z):
        noise *= 0.5**0.5
    noise += data
    noise -= z
    noise *= variance / (variance + 1.0)
    z += noise


def plain_script(basis, x, y):
    rng = np.random.default_rng(0)
    if basis == "coif2":
        z, data = (pywt.wavedec2(a, basis, "periodization", 4, AXES) for a in (x, y))
        bands = ([c[0], *(band for level in c[1:] for band in level)] for c in (z, data))
        for band, observed in zip(*bands, strict=True):
            update_modes(band, observed, rng)
        return pywt.waverec2(z, basis, "periodization", AXES)
    forward, inverse = {
        "dct": (scipy.fft.dctn, scipy.fft.idctn),
        "dst": (scipy.fft.dstn, scipy.fft.idstn),
        "fft": (scipy.fft.rfft2, scipy.fft.irfft2),
    }[basis]
    z = forward(x, axes=AXES, norm="ortho")
    update_modes(z, forward(y, axes=AXES, norm="ortho"), rng)
    return inverse(z, s=y.shape, axes=AXES, norm="ortho", overwrite_x=True)


def ours(basis, x, y, threads=1, out=None):
    return fe.analyze(
        x, fe.FieldObs(y, 1.0), fe.SpectralEnKF(basis), rng=0, threads=threads, out=out
    )


def against_script(compare, case, basis, x, y, target="", rounds=5):
    peer = "PyWavelets script" if basis == "coif2" else "SciPy script"
    compare(
        case, lambda: ours(basis, x, y), lambda: plain_script(basis, x, y), peer, target, rounds
    )


@pytest.mark.parametrize("basis", TARGETS)
def test_whole_field(compare, basis):
    x, y = problem(32, (512, 512))
    against_script(compare, f"Spectral, {basis}, 32 × 512×512", basis, x, y, TARGETS[basis])


def test_single_precision(compare):
    single, double = problem(32, (512, 512), np.float32), problem(32, (512, 512))
    case = "Spectral, dct, 32 × 512×512, float32"
    compare(case, lambda: ours("dct", *single), lambda: ours("dct", *double), "float64", "1.9×", 9)


@pytest.mark.parametrize("basis", ["dct", "coif2"])
@pytest.mark.parametrize(
    ("members", "shape", "dtype", "target"),
    [(32, (512, 512), "float32", ""), (16, (361, 720), "float64", "3×"),
     (8, (721, 1440), "float64", "3×"), (8, (721, 1440), "float32", "3×"),
     (8, (509, 509), "float64", ""), (20, (64, 64), "float64", "3×")],
)  # fmt: skip
def test_other_sizes(compare, basis, members, shape, dtype, target):
    x, y = problem(members, shape, dtype)
    case = f"Spectral, {basis}, {members} × {shape[0]}×{shape[1]}, {dtype}"
    against_script(compare, case, basis, x, y, target * (basis == "dct"), 5 if x.size > 1e6 else 50)


@pytest.mark.parametrize("basis", ["dct", "coif2"])
def test_narrower_vectors(compare, narrower, basis):
    x, y = problem(32, (512, 512))
    against_script(compare, f"Spectral, {basis}, 32 × 512×512, {narrower} forced", basis, x, y)


def test_field_with_gaps(compare):
    """The baseline is the same preconditioned iteration, run for as many steps."""
    shape = sized((256, 256), (80, 100))
    x, y = fe.random_field(shape, 8, alpha=1.5, rng=0), fe.random_field(shape, rng=1)
    y[60:120, 80:200] = np.nan
    seen, iterations = ~np.isnan(y), ours("dct", x, y).diagnostics.solver["cg_iterations"]

    def filtered(fields, factors):
        z = scipy.fft.dctn(fields, axes=AXES, norm="ortho")
        z *= factors
        return scipy.fft.idctn(z, axes=AXES, norm="ortho", overwrite_x=True)

    def dot(a, b):
        return np.einsum("jyx,jyx->j", a, b)[:, None, None]

    def plain():
        variance = scipy.fft.dctn(x, axes=AXES, norm="ortho").var(axis=0, ddof=1)
        residual = np.where(seen, y + np.random.default_rng(0).standard_normal(x.shape) - x, 0)
        weights, direction, previous = np.zeros_like(x), np.zeros_like(x), np.inf
        for _ in range(iterations):
            step = filtered(residual, 1 / (variance + 1)) * seen
            current = dot(residual, step)
            direction = step + current / previous * direction
            image = filtered(direction, variance + 1) * seen
            length, previous = current / dot(direction, image), current
            weights += length * direction
            residual -= length * image
        return x + filtered(weights, variance)

    case = f"Spectral, dct, 8 × 256×256 with a gap, {iterations} iterations"
    compare(case, lambda: ours("dct", x, y), plain, "SciPy script", "3.5×")


def test_fifty_layers(compare):
    x, y = problem(20, (50, 96, 96))
    observations, grid = fe.FieldObs(y[0], 1.0, level=0), fe.Grid(y.shape[1:])

    def plain():
        z = scipy.fft.dctn(x, axes=AXES, norm="ortho")
        observed = z[:, 0] - z[:, 0].mean(axis=0)
        covariance = np.einsum("jayx,jyx->ayx", z, observed) / 19
        noise = np.random.default_rng(0).standard_normal(observed.shape)
        innovation = scipy.fft.dctn(y[0], norm="ortho") + noise - z[:, 0]
        z += covariance / (covariance[0] + 1) * innovation[:, None]
        return scipy.fft.idctn(z, axes=AXES, norm="ortho", overwrite_x=True)

    def layered():
        fe.analyze(x, observations, fe.SpectralEnKF(), grid=grid, rng=0, threads=1)

    compare("Spectral, dct, 20 × 50 layers of 96×96", layered, plain, "SciPy script", "3×")


def test_two_threads(compare):
    x, y = problem(32, (512, 512))
    two, one = lambda: ours("dct", x, y, 2), lambda: ours("dct", x, y)
    compare("Spectral, dct, two threads", two, one, "one thread", "1.5×", rounds=7)


@pytest.mark.parametrize("basis", ["dct", "fft", "coif2"])
@pytest.mark.parametrize("in_place", [False, True])
def test_memory(record, peak_bytes, basis, in_place):
    x, y = problem(32, (512, 512))
    peak = peak_bytes(lambda: ours(basis, x, y, out=x if in_place else None))
    case = f"Spectral, {basis}, peak memory{', in place' * in_place}"
    record(case, "the ensemble", peak / x.nbytes, "≤ 0.3×" if in_place else "≤ 1.3×")


def test_ten_times_the_size(record, peak_bytes, best_time):
    small, large = problem(32, (320, 320)), problem(32, (1000, 1024))
    for name, measure, target in (("time", best_time, "≤ 13×"), ("memory", peak_bytes, "≤ 11×")):
        ratio = measure(lambda: ours("dct", *large)) / measure(lambda: ours("dct", *small))
        record(f"Spectral, dct, ten times the grid, {name}", "320×320", ratio, target)
