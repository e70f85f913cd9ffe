"""A cycle is the same in every container, and whether or not it was saved on the way."""

from dataclasses import dataclass, replace

import cftime
import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastenkf as fe

SHAPE = (16, 16)
MEMBERS = 3 + 0.3 * fe.random_field(SHAPE, 6, rng=0)
IMAGES = 3 + 0.6 * fe.random_field(SHAPE, 4, rng=1)
METHODS = {
    "letkf": fe.LETKF("auto", rotate=True),
    "weights": fe.LETKF(weights=sparse.eye(256)),
    "enkf": fe.EnKF("auto"),
    "etkf": fe.ETKF(),
    "spectral": fe.SpectralEnKF(fe.Wavelet("haar", levels=2)),
    "morphing": fe.MorphingEnKF(reference=MEMBERS[0]),
    "pi": fe.PiEnKF("perturbed", radius="auto", errors=3 - MEMBERS),
    "resampling": fe.LETKF(5, resampling=fe.Resampling(sample=IMAGES)),
}


def run(cycle, ensemble, images, wrap=np.asarray, unwrap=np.asarray):
    for image in images:
        forecast = wrap(np.roll(ensemble, 1, axis=-1))
        result = cycle.analyze(forecast, fe.FieldObs(image, 0.2))
        ensemble = unwrap(result.ensemble)
    return ensemble, result


@pytest.mark.parametrize("name", METHODS)
def test_a_resumed_cycle_gives_the_same_bits(name, tmp_path):
    def new():
        lag = 0 if name == "pi" else 2
        inflation = ["auto", fe.RTPS(0.2)]
        return fe.Assimilation(METHODS[name], lag=lag, inflation=inflation, bounds=(2, None), rng=7)

    whole, cycle, ensemble = new(), new(), MEMBERS
    expected = run(whole, MEMBERS, IMAGES)[1]
    for image in IMAGES:
        cycle.save(tmp_path / "memory.nc")
        cycle = fe.Assimilation.load(tmp_path / "memory.nc")
        ensemble, result = run(cycle, ensemble, [image])
    for part in ("ensemble", "smoothed", "reference", "errors"):
        assert_array_equal(getattr(result, part), getattr(expected, part))
    xr.testing.assert_identical(cycle.history, whole.history)
    assert whole.history.inflation.max() > 1.1
    assert [path.name for path in tmp_path.iterdir()] == ["memory.nc"]


@pytest.mark.parametrize("name", METHODS)
def test_dask_gives_what_arrays_give(name):
    lag = 0 if name == "pi" else 1
    plain, lazy = (fe.Assimilation(METHODS[name], lag=lag, rng=7) for _ in range(2))
    expected = run(plain, MEMBERS, IMAGES[:2])[1]
    result = run(lazy, MEMBERS, IMAGES[:2], lambda one: da.from_array(one, (6, 8, 16)))[1]
    for ours, theirs in zip(
        [result.ensemble, *result.smoothed], [expected.ensemble, *expected.smoothed], strict=True
    ):
        assert isinstance(ours, da.Array)
        assert_allclose(ours.compute(), theirs, rtol=1e-8)
    xr.testing.assert_allclose(lazy.history, plain.history)


@pytest.mark.parametrize("date", [np.datetime64("2020-01-01"), cftime.DatetimeNoLeap(2020, 1, 1)])
def test_a_dataset_is_smoothed_with_its_own_time_and_parameters(date, tmp_path):
    options = {
        "lag": 1,
        "parameters": ["k"],
        "log": ["h"],
        "rng": np.random.Generator(np.random.MT19937(0)),
    }
    ensemble = xr.Dataset(
        {
            "h": (
                ("member", "y", "x"),
                MEMBERS.astype("f4"),
                {"units": "m", "odd": None, "type": int},
            )
        },
        {"member": list("abcdef"), "x": 2.0 * np.arange(16), "time": date},
    ).assign(k=("member", np.arange(6.0)))
    cycle, seen = fe.Assimilation(fe.EnKF(6), **options), fe.FieldObs(IMAGES[0], 0.5, variable="h")
    first = cycle.analyze(ensemble, seen).ensemble
    cycle.save(tmp_path / "memory.nc")
    later = first.drop_vars("time")
    ours, theirs = (
        one.analyze(later, seen) for one in (fe.Assimilation.load(tmp_path / "memory.nc"), cycle)
    )
    xr.testing.assert_identical(ours.ensemble, theirs.ensemble)
    xr.testing.assert_equal(ours.smoothed[0], theirs.smoothed[0])
    assert ours.smoothed[0].time == date
    assert (ours.smoothed[0].h.dtype, ours.smoothed[0].h.units) == ("f4", "m")
    assert_allclose(ours.smoothed[0].k, ours.ensemble.k)


