"""Units as model files and people spell them."""

import pytest

from fastenkf._support.units import degrees_per


@pytest.mark.parametrize(
    "units", ["degrees", "Degrees", "DEGREES", "degs", "degree", "decimal degrees", "°", "°N", ""]
)
def test_plain_degrees_are_north_or_east(units):
    assert degrees_per(units) == 1


@pytest.mark.parametrize(
    "units", ["degrees_south", "degree_S", "degreeS", "degreesS", "degS", "°S", "°W", "W", "deg s"]
)
def test_degrees_south_and_west_count_backwards(units):
    assert degrees_per(units) == -1
