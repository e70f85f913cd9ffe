"""Radii per observation set, levels per point, and the radius that is chosen."""

import numpy as np
import pytest
import transform_formulas as plain
from local_problems import FILTERS, Problem
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe
from fastenkf.methods.transform.radius import RadiusLadder

pytestmark = pytest.mark.kernel

FIRST, SECOND, THIRD = slice(0, 30), slice(30, 60), slice(60, None)


def by_layer(problem, name, horizontal, levels, vertical_radii):
    """The plain analysis, for the state's `levels` `(layers, points)`."""
    expected = np.empty_like(problem.x)
    for layer, own in enumerate(levels):
        vertical = plain.taper("gaspari-cohn", abs(own[:, None] - problem.levels), vertical_radii)
        matrices = problem.matrices(name, horizontal * vertical)
        expected[:, layer] = problem.apply(matrices)[:, layer]
    return expected


@pytest.mark.parametrize("name", ["letkf", "enkf", "pi"])
@pytest.mark.parametrize(
    "grid", [fe.Grid((5, 7), periodic=True), fe.Grid.latlon([0, 1, 2], [3, 4])]
)
def test_each_set_reaches_as_far_as_its_own_radius(simd, rng, name, grid):
    problem, unit = Problem(rng, grid, layers=2, count=70), 1 if grid.size > 6 else 70
    sets = [
        problem.observations(FIRST, radius=1.5 * unit),
        problem.observations(SECOND),
        problem.observations(THIRD, radius=np.inf),
    ]
    radii = unit * np.repeat([1.5, 3, np.inf], [30, 30, 10])
    expected = problem.apply(problem.matrices(name, problem.tapers(radii)))
    found = problem.analyse(name, sets, radius=3 * unit)
    if name == "enkf":  # each set has draws of its own
        found, expected = found.mean(axis=0), expected.mean(axis=0)
    assert_allclose(found, expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-11), ("single", 2e-5)])
@pytest.mark.parametrize("follows_terrain", [False, True])
def test_images_and_profiles_have_their_own_vertical_radii(
    simd, rng, follows_terrain, precision, tolerance
):
    problem = Problem(rng, fe.Grid((3, 7)), members=7, layers=4, count=75)
    problem.levels[FIRST], problem.levels[SECOND] = 0.5, 2.5
    problem.x[:, 2:, :5] = np.nan
    levels = np.arange(4.0)[:, None] * (rng.uniform(0.7, 1.3, 21) if follows_terrain else [1] * 21)
    metres = {"level_units": "m"}
    sets = [
        problem.observations(FIRST, vertical_radius="100cm", **metres),
        problem.observations(SECOND, radius=2, **metres),
        problem.observations(THIRD, vertical_radius=np.inf, **metres),
    ]
    given = levels.reshape(4, 3, 7) if follows_terrain else levels[:, 0]
    found = problem.analyse(
        "letkf", sets, fe.Levels(given, "m", positive="down"),
        radius=5, vertical_radius="2m", precision=precision,
    )  # fmt: skip
    horizontal = problem.tapers(np.repeat([5, 2, 5], [30, 30, 15]))
    expected = by_layer(
        problem, "letkf", horizontal, levels, np.repeat([1, 2, np.inf], [30, 30, 15])
    )
    assert_allclose(found, expected, atol=tolerance, rtol=0)


def test_a_stride_follows_levels_that_differ_between_the_points(rng):
    da = pytest.importorskip("dask.array")
    problem = Problem(rng, fe.Grid((13, 14)), members=7, layers=5, count=60)
    problem.levels /= 4
    depths = np.arange(5.0)[:, None, None] * rng.uniform(0.7, 1.3, (13, 14))
    given = problem.observations(level_units="m"), fe.Levels(depths, "m", positive="down")
    exact, strided = (
        problem.analyse("letkf", *given, radius=15, vertical_radius="2.5m", stride=k) - problem.x
        for k in (1, 3)
    )
    assert 0 < np.linalg.norm(strided - exact) < 0.05 * np.linalg.norm(exact)
    near = problem.distances(problem.grid.coordinates()) < 15
    reached = (near & (abs(depths.reshape(5, -1, 1) - problem.levels) < 2.5)).any(axis=-1)
    assert not reached.all()
    assert_array_equal(strided.any(axis=0), reached)
    lazy = da.from_array(problem.x.reshape(7, 5, 13, 14), (7, 5, 12, 13))  # one tile is one point
    method = fe.LETKF(15, vertical_radius="2.5m", stride=3)
    tiled = fe.analyze(lazy, given[0], method, grid=problem.grid, levels=given[1]).ensemble
    assert_allclose(np.reshape(tiled, exact.shape), problem.x + strided, atol=1e-11, rtol=0)


@pytest.mark.parametrize("settings", [{"radius": -1}, {"radius": "auto"}, {"vertical_radius": 0}])
def test_a_bad_radius_of_a_set_is_refused_by_name(rng, settings):
    problem = Problem(rng, fe.Grid(9), layers=2)
    with pytest.raises(fe.InputError) as caught:
        problem.analyse("letkf", problem.observations(**settings), radius=3)
    assert [caught.value.argument] == list(settings)