def test_grids_levels_and_masks_are_saved(tmp_path):
    grid, levels = fe.Grid.latlon([50, 51], np.arange(8)), fe.Levels([900, 500], "hPa")
    members = np.ma.masked_array(MEMBERS[:, :4, :8].reshape(6, 2, 2, 8))
    members[:, :, 0, 0] = np.ma.masked
    seen = fe.PointObs([[50.5, 3.0], [50.2, 6.0]], [3.0, 3.2], 0.1, level=700, level_units="hPa")
    cycle = fe.Assimilation(fe.LETKF(300), grid={"T": grid}, levels=levels, lag=1, qc=np.inf)
    cycle.analyze({"T": members}, seen)
    cycle.save(tmp_path / "memory.nc")
    ours = (
        fe.Assimilation.load(tmp_path / "memory.nc").analyze({"T": members}, seen).smoothed[0]["T"]
    )
    assert_array_equal(ours, cycle.analyze({"T": members}, seen).smoothed[0]["T"])
    assert_array_equal(ours.mask, members.mask)


def test_the_reference_is_handed_on_unless_one_is_given():
    options, seen = {"inflation": None, "rng": 0}, fe.FieldObs(IMAGES[0], 0.2)
    for given in (None, MEMBERS[3]):
        cycle, rng = fe.Assimilation(fe.MorphingEnKF(), **options), np.random.default_rng(0)
        first = cycle.analyze(MEMBERS, seen)
        fe.analyze(MEMBERS, seen, fe.MorphingEnKF(), rng=rng)
        method = fe.MorphingEnKF(reference=first.reference if given is None else given)
        assert_array_equal(
            cycle.analyze(first.ensemble, seen, reference=given).ensemble,
            fe.analyze(first.ensemble, seen, method, rng=rng).ensemble,
        )


def test_the_errors_change_by_minus_the_change_in_the_deviations():
    method, seen = fe.PiEnKF(radius=5, errors=3 - MEMBERS), fe.FieldObs(IMAGES[0], 0.2)
    cycle = fe.Assimilation(method, inflation=None)
    first = cycle.analyze(MEMBERS, seen)
    change = MEMBERS - first.ensemble
    errors = first.errors - (change - change.mean(axis=0))
    expected = fe.analyze(MEMBERS, seen, replace(method, errors=errors))
    assert_allclose(cycle.analyze(MEMBERS, seen).ensemble, expected.ensemble, rtol=1e-12)


def test_a_refused_cycle_changes_nothing():
    def fails_late(members):
        if not np.array_equal(members, MEMBERS):
            raise fe.InputError("too late")
        return members[:, 0, :2]

    cycles = [fe.Assimilation(fe.EnKF("auto"), lag=1, rng=0) for _ in range(2)]
    for cycle in cycles:
        run(cycle, MEMBERS, IMAGES[:1])
    late = fe.OperatorObs(fails_late, [3.0, 3.0], 1.0, coords=[[0, 0], [0, 1]])
    members = MEMBERS.copy()
    with pytest.raises(fe.InputError, match="too late"):
        cycles[0].analyze(members, [fe.FieldObs(IMAGES[2], 0.2), late], out=members)
    assert_array_equal(members, MEMBERS)
    ours, theirs = (run(cycle, MEMBERS, IMAGES[1:])[1] for cycle in cycles)
    assert_array_equal([ours.ensemble, *ours.smoothed], [theirs.ensemble, *theirs.smoothed])


def test_working_in_place_does_not_touch_what_the_cycle_keeps():
    expected = run(fe.Assimilation(fe.SpectralEnKF(), lag=2, rng=0), MEMBERS, IMAGES)[1]
    cycle, members = fe.Assimilation(fe.SpectralEnKF(), lag=2, rng=0), MEMBERS.copy()
    for image in IMAGES:
        members[...] = np.roll(members, 1, axis=-1)
        result = cycle.analyze(members, fe.FieldObs(image, 0.2), out=members)
        smoothed = np.array(result.smoothed)
        for one in result.smoothed:
            one[...] = 0
    assert_array_equal([members, *smoothed], [expected.ensemble, *expected.smoothed])


