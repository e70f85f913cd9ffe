"""Long lists of stations take shortcuts, which change no prediction."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastenkf as fe


@pytest.mark.parametrize("count", [20, 1500, 40_000])
def test_predictions_equal_xarrays_interpolation(rng, count):
    coords = {"level": [1.0, 2, 4], "y": np.linspace(9, 0, 70), "x": np.arange(90) ** 1.001}
    members = xr.DataArray(rng.normal(size=(2, 3, 70, 90)), coords, ("member", *coords))
    y, x, level = rng.uniform([-1, 0, 1], [5, 89, 4], (count, 3)).T
    y[::7], level[::5] = rng.choice(coords["y"], len(y[::7])), 2
    seen = fe.PointObs(np.column_stack([y, x]), np.zeros(count), 1.0, level=level)
    expected = members.interp(level=("p", level), y=("p", y), x=("p", x))
    assert_allclose(fe.predict(members, seen), expected, atol=1e-12)