def smooth_problem(rng, length, members=8, count=90):
    """The truth is one more member, and all are correlated over about `length` points."""
    problem = Problem(rng, fe.Grid(240, periodic=True), members, count=count)
    spectrum = np.exp(-((np.fft.rfftfreq(240) * np.pi * length) ** 2))
    fields = np.fft.irfft(np.fft.rfft(rng.normal(size=(members + 1, 240))) * spectrum)
    fields /= fields.std()
    at = rng.integers(0, 240, count)
    problem.x, problem.coords, problem.predicted = (
        fields[1:, None],
        at[:, None] * 1.0,
        fields[1:, at],
    )
    problem.std *= 0.3
    problem.y = fields[0, at] + problem.std * rng.normal(size=count)
    return problem


def misfit_without_itself(problem, radii):
    """Each observation against an analysis of all the others at its place."""
    tapers = plain.taper("gaspari-cohn", problem.distances(problem.coords), radii)
    np.fill_diagonal(tapers, 0)
    given = problem.predicted, problem.y, problem.std**2
    means = [
        plain.analysis("kalman", problem.predicted[:, [j]], *given, weight).mean()
        for j, weight in enumerate(tapers)
    ]
    return (problem.y - means) / problem.std


@pytest.fixture
def ladders(monkeypatch):
    found, best = [], RadiusLadder.best
    monkeypatch.setattr(RadiusLadder, "best", lambda self: found.append(self) or best(self))
    return found


@pytest.mark.parametrize("own", [None, 9.0])
def test_a_radius_is_scored_by_leaving_each_observation_out(simd, rng, ladders, own):
    problem, rest = smooth_problem(rng, 6, count=60), slice(0 if own is None else 30, None)
    sets = [problem.observations(FIRST, radius=own), problem.observations(SECOND)]
    problem.analyse("letkf", sets, radius="auto")
    (ladder,) = ladders
    expected = [
        np.mean(misfit_without_itself(problem, np.repeat([own or one, one], 30))[rest] ** 2)
        for one in ladder.radii
    ]
    between, at, _ = (one.mean(axis=-1) for one in ladder.trials(ladder.radii, 99, 0))
    assert_allclose(between, expected, rtol=1e-4)
    assert_allclose(ladder.radii[1:] / ladder.radii[:-1], 1.4)
    scores = (1 - ladder.coverage) * between + ladder.coverage * at
    assert problem.result.diagnostics.radius == ladder.radii[np.argmin(scores)]


def test_a_trial_estimates_the_error_at_the_observations_from_the_gain(rng, ladders):
    """Stein's estimate is the squared residual, plus twice an observation's weight on itself."""
    members, values = rng.normal(size=(6, 12)), rng.normal(size=12)
    fe.analyze(members, fe.FieldObs(values, 0.5), fe.LETKF("auto"))
    fitted, *nudged = (
        fe.analyze(members, fe.FieldObs(values + nudge, 0.5), fe.LETKF(5)).ensemble.mean(axis=0)
        for nudge in (0, *np.eye(12))
    )
    expected = (values - fitted) ** 2 / 0.25 + 2 * np.diag(nudged - fitted)
    assert_allclose(np.sort(ladders[0].trials([5], 99, 0)[1][0]), np.sort(expected), rtol=1e-4)
    assert ladders[0].coverage == 1


def test_a_sharp_image_of_noise_is_fitted_though_no_pixel_predicts_another(rng):
    truth, *members = rng.normal(size=(11, 30, 30))
    image = fe.FieldObs(rng.normal(truth, 0.03), 0.03)
    analysis = fe.analyze(np.array(members), image, fe.LETKF("auto")).ensemble
    assert np.std(analysis.mean(axis=0) - truth) < 0.04


@pytest.mark.parametrize("name", FILTERS)
def test_the_chosen_radius_is_used_and_changes_no_draw(rng, name):
    problem = smooth_problem(rng, 6)
    found, radius = problem.analyse(name, radius="auto"), problem.result.diagnostics.radius
    assert_array_equal(found, problem.analyse(name, radius=radius))
    assert problem.result.diagnostics.radius is None


def test_longer_correlations_get_a_longer_radius(rng):
    chosen = []
    for length in (2, 16):
        problem = smooth_problem(rng, length, count=3000)
        problem.analyse("letkf", radius="auto")
        chosen.append(problem.result.diagnostics.radius)
    assert chosen[1] > 3 * chosen[0]


def test_dask_chooses_the_same_radius(rng):
    da = pytest.importorskip("dask.array")
    problem, method = smooth_problem(rng, 6), fe.LETKF("auto", stride="auto")
    held, lazy = (
        fe.analyze(x, problem.observations(), method, grid=problem.grid)
        for x in (problem.x, da.from_array(problem.x, (-1, 1, 70)))
    )
    assert lazy.diagnostics.radius == held.diagnostics.radius
    assert_allclose(lazy.ensemble, held.ensemble, atol=1e-11)


@pytest.mark.parametrize("count", [1, 5])
def test_observations_at_one_place_cannot_choose_a_radius(rng, count):
    problem = Problem(rng, fe.Grid(9), count=count)
    problem.coords[:] = 4
    with pytest.raises(fe.InputError, match="give a radius"):
        problem.analyse("letkf", radius="auto")