@pytest.fixture
def saved(tmp_path):
    cycle = fe.Assimilation(fe.LETKF(4), lag=1)
    run(cycle, MEMBERS, IMAGES[:1])
    cycle.save(tmp_path / "memory.nc")
    return tmp_path / "memory.nc"


def test_another_grid_or_method_is_refused_by_name(saved):
    with pytest.raises(fe.InputError, match=r"memory.nc is from another method: LETKF, not ETKF"):
        fe.Assimilation.load(saved, fe.ETKF())
    moved = xr.DataArray(MEMBERS, {"x": 3.0 * np.arange(16)}, ("member", "y", "x"))
    for ensemble, message in [
        (MEMBERS[:, :8], "memory.nc is from another grid.*16×16.*8×16"),
        (moved, "memory.nc is from another grid.*other coordinates"),
        ({"u": MEMBERS}, r"memory.nc is from another .* variables \['state'\]"),
        (MEMBERS[:4], "with a lag all cycles need the same members"),
    ]:
        with pytest.raises(fe.InputError, match=message):
            fe.Assimilation.load(saved).analyze(ensemble, [])


def test_the_file_opens_as_the_history_and_damage_is_noticed(saved):
    with xr.open_dataset(saved) as opened:
        xr.testing.assert_equal(opened, fe.Assimilation.load(saved).history)
    good, other = saved.read_bytes(), saved.with_name("other.nc")
    at = good.index(fe.Assimilation.load(saved).analyze(MEMBERS, []).smoothed[0].tobytes()[:64])
    for content in (b"", b"text", good[: len(good) // 2], good[:at] + b"12345678" + good[at + 8 :]):
        other.write_bytes(content)
        with pytest.raises(fe.InputError, match=r"other\.nc is damaged, or is not"):
            fe.Assimilation.load(other)
    xr.Dataset({"a": 1}).to_netcdf(other)
    with pytest.raises(fe.InputError, match="is not a cycle's memory"):
        fe.Assimilation.load(other)
    with netCDF4.Dataset(saved, "a") as file:
        file.fastenkf_memory_version = 2
    with pytest.raises(fe.InputError, match="has version 2"):
        fe.Assimilation.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before, cycle = saved.read_bytes(), fe.Assimilation(fe.ETKF())
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cycle.save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


@dataclass(frozen=True)
class Mine(fe.ETKF):
    def _update(self, problem):
        return super()._update(problem)


def test_a_filter_of_the_callers_own_is_given_to_load(tmp_path):
    cycle = fe.Assimilation(Mine())
    ensemble, _ = run(cycle, MEMBERS, IMAGES[:1])
    assert_allclose(ensemble, run(fe.Assimilation(fe.ETKF()), MEMBERS, IMAGES[:1])[0])
    cycle.save(tmp_path / "memory.nc")
    with pytest.raises(fe.InputError, match="give it as method="):
        fe.Assimilation.load(tmp_path / "memory.nc")
    assert fe.Assimilation.load(tmp_path / "memory.nc", Mine()).history.used.sum() == 256


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("letkf", {}, "must be a filter"),
        (fe.ETKF(), {"lag": -1}, "lag must be"),
        (fe.ETKF(), {"inflation": "automatic"}, "inflation must be"),
        (fe.ETKF(), {"radius": 3}, "no option 'radius'"),
        (Mine(), {"lag": 1}, "cannot correct earlier"),
        (METHODS["pi"], {"lag": 1}, "cannot correct earlier"),
    ],
)
def test_bad_settings_are_refused_at_once(method, options, message):
    with pytest.raises(fe.InputError, match=message):
        fe.Assimilation(method, **options)


def test_the_smoother_pairs_members_by_their_labels():
    coords = {"member": ["a", "b", "c"], "x": [0.0]}
    members = xr.DataArray([[-1.0], [0.0], [1.0]], coords, name="t")
    cycle = fe.Assimilation(fe.ETKF(), inflation=None, lag=1)
    cycle.analyze(members, [])
    (found,) = cycle.analyze(members[[2, 0, 1]], fe.FieldObs([2.0], 1.0)).smoothed
    assert_allclose(found.sortby("member")[:, 0], [0.292893, 1, 1.707107], atol=1e-6)
