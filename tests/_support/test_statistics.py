import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fastenkf._kernels import cpu
from fastenkf._support.statistics import moments, normals

pytestmark = pytest.mark.kernel

KEY = np.array([1, 2, 3, 0xFFFFFFFF], np.uint32)


@given(st.integers(2, 12), st.integers(1, 2100), st.sampled_from(["f4", "f8"]))
def test_moments_match_numpy_under_a_large_mean(simd, members, size, dtype):
    x = (1e5 + np.random.default_rng(size).standard_normal((members, size))).astype(dtype)
    found = moments(x)
    assert_allclose(found.mean, x.mean(axis=0, dtype=float), rtol=1e-15)
    assert_allclose(found.variance, (x.astype(float) - 1e5).var(axis=0, ddof=1), rtol=1e-12)


def threefry(counter, key):
    rotations = [(10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)]
    keys, x = [*key, 0x1BD11BDA ^ key[0] ^ key[1] ^ key[2] ^ key[3]], list(counter)
    for turn in range(13):
        if turn % 4 == 0:
            x = [
                (x[w] + keys[(turn // 4 + w) % 5] + turn // 4 * (w == 3)) % 2**32 for w in range(4)
            ]
        for a, b, bits in zip(
            (0, 2), (3, 1) if turn % 2 else (1, 3), rotations[turn % 8], strict=True
        ):
            x[a] = (x[a] + x[b]) % 2**32
            x[b] = (x[b] << bits | x[b] >> 32 - bits) % 2**32 ^ x[a]
    return x


def test_the_plain_generator_gives_the_published_answer():
    assert threefry([0] * 4, [0] * 4) == [0x531C7E4F, 0x39491EE5, 0x2C855A92, 0x3D6ABF9A]


def test_draws_are_box_muller_of_threefry(simd):
    expected = np.empty((3, 4, 16))
    for block, lane in np.ndindex(3, 16):
        words = threefry([16 * block + lane, 0, 5, 1], KEY.tolist())
        for w in (0, 2):
            radius = np.sqrt(-2 * np.log((words[w] // 2 + 0.5) / 2**31))
            signed = words[w + 1] - 2**32 * (words[w + 1] >= 2**31)
            angle = np.pi * signed / 2**32
            side = -1 if signed % 2 else 1
            expected[block, w : w + 2, lane] = radius * side * np.cos(angle), radius * np.sin(angle)
    assert_allclose(normals(KEY, 1, 190, first=2**32 + 5)[0], expected.ravel()[:190], atol=5e-6)


def test_draws_have_the_same_bits_at_every_level_and_precision(simd):
    draws = normals(KEY, 3, 1000, np.float32)
    cpu.use_level("baseline")
    assert_array_equal(draws, normals(KEY, 3, 1000))


def test_draws_are_independent_and_normal():
    draws = normals(KEY, 8, 250_000)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(draws) > 4) == pytest.approx(2 * stats.norm.sf(4), rel=0.3)
    for power in (1, 2):
        streams, places = np.corrcoef(draws**power), np.corrcoef(draws.reshape(-1, 64).T ** power)
        assert np.abs(streams - np.eye(8)).max() < 4.5 / np.sqrt(250_000)
        assert np.abs(places - np.eye(64)).max() < 4.5 / np.sqrt(draws.size / 64)
