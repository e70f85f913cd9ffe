"""The passes over missing values and the rows of a file, against plain NumPy."""

from io import FileIO

import numpy as np
import pytest

from fastenkf import InputError
from fastenkf._support.gaps import blank_fills, fill_gaps, zero_gaps
from fastenkf.io.layers import read_at, write_at

pytestmark = pytest.mark.kernel
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@both_types
@pytest.mark.parametrize("size", [1, 37, 20_001])
def test_gaps_become_zero_unless_only_some_members_have_them(simd, dtype, size):
    rng = np.random.default_rng(0)
    members = rng.normal(size=(5, size)).astype(dtype)
    assert zero_gaps(members)[1] is None
    land = (rng.random(size) < 0.3) | (np.arange(size) == 0)
    members[:, land] = np.nan
    for wrong in (1.0, np.inf):
        damaged = members.copy()
        damaged[3, np.flatnonzero(land)[-1]] = wrong
        before = damaged.copy()
        assert zero_gaps(damaged, threads=2) is None
        np.testing.assert_array_equal(damaged, before)
    wanted = np.nan_to_num(members)
    (mean, variance), masked = zero_gaps(members, threads=2)
    np.testing.assert_array_equal(members, wanted)
    np.testing.assert_array_equal(masked, land)
    np.testing.assert_allclose(mean, wanted.mean(axis=0, dtype="f8"), atol=1e-14)
    np.testing.assert_allclose(variance, wanted.var(axis=0, ddof=1, dtype="f8"))


@both_types
def test_fills_become_nan_and_come_back(simd, dtype):
    fills, stored = np.array([-999, 1e20], dtype), np.arange(-30, 41).astype(dtype)
    stored[5::7] = -999
    values = stored.copy()
    gap, low, high = blank_fills(values, fills)
    assert (gap, low, high) == (-999, -30, 40)
    np.testing.assert_array_equal(np.isnan(values), stored == -999)
    assert fill_gaps(values, fills, gap)
    np.testing.assert_array_equal(values, stored)
    assert not fill_gaps(values, fills, gap)
    values[0] = 1e20
    assert blank_fills(values, fills)[0] is None


def test_rows_go_to_their_offsets_and_a_short_file_is_named(tmp_path):
    rows, offsets = np.arange(12, dtype="u1").reshape(4, 3), np.array([9, 12, 0, 4])
    with FileIO(tmp_path / "rows", "w+") as file:
        write_at(file, offsets, rows)
        read_at(file, offsets, back := np.empty_like(rows))
        with pytest.raises(InputError, match="rows is truncated"):
            read_at(file, offsets + 1, np.empty_like(rows))
    np.testing.assert_array_equal(back, rows)
    assert list((tmp_path / "rows").read_bytes()) == [6, 7, 8, 0, 9, 10, 11, 0, 0, *range(6)]
