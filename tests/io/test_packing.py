import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastenkf.io.packing import Packing
from fastenkf.io.packing_attributes import ATTRIBUTES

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


@pytest.mark.parametrize(
    ("raw", "attrs", "values"),
    [
        (np.int16([5, -32767]), {"_FillValue": np.float32(1e37)}, [5, np.nan]),
        (np.int16([5, -9990]), {"missing_value": -999.0, "scale_factor": 0.1}, [0.5, np.nan]),
        (np.int8([5, -1]), {"_Unsigned": "true", "_FillValue": np.int16(255)}, [5, np.nan]),
        (np.int8([5, -1]), {"_Unsigned": "true", "missing_value": np.int32(-1)}, [5, np.nan]),
        (np.float64([5, 1e20]), {"missing_value": np.float32(1e20)}, [5, np.nan]),
        (np.float32([0.1, 0.2]), {"valid_max": 0.1}, [0.1, np.nan]),
        (np.int16([5, 1001]), {"valid_range": [0.0, 100.0], "scale_factor": 0.1}, [0.5, np.nan]),
        (np.uint8([200, 251]), {"valid_range": [0.0, 250.0], "scale_factor": 2.0}, [400, np.nan]),
        (np.float32([1, 5]), {"valid_range": [9.0, 0.0]}, [1, 5]),
    ],
)
def test_fills_and_ranges_of_another_type_hold(raw, attrs, values):
    assert_allclose(Packing.of(raw.dtype, attrs).unpack(raw), values, rtol=1e-7)


@given(
    scale=st.sampled_from([0.007, -0.3, 0.1]),
    offset=st.sampled_from([0.0, 10.002]),
    kind=st.sampled_from([np.float32, np.float64]),
    low=st.sampled_from([0.0, 0.3, -1.7]),
)
def test_no_reader_finds_a_packed_value_beyond_the_bounds(scale, offset, kind, low):
    packing = Packing.of("i2", {"scale_factor": kind(scale), "add_offset": kind(offset)})
    values = np.linspace(low, low + 2, 50)
    packed, clipped = packing.repack(np.zeros(50, "i2"), values, (low, low + 2))
    read = (packed.astype(kind) * kind(scale) + kind(offset)).astype(float)
    assert low <= read.min() <= read.max() <= low + 2
    assert_allclose(read, values, atol=1.001 * abs(scale))
    assert clipped == 0


@pytest.mark.filterwarnings("error")
def test_any_attributes_pack_without_a_hang_and_make_no_new_gap():
    rng = np.random.default_rng(0)
    numbers = [0, 1, -1, 2, 255, -128, 32767, -999, 0.5, 1e-40, 1e37, 1e300, 2**63, np.nan, np.inf]
    types = ["i1", "u1", "i2", "u2", "i4", "i8", "u8", "f4", "f8"]

    def some(count, dtype):
        with np.errstate(all="ignore"):
            return rng.choice(np.array(numbers, float), count).astype(dtype)

    for _ in range(1500):
        attrs = {
            k: some(rng.integers(3), rng.choice(types)) for k in ATTRIBUTES if rng.random() < 0.3
        }
        attrs |= {"_Unsigned": "true", "valid_min": "none"} if rng.random() < 0.2 else {}
        raw = some(12, rng.choice(types))
        packing = Packing.of(raw.dtype, attrs)
        before = packing.unpack(raw)
        values = np.where(np.isnan(before), np.nan, np.nan_to_num(some(12, before.dtype)))
        packed, _ = packing.repack(raw, values, (0.0, None) if rng.random() < 0.3 else None)
        assert_array_equal(np.isnan(packing.unpack(packed)), np.isnan(before), str((raw, attrs)))
