"""Units as model files and people spell them."""

import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastenkf import InputError
from fastenkf._support.units import conversion, degrees_per, same_units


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


@pytest.mark.parametrize(
    ("source", "target", "two_become"),
    [
        ("m3/s", "m3 s-1", 2),
        ("L/s", "m3 s-1", 2e-3),
        ("cfs", "m3 s-1", 2 * 0.3048**3),
        ("Sv", "m3 s-1", 2e6),
        ("W/m²", "W m-2", 2),
        ("w/m2", "W m**-2", 2),
        ("KG/M3", "g cm-3", 2e-3),
        ("mW", "MW", 2e-9),
        ("MPa", "mb", 2e4),
        ("Mm", "km", 2e3),
        ("MM", "m", 2e-3),
        ("µg/m³", "kg m-3", 2e-9),
        ("mS/cm", "S m-1", 0.2),
        ("ppm", "mol mol-1", 2e-6),
        ("ms-1", "km/day", 172.8),
        ("kt", "ft/s", 2 * 1852 / 3600 / 0.3048),
        ("in/h", "kg m-2 s-1", 50.8 / 3600),
        ("mm/day", "m/s", 2e-3 / 86400),
        ("mm", "kg m-2", 2),
        ("C", "mK", 275150),
        ("degR", "°F", -457.67),
        ("°C/day", "K s-1", 2 / 86400),
        ("rad", "degrees", 114.59155902616465),
        ("psu", "1e-3", 2),
        ("1", "PSU", 2),
        ("dbz", "dBZ", 2),
        ("Furlongs_of_rope", "furlongs of rope", 2),
    ],
)
def test_units_are_converted_by_meaning(source, target, two_become):
    assert conversion(source, target, "it")(2.0) == pytest.approx(two_become, rel=1e-9)
    assert conversion(target, source, "it")(two_become) == pytest.approx(2, rel=1e-9)
    assert same_units(source, target) == (two_become == 2)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("m", "m2 s-2"),
        ("Hz", "s"),
        ("dBZ", "mm6 m-3"),
        ("ppbv", "kg kg-1"),
        ("%", "degrees"),
        ("cm", "kg m-2"),
        ("unknown", "K"),
        ("apples", "pears"),
    ],
)
def test_units_of_unlike_things_are_refused(source, target):
    with pytest.raises(InputError, match="cannot be converted"):
        conversion(source, target, "it")


def test_a_difference_of_temperatures_takes_no_offset():
    assert conversion("degC", "K", "it", difference=True)(2.0) == 2
    assert conversion("degF", "mK", "it", difference=True)(9.0) == pytest.approx(5000)


@given(st.text("mKsW019-+*/^@(). e%°lg\0", max_size=12) | st.text(max_size=5))
def test_any_text_is_converted_or_refused(text):
    try:
        factor = conversion(text, "m2", "it").factor
    except InputError:
        return
    assert factor > 0


def test_usual_spellings_do_not_load_the_library():
    code = (
        "import sys; from fastenkf._support.units import conversion as c; "
        "c('°C', 'K', ''); c('W m-2', 'W m**-2', ''); assert 'cf_units' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
