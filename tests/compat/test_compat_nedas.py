import inspect
import subprocess
import sys

import numpy as np
import pytest
from nedas_host import analysis, configuration, ours, packed, run
from numpy.testing import assert_allclose, assert_array_equal

from fastenkf import InputError

grids = pytest.importorskip("NEDAS.grid")
yaml = pytest.importorskip("yaml")


def plane(cyclic=None):
    return grids.Grid.regular_grid(None, 0, 9, -3, 4, 1.0, cyclic_dim=cyclic)


def line(cyclic):
    grid = grids.Grid1D.regular_grid(0, 30, 1.0, cyclic=cyclic)
    grid.mask = np.zeros(30, bool)
    return grid


def assert_same(grid, fields, obs, *arguments, **settings):
    expected = analysis("ETKF", grid, fields, obs, *arguments, **settings)
    found = analysis("fastenkf", grid, fields, obs, *arguments, **settings)
    assert np.nanmax(np.abs(expected - fields["state_prior"])) > 0.1
    assert_allclose(found, expected, rtol=0, atol=1e-10)
    return found


@pytest.mark.parametrize("model", ["lorenz96", "vort2d"])
def test_an_experiment_with_one_of_its_models_follows_its_own_etkf(model, tmp_path):
    found, expected = (
        run(configuration(model, tmp_path / kind, kind)) for kind in ("fastenkf", "ETKF")
    )
    assert type(found.c.assimilator) is ours.ETKFAssimilator
    assert type(expected.c.assimilator) is not ours.ETKFAssimilator
    forecast, analysed = expected.c.state.fields_prior, expected.c.state.fields_post
    assert len(analysed) == 10
    for key, field in analysed.items():
        assert np.abs(field - forecast[key]).max() > 0.1
        assert_allclose(found.c.state.fields_post[key], field, rtol=0, atol=1e-8)


def test_the_file_that_nedas_starts_for_mpi_knows_the_assimilator(tmp_path):
    settings = configuration("lorenz96", tmp_path / "work", quiet=False, call_stack_max_level=9)
    script = inspect.getfile(type(run(settings)))
    (tmp_path / "config.yml").write_text(yaml.safe_dump(settings))
    printed = subprocess.check_output(
        [sys.executable, script, "-c", "config.yml"],
        cwd=tmp_path,
        start_new_session=True,
        text=True,
    )
    assert printed.count("Assimilation algorithm") >= 3


@pytest.mark.parametrize("taper", ["gaspari_cohn", "step", "exponential"])
@pytest.mark.parametrize("grid", [plane(), plane("x"), plane("xy"), line(False), line(True)])
def test_every_grid_and_horizontal_taper_gives_its_result(rng, grid, taper):
    records = {"hroi": [2.5, 1.5], "vroi": [np.inf] * 2, "troi": [np.inf, 4]}
    fields, obs = packed(grid, rng, 9, **records)
    assert_same(grid, fields, obs, (taper, "gaspari_cohn", "exponential"))


@pytest.mark.parametrize("taper", ["gaspari_cohn", "step", "exponential"])
@pytest.mark.parametrize("hroi", [3.0, np.inf])
def test_levels_times_and_impacts_give_its_result(rng, taper, hroi):
    grid, records = plane("y"), {"hroi": [hroi, 5], "vroi": [1.5, np.inf], "troi": [5, 2]}
    fields, obs = packed(
        grid, rng, 20, layers=5, impact_on_variable=[[1, 0.5], [0, 0.9]], **records
    )
    fields["z"][:4] = np.arange(4)[:, None]
    fields["z"][2:4] += rng.random((2, grid.x.size))
    fields["t"][1] = 2.0
    assert_same(grid, fields, obs, ("gaspari_cohn", taper, taper), random_rotation=False)


def test_what_is_constant_absent_or_out_of_reach_stays(rng):
    grid = line(False)
    fields, obs = packed(grid, rng, 2, layers=3)
    before = fields["state_prior"]
    before[:, 1], before[:, 2, ::2], obs["obs_prior"][:, 0] = 0.25, np.nan, 0.0
    found = assert_same(grid, fields, obs)
    far = np.abs(grid.x[:, None] - obs["x"]).min(axis=1) >= 4
    assert_array_equal(found[:, 1], before[:, 1])
    assert_array_equal(found[:, :, far], before[:, :, far])


@pytest.mark.parametrize(
    ("name", "value"), [("obs", np.nan), ("err_std", 0.0), ("hroi", 0.0), ("x", np.nan)]
)
def test_a_bad_observation_is_named(rng, name, value):
    fields, obs = packed(plane(), rng, 5)
    obs[name][0] = value
    with pytest.raises(InputError, match=name):
        analysis("fastenkf", plane(), fields, obs)
