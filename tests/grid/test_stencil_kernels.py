"""The kernels that make interpolation weights, against NumPy's interpolation and dense rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fastenkf._kernels.stencils import append_layer_rows
from fastenkf.grid.interpolation import interpolate_line

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("count", [2, 3, 8, 101])
@pytest.mark.parametrize("spacing", ["even", "uneven"])
def test_a_line_is_interpolated_as_numpy_does(simd, rng, count, spacing):
    axis = np.cumsum(np.full(count, 0.1) if spacing == "even" else rng.lognormal(size=count))
    values, shuffle = rng.normal(size=count), rng.permutation(count)
    at = np.r_[rng.uniform(axis[0] - 1, axis[-1] + 1, 200), axis, np.inf, -np.inf, np.nan]
    stencil = interpolate_line(axis[shuffle], at)
    found = (values[shuffle][stencil.indices] * stencil.weights).sum(axis=1)
    assert_allclose(found, np.interp(at, axis, values), atol=1e-13)
    assert_array_equal(stencil.inside, (at >= axis[0]) & (at <= axis[-1]))


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_rows_hold_each_stencil_on_each_of_its_layers_without_zeros(simd, rng, index):
    nodes = rng.permuted(np.tile(np.arange(9), (20, 1)), axis=1)[:, :4].copy()
    shares = rng.random((20, 4)) * (rng.random((20, 4)) < 0.7)
    first, counts = rng.integers(0, 3, 20), rng.integers(1, 4, 20)
    rows = counts.sum()
    ends, indices, weights = (
        np.zeros(rows + 1, index),
        np.empty(4 * rows, index),
        np.empty(4 * rows),
    )
    for some, start in (slice(7), 0), (slice(7, 20), counts[:7].sum()):
        given = nodes[some], shares[some], 9, first[some], counts[some]
        append_layer_rows(*given, ends[start:], indices, weights)

    expected = []
    for station in range(20):
        for layer in first[station] + np.arange(counts[station]):
            expected.append(np.zeros((5, 9)))
            expected[-1][layer, nodes[station]] = shares[station]
    assert ends[-1] == np.count_nonzero(expected)
    found = sparse.csr_matrix((weights, indices, ends), (rows, 45))
    assert_array_equal(found.toarray(), np.reshape(expected, (rows, 45)))
