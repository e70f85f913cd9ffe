import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastenkf.io.packing import Packing

KELVIN = {"scale_factor": 0.01, "add_offset": 273.15, "_FillValue": np.int16(-32767)}


@pytest.mark.parametrize(
    ("raw", "attrs", "values"),
    [
        (np.int16([100, -32767]), KELVIN, [274.15, np.nan]),
        (np.array([100, -32767], ">i2"), KELVIN, [274.15, np.nan]),
        (np.int8([-56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [200, np.nan]),
        (np.float32([1, 9.9692099683868690e36]), {}, [1, np.nan]),
        (np.float32([1, 1e20, -9]), {"missing_value": [1e20, -9.0]}, [1, np.nan, np.nan]),
        (np.float32([1, -99]), {"missing_value": "-99"}, [1, np.nan]),
        (np.int16([5, 11]), {"valid_range": np.int16([0, 10]), "scale_factor": 2.0}, [10, np.nan]),
        (np.int16([5, 900]), {"valid_range": [0.0, 100.0], "scale_factor": 0.1}, [0.5, 90]),
    ],
)
def test_stored_values_are_unpacked_and_return_unchanged(raw, attrs, values):
    packing = Packing.of(raw.dtype, attrs)
    assert_allclose(packing.unpack(raw), values, rtol=1e-7)
    packed, clipped = packing.repack(raw, packing.unpack(raw))
    assert_array_equal(packed, raw)
    assert clipped == 0


@given(
    dtype=st.sampled_from(["u1", "i1", "i2", "u2", "i4"]),
    place=st.sampled_from([0.0, 0.25, 1.0]),
    scale=st.sampled_from([0.01, -0.5, 3.0]),
    offset=st.sampled_from([0.0, 273.15, 1e5]),
)
def test_a_value_is_stored_as_the_nearest_that_is_not_the_fill(dtype, place, scale, offset):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    fill = np.dtype(dtype).type(low + place * (high - low))
    packing = Packing.of(dtype, {"scale_factor": scale, "add_offset": offset, "_FillValue": fill})
    steps = np.add.outer([float(low), float(fill), float(high)], [-1e3, -0.7, -0.2, 0.2, 0.7, 1e3])
    packed, _ = packing.repack(np.full(steps.shape, fill), steps * scale + offset)
    for wanted, found in zip(steps.ravel(), packed.ravel(), strict=True):
        near = np.clip(round(wanted), low, high) + np.arange(-2, 3)
        allowed = near[(near >= low) & (near <= high) & (near != fill)]
        assert found == allowed[np.argmin(abs(allowed - wanted))]
