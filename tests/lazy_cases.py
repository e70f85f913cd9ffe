"""A small ensemble on the sphere, observations of it, and the comparison with memory."""

from dataclasses import fields

import dask
import numpy as np
import pytest
import xarray as xr

import fastenkf as fe

MEMBERS, LEVELS = 7, [850.0, 500.0, 250.0]
LAT, LON = np.linspace(-70, 70, 8), np.arange(0, 360, 30.0)


def ensemble(masked=False):
    """Temperature on three levels and surface pressure; `masked` puts land in both."""
    rng = np.random.default_rng(1)
    common = rng.normal(size=(MEMBERS, 1, len(LAT), len(LON)))
    t = 280 + common + rng.normal(size=(MEMBERS, len(LEVELS), len(LAT), len(LON)))
    ps = 1000 + 3 * common[:, 0] + rng.normal(size=common[:, 0].shape)
    if masked:
        t[:, :2, 2:4, 3:6] = ps[:, 5:, :2] = np.nan
    return xr.Dataset(
        {"t": (("member", "level", "lat", "lon"), t), "ps": (("member", "lat", "lon"), ps)},
        {"level": LEVELS, "lat": LAT, "lon": LON},
    )


def stations(count=30, **error):
    rng = np.random.default_rng(2)
    coords = rng.uniform([-75, 0], [75, 360], (count, 2))
    values, levels = rng.normal(280, 2, count), rng.uniform(250, 850, count)
    values[3] = np.nan
    return fe.PointObs(coords, values, **(error or {"std": 0.7}), variable="t", level=levels)


def image(gaps=False, **error):
    values = np.random.default_rng(3).normal(1000, 3, (len(LAT), len(LON)))
    if gaps:
        values[1:4, 5:9] = np.nan
    return fe.FieldObs(values, **(error or {"std": 2.0}), variable="ps")


def volume():
    values = np.random.default_rng(4).normal(280, 1, (len(LEVELS), len(LAT), len(LON)))
    return fe.FieldObs(values, 1.5, variable="t")


def assert_same_diagnostics(lazy, eager, tolerance=1e-9):
    def close(expected):
        if expected is None:
            return None
        return pytest.approx(expected, rel=tolerance, abs=tolerance, nan_ok=True)

    assert (lazy.used, lazy.dropped) == (eager.used, eager.dropped)
    assert lazy.spread_before == close(eager.spread_before)
    assert lazy.spread_after == close(eager.spread_after)
    assert lazy.solver == eager.solver
    for ours, theirs in zip(lazy.observations, eager.observations, strict=True):
        for field in fields(theirs):
            expected = getattr(theirs, field.name)
            assert getattr(ours, field.name) == close(expected), field.name


def assert_as_in_memory(forecast, chunks, observations, method, tolerance=1e-9, **options):
    """The lazy analysis, its diagnostics and its use of the generator are those in memory."""
    generators = np.random.default_rng(5), np.random.default_rng(5)
    eager = fe.analyze(forecast, observations, method, rng=generators[0], **options)
    lazy = fe.analyze(forecast.chunk(chunks), observations, method, rng=generators[1], **options)
    assert dask.is_dask_collection(lazy.ensemble)
    (computed,) = lazy.diagnostics.compute_with(lazy.ensemble)
    assert not eager.ensemble.equals(forecast)
    xr.testing.assert_allclose(computed, eager.ensemble, rtol=0, atol=tolerance)
    assert_same_diagnostics(lazy.diagnostics, eager.diagnostics, tolerance)
    assert generators[0].random() == generators[1].random()
    return lazy
