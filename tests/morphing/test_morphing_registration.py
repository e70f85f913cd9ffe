"""Registration, its kernels, and the images made with it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from morphing_cases import (
    blob,
    centre,
    least_jacobian,
    radar_frames,
    registration_residual,
    ring,
    smooth_map,
)
from scipy import interpolate, ndimage, sparse
from scipy.sparse.linalg import spsolve

from fastenkf import morphing
from fastenkf._kernels import registration as kernels
from fastenkf.morphing import pyramid, separable


def spline_matrix(nodes, pixels):
    """Cubic B-splines whose ghost nodes are the negatives of their mirror images."""
    net = np.eye(nodes)
    padded = np.vstack([-net[1], net, -net[-2]])
    return interpolate.BSpline(np.arange(-3.0, nodes + 3), padded, 3)(
        np.linspace(0, nodes - 1, pixels)
    )


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("nodes", "pixels"), [((2, 3), (3, 3)), ((5, 9), (7, 151)), ((18, 5), (67, 21))]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_nets_are_evaluated_and_collected_as_b_splines(simd, rng, nodes, pixels, dtype, tolerance):
    rows, columns = map(spline_matrix, nodes, pixels)
    net, images = (rng.standard_normal((2, *shape)).astype(dtype) for shape in (nodes, pixels))
    np.testing.assert_allclose(
        separable.evaluate(net, pixels), rows @ net @ columns.T, atol=tolerance
    )
    (_, y), (_, x) = separable.spline_bands(net, pixels)
    kernels.separable(y, x, images, net)
    np.testing.assert_allclose(net, rows.T @ images @ columns, atol=tolerance)


@pytest.mark.kernel
def test_a_blur_is_gaussian_and_keeps_constants_at_the_edge(simd, rng):
    image = rng.standard_normal((41, 75))
    inside, total = (
        ndimage.gaussian_filter(values, 2.0, mode="constant", truncate=3.0)[::2, ::2]
        for values in (image, np.ones_like(image))
    )
    blurred = separable.blur(image[None], (21, 38), 2.0)[0]
    np.testing.assert_allclose(blurred, inside / total, atol=1e-12)


@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(2, 2), (9, 13), (5, 300)])
def test_the_misfit_and_its_terms_follow_the_bilinear_formula(simd, rng, shape):
    reference, image, weight = rng.random((3, *shape), np.float32)
    reference[-1, 5:7] = np.nan
    shift = np.float32(rng.integers(-3, 3, (2, *shape)) + rng.integers(1, 8, (2, *shape)) / 8)
    pitch = np.array([2.0, 0.5])[:, None, None]
    warped, terms = np.empty(shape, np.float32), np.empty((5, *shape), np.float32)
    scaled = np.float32(shift * pitch)
    misfit = kernels.linearize(reference, image, weight, scaled, (2, 0.5), warped, terms)

    ends = np.array(shape)[:, None, None] - 1.0
    at = np.clip(np.indices(shape) + shift, 1e-7, ends - 1e-7)

    def sample(offset):
        moved = at + np.array(offset)[:, None, None]
        return ndimage.map_coordinates(np.float64(reference), moved, order=1)

    error = np.nan_to_num(sample((0, 0)) - image)
    gy, gx = np.nan_to_num([sample(h) - sample(-h) for h in 1e-8 * np.eye(2)]) / 2e-8 / pitch
    expected = weight * [gy * gy, gy * gx, gx * gx, gy * error, gx * error]
    np.testing.assert_allclose(warped, sample((0, 0)), atol=1e-5)
    np.testing.assert_allclose(terms, expected, atol=1e-4)
    assert misfit == pytest.approx((weight * error**2).sum(), rel=1e-5)


@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(3, 3), (5, 12), (19, 7)])
def test_a_step_solves_the_normal_equations(simd, rng, shape):
    g = rng.standard_normal((2, 3, *shape))
    blocks = [(g[a] * g[b]).sum(axis=0) for a, b in ((0, 0), (0, 1), (1, 1))]
    terms = np.float32([*blocks, *rng.standard_normal((2, *shape))])
    net, step = np.float32(smooth_map(shape, 1.0, rng)), np.empty((2, *shape), np.float32)
    kernels.net_step(terms, net, (0.7, 1.9), 1e-7, 200, step)

    def inner(values):
        return np.float64(values[..., 1:-1, 1:-1]).ravel()

    second = [sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n - 2, n - 2)) for n in shape]
    laplacian = sparse.block_diag([sparse.kronsum(1.9 * second[1], 0.7 * second[0])] * 2)
    yy, yx, xx = (sparse.diags(inner(block)) for block in terms[:3])
    matrix = (sparse.bmat([[yy, yx], [yx, xx]]) + laplacian).tocsc()
    expected = spsolve(matrix, -inner(terms[3:]) - laplacian @ inner(net))
    np.testing.assert_allclose(inner(step), expected, atol=1e-4)
    assert np.count_nonzero(step) == expected.size


@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(1, 3), (7, 151)])
def test_images_are_compared_by_their_weighted_covariance(simd, rng, shape):
    first, second, weight = rng.random((3, *shape), np.float32)
    first += 1e4
    expected = np.cov(first.ravel(), second.ravel(), aweights=weight.ravel(), ddof=0)
    variances, covariance = pyramid.compare(first, second, weight)
    np.testing.assert_allclose([*variances, covariance], expected.flat[[0, 3, 1]], rtol=1e-9)


@pytest.mark.kernel
def test_relaxing_a_net_removes_a_fold_and_touches_nothing_else(simd, rng):
    before = np.float32(smooth_map((20, 25), 1.0, rng))
    before[1, 5, 5] += 9
    net = before.copy()
    assert not kernels.relax(net.copy(), (4, 4), 0.2, 1)
    assert kernels.relax(net, (4, 4), 0.2, 30)
    assert least_jacobian(net / 4).min() >= 0.2
    np.testing.assert_array_equal(net[:, 9:], before[:, 9:])


@pytest.mark.kernel
@pytest.mark.parametrize("shift", [(12, 9), (24, 18)])
def test_a_shifted_ring_is_found(simd, shift):
    reference, image = ring(58, 60), ring(58 + shift[0], 60 + shift[1])
    displacement = morphing.register(reference, image)
    assert registration_residual(reference, image, displacement) < 0.05
    on_the_ring = displacement[:, image > 0.5].mean(axis=1)
    np.testing.assert_allclose(on_the_ring, np.negative(shift), atol=1.0)


@pytest.mark.kernel
@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    seed=st.integers(0, 2**32 - 1),
    blur=st.sampled_from([0, 1, 4]),
    missing=st.sampled_from([0, 0.1, 0.95]),
)
def test_unrelated_images_still_get_an_invertible_map(shape, seed, blur, missing):
    rng = np.random.default_rng(seed)
    images = ndimage.gaussian_filter(rng.standard_normal((2, *shape)), (0, blur, blur)) ** 3
    images[rng.random(images.shape) < missing] = np.nan
    displacement = morphing.register(*images)
    assert displacement.shape == (2, *shape)
    assert (least_jacobian(displacement) > 0.1 - 1e-12).all()
    assert np.abs(morphing.compose(displacement, morphing.invert(displacement))).max() < 1e-8


@pytest.mark.parametrize("shape", [(22, 155), (151, 127), (61, 400), (600, 513)])
def test_a_known_map_is_recovered_on_any_rectangle(rng, shape):
    reference = ndimage.gaussian_filter(rng.standard_normal(shape), 2.0)
    truth = smooth_map(shape, min(shape) / 30, rng)
    found = morphing.register(reference, morphing.warp(reference, truth))
    assert np.sqrt(np.mean((found - truth) ** 2)) < 0.1


@pytest.mark.parametrize(
    "convert",
    [
        np.float32,
        lambda x: np.float32(3e38 * (2 * x - 1)),
        lambda x: 1e-150 * x,
        lambda x: 1e9 - 1e4 * x,
        lambda x: np.float32(1e5 + 100 * x),
    ],
)
def test_units_and_precision_do_not_matter(convert):
    reference, image = ring(58, 60), ring(70, 69)
    displacement = morphing.register(convert(reference), convert(image))
    assert registration_residual(reference, image, displacement) < 0.02


@pytest.mark.parametrize("gain", [0.6, 1.5])
def test_a_change_of_amplitude_is_left_to_the_residual(gain):
    reference = ring(58, 60)
    _, amplitude = morphing.transform(reference, gain * ring(66, 66) + 0.1)
    np.testing.assert_allclose(amplitude, (gain - 1) * reference + 0.1, atol=0.03)


@pytest.mark.parametrize("gap", ["rectangle", "speckle", "sector", "both"])
def test_gaps_are_left_out_of_the_comparison(rng, gap):
    reference, image = ring(58, 60), ring(66, 66)
    y, x = np.indices(image.shape)
    hidden = {
        "rectangle": (np.abs(y - 66) > 24) | (x < 40) | (x > 75),
        "speckle": rng.random(image.shape) < 0.8,
        "sector": np.abs(np.arctan2(y - 64, x - 64) - 1) < 0.4,
        "both": np.abs(x - 60) < 4,
    }[gap]
    seen = np.where(hidden, np.nan, image)
    displacement = morphing.register(np.ma.masked_array(reference, hidden * (gap == "both")), seen)
    assert registration_residual(reference, seen, displacement) < 0.1


def test_the_edge_of_the_data_is_not_taken_for_a_feature():
    seen = np.full((128, 128), np.nan)
    seen[44:88, 44:88] = blob(60, 60)[44:88, 44:88]
    assert np.abs(morphing.register(blob(60, 60), seen)).max() < 0.2


@pytest.mark.parametrize("blank", ["zero", "constant", "missing", "noise"])
def test_a_frame_without_features_gives_no_displacement(rng, blank):
    noise = 0.05 * rng.standard_normal((128, 128))
    frame = {"zero": 0.0, "constant": 0.3, "missing": np.nan, "noise": noise}[blank] + 0 * noise
    assert not morphing.register(blob(58, 60), frame).any()
    assert not morphing.register(frame, blob(58, 60)).any()
    assert not morphing.register(frame, frame).any()


def test_an_earlier_map_brings_a_distant_feature_within_reach():
    shape = (128, 256)
    reference, start = blob(64, 60, shape), None
    for x in range(80, 161, 20):
        start = morphing.register(reference, blob(64, x, shape), initial=start)
    image = blob(64, 160, shape)
    assert registration_residual(reference, image, morphing.register(reference, image)) > 0.5
    assert registration_residual(reference, image, start) < 0.05
    assert least_jacobian(start).min() > 0.1 - 1e-12
    np.testing.assert_array_equal(morphing.register(reference, 0 * image, initial=start), start)


def test_a_stack_is_registered_image_by_image_with_the_same_bits():
    images = np.stack([blob(60 + k, 70 - k) for k in range(4)]).reshape(2, 2, 128, 128)
    together = morphing.register(blob(58, 60), images, threads=4)
    assert together.shape == (2, 2, 2, 128, 128)
    np.testing.assert_array_equal(together[1, 0], morphing.register(blob(58, 60), images[1, 0]))


def test_an_image_in_between_is_one_feature_part_of_the_way():
    first, second = blob(50, 50), 1.2 * blob(70, 66)
    start, half, end = morphing.between(first, second, [0, 0.5, 1])
    np.testing.assert_array_equal(start, first)
    np.testing.assert_allclose(end, second, atol=5e-3)
    np.testing.assert_allclose(centre(half), (60, 58), atol=1.0)
    assert half.max() == pytest.approx(1.1, abs=0.02)
    np.testing.assert_array_equal(morphing.between(first, second, 0.5), half)


def test_a_random_ensemble_has_the_spread_it_was_asked_for():
    ramps = np.indices((64, 48), np.float32)
    moved = morphing.random_ensemble(ramps, 300, position_std=2.0, rng=0)
    assert (moved.shape, moved.dtype) == ((300, 2, 64, 48), np.float32)
    assert np.sqrt(np.mean((moved - ramps) ** 2)) == pytest.approx(2.0, rel=0.1)
    raised = morphing.random_ensemble(ramps, 300, position_std=0, residual_std=0.5, rng=0)
    assert np.sqrt(np.mean((raised - ramps) ** 2)) == pytest.approx(0.5, rel=0.1)


def test_a_random_ensemble_keeps_its_gaps_in_place():
    image = blob(60, 60)
    image[:20] = np.nan
    members = morphing.random_ensemble(image, 3, position_std=6, residual_std=0.02, rng=1)
    assert (np.isnan(members) == np.isnan(image)).all()


@pytest.mark.parametrize(("name", "most"), [("fmi", 0.66), ("mrms", 0.43)])
def test_real_radar_frames_are_registered_without_folds(data, name, most):
    frames = radar_frames(data, name)
    displacement = morphing.register(frames[0], frames[6])
    assert registration_residual(frames[0], frames[6], displacement) < most
    assert least_jacobian(displacement).min() > 0.1 - 1e-12
