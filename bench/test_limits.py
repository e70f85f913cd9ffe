"""Each kernel's share of what the core could do.

Where arithmetic is the limit, the baseline is the BLAS's best matrix product, scaled to the number
of operations that the formula needs. A multiply-add counts as one, and so does anything else.
"""

from itertools import islice

import numpy as np
import pytest
from local_cases import Case
from morphing_cases import smooth_map
from sizes import sized

import fastenkf as fe
from fastenkf._kernels.registration import linearize
from fastenkf._support.statistics import moments
from fastenkf.compat.esmda import ESMDA

SIDE = sized(768, 8)


@pytest.fixture
def against_peak(compare):
    def run(case, ours, operations, dtype=np.float64):
        a, b, out = np.ones((3, SIDE, SIDE), dtype)
        share = SIDE**3 / operations
        compare(case, ours, lambda: np.matmul(a, b, out=out), "peak arithmetic", share=share)

    return run


@pytest.fixture
def members():
    return np.random.default_rng(0).standard_normal((sized(32, 2), 512, 512))


def test_the_spectral_filter(compare, members):
    basis, image = fe.transforms.get("dct", members.shape[1:]), fe.FieldObs(members[0], 1.0)

    def ours():
        fe.analyze(members, image, fe.SpectralEnKF(), rng=0)

    def bare():
        basis.inverse(basis.forward(members))

    compare("Spectral, dct, whole call", ours, bare, "its transforms, there and back")


def test_the_moments(compare, members):
    compare("Mean and variance", lambda: moments(members), members.max, "one read")


def test_the_wavelet_transform(against_peak, members):
    transform = fe.transforms.get("coif2", (512, 512))
    per_value = 2 * 12 * sum(4.0**-level for level in range(4))  # two axes, twelve taps
    against_peak("coif2 transform", lambda: transform.forward(members), per_value * members.size)


@pytest.mark.parametrize(("size", "layers"), [(20, 1), (40, 1), (100, 1), (40, 50)])
def test_the_local_filter(against_peak, size, layers):
    """Forming and reducing C in the smaller space; for many layers, the transform and its use."""
    case = Case(size, sized((96, 96), (16, 16)), layers)
    counts = [np.count_nonzero(scale) for *_, scale in islice(case.problems(), 500)]
    small, large = np.minimum(counts, size), np.maximum(counts, size)
    per_point = np.mean(large * small**2 / 2 + 2 * small**3 / 3)
    if layers > 1:
        per_point += 2 * size**3 / 3 + layers * size**2
    name = f"LETKF, 96×96, N = {size}" + f", {layers} layers" * (layers > 1)
    against_peak(name, case.ours(), per_point * len(case.points))


def test_the_global_filter(against_peak):
    x = np.random.default_rng(0).normal(size=(100, sized(100_000, 100)))
    observed = fe.PredictedObs(x[:, ::20], np.zeros(x.shape[1] // 20), 1.0)
    against_peak("ETKF, 100 × 100,000", lambda: fe.analyze(x, observed, fe.ETKF()), 100 * x.size)


def test_the_product_of_esmda(against_peak):
    rng, smoother = np.random.default_rng(0), ESMDA(np.ones(5000), np.zeros(5000), seed=0)
    smoother.prepare_assimilation(Y=rng.standard_normal((5000, 100)))
    X = rng.random((sized(200_000, 10), 100))
    against_peak("ES-MDA's batch", lambda: smoother.assimilate_batch(X=X), 100 * X.size)


@pytest.mark.parametrize(
    ("model", "shape", "per_value"),
    [
        (fe.models.Lorenz96(4096), (40, 4096), 17),
        (fe.models.ShallowWater((64, 64)), (20, 3, 64, 64), 48 / 3),
        (fe.models.Burgers(), (400, 144), 7),
    ],
    ids=["lorenz96", "shallow_water", "burgers"],
)
def test_the_models(against_peak, model, shape, per_value):
    states = np.random.default_rng(0).normal(0, 1, shape)
    if isinstance(model, fe.models.ShallowWater):
        states[:, 0] += 1e4
    operations = 100 * per_value * states.size
    against_peak(type(model).__name__, lambda: model.step(states, sized(100, 1)), operations)


def test_the_cubic_warp(against_peak, members):
    """Per pixel: 6 operations for the fit, 28 for the weights and 20 for the sum."""
    image, displacement = members[0], smooth_map((512, 512), 10.0, np.random.default_rng(0))
    against_peak("Cubic warp", lambda: fe.morphing.warp(image, displacement), 54 * image.size)


def test_the_inner_step_of_registration(against_peak):
    """Per pixel: 14 operations to find the cell, 10 to interpolate and 14 for the terms."""
    rng = np.random.default_rng(0)
    images, terms = rng.random((4, 256, 256), np.float32), np.empty((5, 256, 256), np.float32)
    displacement = smooth_map((256, 256), 5.0, rng).astype(np.float32)

    def ours():
        linearize(*images[:3], displacement, (1.0, 1.0), images[3], terms)

    against_peak("Registration's linearization", ours, 38 * 256**2, np.float32)
