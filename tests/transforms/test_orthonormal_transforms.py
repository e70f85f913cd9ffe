import multiprocessing
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import pywt
import spectral_formulas as plain
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe
from fastenkf.transforms import fourier, plans
from fastenkf.transforms.choice import shifted_bases

pytestmark = pytest.mark.kernel

BASES = ["dct", "dst", "dst1", "fft", "haar", "db2", "coif2", fe.Wavelet("db3", tensor=True)]
ORTHOGONAL = [name for kind in ("haar", "db", "sym", "coif") for name in pywt.wavelist(kind)]
shapes = st.lists(st.integers(1, 19), min_size=1, max_size=3).map(tuple)


@pytest.mark.parametrize("basis", BASES, ids=str)
def test_every_small_length_matches_the_reference(basis, simd, rng):
    for length in [*range(1, 40), 64, 67, 130, 151]:
        x = rng.standard_normal((3, length))
        transform = fe.transforms.get(basis, length)
        assert_allclose(transform.forward(x), plain.transform(basis, x), rtol=0, atol=1e-13)
        assert_allclose(transform.inverse(plain.transform(basis, x)), x, rtol=0, atol=1e-13)


@pytest.mark.parametrize("basis", ["dct", "dst", "fft"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_kind_of_factor_matches_scipy_along_rows_and_columns(basis, dtype, simd, rng):
    smooth = [128, 256, 512, 1024, 2048, 4096, 96, 100, 120, 360, 720, 625, 729, 343, 1001]
    one_large_factor = [127, 361, 721, 2 * 113]
    by_convolution = [131, 181, 2 * 131, 257, 509, 577]
    tolerance = 50 * np.finfo(dtype).eps
    for length in smooth + one_large_factor + by_convolution:
        for shape in (length, 21), (21, length), (length, 128):
            x = rng.standard_normal(shape).astype(dtype)
            transform, expected = fe.transforms.get(basis, shape), plain.FOURIER[basis](x, (0, 1))
            assert_allclose(transform.forward(x), expected, rtol=0, atol=tolerance)
            assert_allclose(transform.inverse(expected), x, rtol=0, atol=tolerance)


@pytest.mark.parametrize("basis", BASES, ids=str)
@given(shape=shapes, count=st.integers(1, 5), dtype=st.sampled_from(["f4", "f8"]))
def test_strided_members_less_a_mean_match_the_reference(basis, simd, shape, count, dtype):
    rng = np.random.default_rng(count)
    x, mean = rng.standard_normal((count, *shape)).astype(dtype), rng.standard_normal(shape)
    tolerance = 50 * np.finfo(dtype).eps
    inner = shifted_bases(basis, shape)[0]
    rows = np.empty((count, 2, inner.size), dtype)[:, 1]
    inner.forward(x.reshape(count, -1), rows, mean.ravel())
    expected = plain.transform(basis, x - mean).reshape(count, -1)
    assert_allclose(inner.to_public(rows), expected, rtol=0, atol=tolerance)
    inner.inverse(rows, mean.ravel())
    assert_allclose(rows, x.reshape(count, -1), rtol=0, atol=tolerance)


@pytest.mark.parametrize("basis", [*BASES, "sym3", "coif5"], ids=str)
@pytest.mark.parametrize(
    "shape", [(7,), (151,), (22, 155), (64, 96), (301, 270), (33, 47, 30)], ids=str
)
def test_awkward_shapes_keep_their_shape_and_are_orthonormal(basis, shape, simd, rng):
    x = rng.standard_normal((2, 3, *shape))
    transform = fe.transforms.get(basis, shape)
    c = transform.forward(x)
    assert c.shape == x.shape
    assert_allclose(transform.inverse(c), x, rtol=0, atol=1e-12)
    rows, modes = x.reshape(6, -1), c.reshape(6, -1)
    assert_allclose(modes @ modes.conj().T, rows @ rows.T, rtol=0, atol=1e-13 * rows.shape[1])


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ORTHOGONAL)
def test_every_orthogonal_wavelet_equals_pywavelets(name, rng):
    x = rng.standard_normal((16, 48))
    transform = fe.transforms.get(name, x.shape)
    expected = pywt.coeffs_to_array(pywt.wavedec2(x, name, "periodization", level=4))[0]
    # PyWavelets tabulates some symlets to 11 digits.
    tolerance = 1e-9 if name.startswith("sym") else 1e-13
    assert_allclose(transform.forward(x), expected, rtol=0, atol=tolerance)
    assert_allclose(transform.inverse(transform.forward(x)), x, rtol=0, atol=1e-12)


@pytest.mark.parametrize("basis", ["dct", "fft", "db2"])
def test_a_field_is_not_disturbed_by_the_others_in_its_batch(basis, rng):
    x = rng.standard_normal((3, 12)) * [[1e-10], [1e10], [np.nan]]
    transform = fe.transforms.get(basis, 12)
    assert_allclose(transform.forward(x)[0], plain.transform(basis, x[:1])[0], atol=1e-23)


@pytest.mark.parametrize(
    ("basis", "cause"),
    [("bior2.2", "not orthogonal"), ("rbio1.3", "not orthogonal"), ("dmey", "not orthogonal"),
     ("cosine", "unknown"), (3, "must be a name"), (fe.Wavelet("haar", levels=4), "at most 3")],
)  # fmt: skip
def test_an_unusable_basis_is_refused(basis, cause):
    with pytest.raises(fe.InputError, match=cause):
        fe.transforms.get(basis, 9)


@pytest.mark.parametrize("basis", ["dct", "fft"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_bits_do_not_depend_on_how_threads_cut_the_batch(basis, dtype, simd, rng):
    for shape in (12, 20), (6, 37), (5, 9), (7,), (4, 6, 22):
        x, transform = rng.standard_normal((7, *shape), dtype), fe.transforms.get(basis, shape)
        for call in transform.forward, transform.inverse:
            assert np.array_equal(call(x), np.concatenate([call(x[:1]), call(x[1:4]), call(x[4:])]))


@pytest.mark.parametrize("basis", BASES, ids=str)
def test_a_transform_can_be_pickled_after_use(basis, rng):
    x, transform = rng.standard_normal((6, 10)), fe.transforms.get(basis, (6, 10))
    expected = transform.forward(x)
    assert np.array_equal(pickle.loads(pickle.dumps(transform)).forward(x), expected)


def test_a_field_of_another_shape_is_refused():
    with pytest.raises(fe.InputError, match=r"\(4, 5\).*\(5, 4\)"):
        fe.transforms.get("dct", (5, 4)).forward(np.zeros((4, 5)))


@pytest.mark.parametrize("basis", ["dct", "dst", "fft"])
@pytest.mark.parametrize("shape", [(21,), (22,), (3, 30), (4, 2, 31)], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_long_rows_have_the_same_coefficients_through_fftw(basis, shape, dtype, rng, monkeypatch):
    inner = shifted_bases(basis, shape)[0]
    x, mean = rng.standard_normal((3, inner.size), dtype), rng.standard_normal(inner.size)
    expected, rows, tolerance = np.empty_like(x), x.copy(), 50 * np.finfo(dtype).eps
    inner.forward(x, expected, mean)
    monkeypatch.setattr(fourier, "_LONGEST_TILE", 20)
    inner = type(inner)(shape)
    inner.forward(rows, rows, mean)
    assert plans.plan_cache()._idle[-1].key == (shape[-1], dtype)
    assert_allclose(rows, expected, rtol=0, atol=tolerance)
    inner.inverse(rows, mean)
    assert_allclose(rows, x, rtol=0, atol=tolerance)


def test_the_plan_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(fourier, "_LONGEST_TILE", 20)
    monkeypatch.setattr(plans, "_MOST_BYTES", 4000)
    for length in range(100, 120):
        fourier.Cosine((length,)).inverse(np.ones((1, length)))
    assert len(plans.plan_cache()._idle) == 3


@pytest.mark.parametrize("basis", ["dct", "fft", "db2"])
def test_rows_that_are_not_contiguous_are_refused(basis):
    values = np.ones((12, 3)).T
    with pytest.raises(ValueError, match="contiguous"):
        shifted_bases(basis, (12,))[0].forward(values, np.empty((3, 12)))


def test_threads_can_share_one_transform(rng):
    x = rng.standard_normal((40, 48, 50))
    transform = fe.transforms.get("dct", (48, 50))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(transform.forward, x))
    assert_array_equal(together, [transform.forward(one) for one in x])


def threaded_analysis():
    x = np.random.default_rng(0).standard_normal((3, 1 << 18))
    return fe.analyze(x, fe.FieldObs(x[0], 1.0), fe.SpectralEnKF(), rng=1, threads=2).ensemble


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_use_plans_and_threads():
    expected = threaded_analysis()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(threaded_analysis).get(60), expected)
