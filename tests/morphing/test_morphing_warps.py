"""Warps of images, and composition, inverse and repair of maps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from morphing_cases import least_jacobian, ring, smooth_map
from scipy import interpolate, ndimage

import fastenkf as fe
from fastenkf import morphing
from fastenkf.morphing import warps

SHAPES = [(2, 2), (3, 5), (7, 151), (22, 155), (67, 33), (40, 300)]
shapes = st.tuples(st.integers(3, 70), st.integers(3, 70))
seeds = st.integers(0, 2**32 - 1)


def natural_spline(image, displacement):
    ny, nx = image.shape
    y, x = np.indices(image.shape) + displacement
    rows, columns = (
        interpolate.CubicSpline(np.arange(n), np.eye(n), bc_type="natural")(np.clip(at, 0, n - 1))
        for n, at in ((ny, y), (nx, x))
    )
    return ((rows @ image) * columns).sum(axis=-1)


def bilinear_composition(outer, inner):
    at = np.indices(inner.shape[1:]) + inner
    return inner + [ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in outer]


@pytest.mark.kernel
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_warp_samples_the_natural_cubic_spline(simd, rng, shape, dtype, tolerance):
    images = rng.standard_normal((2, *shape)).astype(dtype)
    displacement = 3 * rng.standard_normal((2, *shape))
    warped = morphing.warp(images, displacement)
    assert warped.dtype == dtype
    for image, found in zip(images, warped, strict=True):
        np.testing.assert_allclose(found, natural_spline(image, displacement), atol=tolerance)


@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), *SHAPES])
def test_composition_is_bilinear(simd, rng, shape):
    outer, inner = 3 * rng.standard_normal((2, 2, *shape))
    expected = bilinear_composition(outer, inner)
    np.testing.assert_allclose(morphing.compose(outer, inner), expected, atol=1e-12)


@pytest.mark.kernel
@pytest.mark.parametrize("shape", SHAPES)
def test_the_least_jacobian_is_that_of_the_four_corners(simd, rng, shape):
    displacement = rng.standard_normal((2, *shape))
    np.testing.assert_allclose(
        warps.jacobians(displacement), least_jacobian(displacement), atol=1e-12
    )


@pytest.mark.kernel
@given(shape=shapes, seed=seeds, size=st.floats(0.1, 30), noise=st.sampled_from([0, 0.1, 2]))
def test_any_map_is_repaired_and_then_inverted_to_round_off(simd, shape, seed, size, noise):
    rng = np.random.default_rng(seed)
    rough = smooth_map(shape, size, rng) + noise * rng.standard_normal((2, *shape))
    displacement = morphing.unfold(rough)
    assert least_jacobian(displacement).min() > 0.1 - 1e-12
    inverse = morphing.invert(displacement)
    assert np.abs(bilinear_composition(displacement, inverse)).max() < 1e-8


@pytest.mark.kernel
def test_a_vortex_that_turns_its_core_around_is_inverted(simd):
    offsets = np.indices((101, 101)) - 50.0
    z = offsets[0] + 1j * offsets[1]
    turned = z * np.exp(1j * np.pi * np.cos(np.pi / 2 * np.minimum(np.abs(z) / 45, 1)) ** 2) - z
    displacement = np.stack([turned.real, turned.imag])
    inverse = morphing.invert(displacement)
    assert np.abs(bilinear_composition(displacement, inverse)).max() < 1e-8


@pytest.mark.kernel
def test_absurd_displacements_read_the_edge(simd, rng):
    image = rng.standard_normal((9, 11))
    far = np.stack([np.full((9, 11), 1e300), np.full((9, 11), -1e300)])
    np.testing.assert_allclose(morphing.warp(image, far), image[-1, 0], atol=1e-12)


@given(seed=seeds)
def test_the_transform_and_its_inverse_restore_the_image(seed):
    displacement = morphing.unfold(smooth_map((128, 128), 6.0, np.random.default_rng(seed)))
    reference = ring(58, 60)
    image = 1.1 * morphing.warp(reference, displacement)
    restored = morphing.inverse_transform(reference, *morphing.transform(reference, image))
    assert np.abs(restored - image).max() < 2e-3


def test_another_variable_is_pulled_back_by_the_same_map(rng):
    displacement = smooth_map((128, 128), 4.0, rng)
    reference = np.stack([ring(58, 60), ring(70, 50)])
    image = morphing.warp(reference + 0.25, displacement)
    _, residual = morphing.transform(reference, image, displacement)
    np.testing.assert_allclose(residual, 0.25, atol=2e-3)


def test_one_warp_by_a_composition_equals_two_warps(rng):
    outer, inner = (smooth_map((128, 128), 3.0, rng) for _ in range(2))
    twice = morphing.warp(morphing.warp(ring(60, 60), outer), inner)
    once = morphing.warp(ring(60, 60), morphing.compose(outer, inner))
    np.testing.assert_allclose(once, twice, atol=2e-3)


def test_what_does_not_move_or_does_not_vary_keeps_its_bits(rng):
    image, displacement = rng.standard_normal((20, 30)), rng.standard_normal((2, 20, 30))
    displacement[:, :10] = 0
    np.testing.assert_array_equal(morphing.warp(image, displacement)[:10], image[:10])
    assert (morphing.warp(np.full((20, 30), 0.7), displacement) == 0.7).all()


def test_a_large_mean_costs_no_precision_in_float32(rng):
    image = (1e5 + rng.standard_normal((30, 30))).astype(np.float32)
    displacement = rng.standard_normal((2, 30, 30))
    error = morphing.warp(image, displacement) - natural_spline(image, displacement)
    assert np.abs(error).max() <= np.spacing(np.float32(1e5))


def test_a_lone_row_or_column_is_warped_along_its_length():
    ramp, shift = np.arange(9.0)[None], np.stack([np.zeros((1, 9)), np.full((1, 9), 0.5)])
    expected = np.minimum(ramp + 0.5, 8)
    np.testing.assert_allclose(morphing.warp(ramp, shift), expected)
    np.testing.assert_allclose(morphing.warp(ramp.T, shift[::-1].transpose(0, 2, 1)), expected.T)


def test_gaps_move_with_the_image_and_do_not_leak_into_it():
    image = np.ma.masked_array(np.full((30, 30), 7.0), False)
    image[10:15, 10:15] = np.ma.masked
    expected = np.full((30, 30), 7.0)
    expected[8:13, 8:13] = np.nan
    np.testing.assert_array_equal(morphing.warp(image, np.full((2, 30, 30), 2.3)), expected)


def test_a_repair_leaves_the_map_alone_far_from_the_fold(rng):
    sound = smooth_map((200, 200), 3.0, rng)
    folded = sound.copy()
    folded[0, 30:36, 30:36] += 5
    repaired = morphing.unfold(folded)
    assert least_jacobian(folded).min() < 0 < least_jacobian(repaired).min()
    np.testing.assert_array_equal(repaired[:, 70:], sound[:, 70:])
    np.testing.assert_array_equal(morphing.unfold(sound), sound)


def test_an_absurd_map_is_repaired_too(rng):
    assert least_jacobian(morphing.unfold(1e307 * rng.standard_normal((2, 20, 20)))).min() > 0.099


def test_the_bits_do_not_depend_on_the_threads(rng):
    displacement, images = smooth_map((400, 300), 8.0, rng), rng.standard_normal((3, 400, 300))
    for call, arguments in (
        (morphing.warp, (images, displacement)),
        (morphing.compose, (displacement, displacement)),
        (morphing.invert, (displacement,)),
    ):
        np.testing.assert_array_equal(call(*arguments, threads=1), call(*arguments, threads=4))
    inverse = morphing.invert(displacement, threads=4)
    assert np.abs(bilinear_composition(displacement, inverse)).max() < 1e-8


def fold():
    displacement = np.zeros((2, 8, 8))
    displacement[0, 3, 3] = 2
    return displacement


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: morphing.invert(fold()), r"folds at cell \(3, 2\)"),
        (lambda: morphing.invert(np.ones((2, 8, 8))), "zero on the edge"),
        (lambda: morphing.invert(np.zeros((8, 8))), r"shape \(2, ny, nx\), not \(8, 8\)"),
        (lambda: morphing.warp(np.ones((8, 9)), fold()), r"\(2, 8, 9\), not \(2, 8, 8\)"),
        (lambda: morphing.warp(np.ones(8), fold()), r"\(\.\.\., ny, nx\)"),
        (lambda: morphing.warp(np.ones((8, 8)), fold() * np.nan), "not finite"),
        (lambda: morphing.warp(np.full((8, 8), np.inf), fold()), "infinite at index"),
        (lambda: morphing.compose(fold(), np.zeros((2, 8, 7))), "inner must have shape"),
        (lambda: morphing.transform(np.ones((8, 8)), np.ones((8, 7))), r"\(8, 8\).*\(8, 7\)"),
        (lambda: morphing.register(np.ones((2, 8, 8)), np.ones((8, 8))), "one image"),
        (lambda: morphing.register(ring(1, 1), np.ones((8, 8))), r"\(8, 8\).*\(128, 128\)"),
        (lambda: morphing.register(fold()[0], fold()[0], initial=fold()), "initial folds"),
        (lambda: morphing.between(fold()[0], fold()[0], 1.5), "between 0 and 1"),
        (lambda: morphing.random_ensemble(fold(), 0, position_std=1), "members"),
        (lambda: morphing.random_ensemble(fold(), 2, position_std=-1), "position_std"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(fe.InputError, match=message):
        call()
