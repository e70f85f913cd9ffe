"""The neighbour search against all pairwise distances, and the steps that run apart."""

import pickle

import numpy as np
import pytest
import transform_formulas as plain
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe
from fastenkf._kernels.local import Reach
from fastenkf.localization.neighbours import Sites, list_neighbours
from fastenkf.localization.network import Network
from fastenkf.localization.tapers import TAPERS, taper_weights
from fastenkf.methods.letkf import KALMAN
from fastenkf.methods.transform.local import update_sites
from fastenkf.methods.transform.observation_space import ObservationSpace

pytestmark = pytest.mark.kernel


def found_weights(grid, coords, radius, taper):
    """The search's result as a dense matrix (points, observations)."""
    reach = Network(np.asarray(coords, float), radius, taper).reach(Sites.of(grid))
    _, index, weights = list_neighbours(reach, np.arange(grid.size), len(coords))
    dense = np.zeros((grid.size, len(coords)))
    np.add.at(dense, (np.arange(grid.size)[:, None], index), weights)
    return dense


@pytest.mark.parametrize("taper", TAPERS)
def test_tapers_follow_their_formulas_in_python_and_in_c(simd, taper):
    distance = np.arange(1201) / 100
    expected = plain.taper(taper, distance, 10)
    assert_allclose(taper_weights(taper, distance, 10), expected, rtol=0, atol=1e-14)
    found = found_weights(fe.Grid(1), distance[:, None], 10, taper)
    assert_allclose(found[0], expected, rtol=0, atol=1e-14)


@given(
    shape=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    wraps=st.lists(st.booleans(), min_size=3, max_size=3),
    count=st.integers(1, 300),
    radius=st.floats(0.1, 20),
    seed=st.integers(0, 1000),
)
def test_regular_grids_wrap_along_their_periodic_axes(simd, shape, wraps, count, radius, seed):
    rng = np.random.default_rng(seed)
    spacing, wraps = rng.uniform(0.5, 2, len(shape)), wraps[: len(shape)]
    grid, coords = fe.Grid(shape, spacing, wraps), rng.uniform(-15, 25, (count, len(shape)))
    distance = plain.flat_distance(grid.coordinates(), coords, list(spacing * shape * wraps))
    expected = plain.taper("exponential", distance, radius)
    assert_allclose(found_weights(grid, coords, radius, "exponential"), expected, atol=1e-12)


@pytest.mark.parametrize("radius", [300, 3100, 3300, 12_000, 30_000])
def test_the_sphere_has_no_seam_at_the_poles_or_the_date_line(simd, rng, radius):
    grid = fe.Grid.latlon(np.linspace(90, -90, 19), np.arange(0, 360, 15))
    coords = np.c_[rng.uniform(-90, 90, 400), rng.uniform(-720, 720, 400)]
    coords[:3] = [[90, 7], [-89.9, 0], [0, -179.9]]
    expected = plain.taper("exponential", plain.great_circle(grid.coordinates(), coords), radius)
    assert_allclose(found_weights(grid, coords, radius, "exponential"), expected, atol=1e-12)


def test_a_degree_across_the_date_line_is_111_km():
    grid, station = fe.Grid.points([[0, 179.5]], latlon=True), [[0, -179.5]]
    assert found_weights(grid, station, 111.194, "box") == 0
    assert found_weights(grid, station, 111.196, "box") == 1


def test_the_box_includes_its_edge_despite_rounding(simd):
    weights = found_weights(fe.Grid(50, 0.1), np.arange(50)[:, None] * 0.1, 0.3, "box")
    assert_array_equal(weights, abs(np.arange(50)[:, None] - np.arange(50)) <= 3)


def test_many_observations_in_one_place_are_all_found(simd):
    assert found_weights(fe.Grid(3), np.zeros((5000, 1)), 1, "box").sum(1).tolist() == [5e3, 5e3, 0]


@pytest.mark.parametrize("kind", ["curvilinear", "unstructured sphere", "unstructured space"])
def test_irregular_grids_get_the_plain_formula(simd, rng, kind):
    i, j = np.mgrid[:9, :11]
    lat, lon = 60 + 2.0 * i + 0.7 * j, 170 + 3.0 * j - i
    grid = {
        "curvilinear": fe.Grid.latlon(lat, lon),
        "unstructured sphere": fe.Grid.points(
            rng.permutation(np.c_[lat.ravel(), lon.ravel()]), latlon=True
        ),
        "unstructured space": fe.Grid.points(rng.uniform(0, 1500, (99, 3))),
    }[kind]
    points = grid.coordinates()
    x, y, coords = rng.normal(size=(8, 99)), rng.normal(size=33), points[::3] + 0.4
    x[:, 1::6] = np.nan
    observations = fe.PredictedObs(x[:, ::3], y, 1.0, coords=coords)
    result = fe.analyze(x.reshape(8, *grid.shape), observations, fe.LETKF(600), grid=grid).ensemble
    distance = plain.flat_distance if kind == "unstructured space" else plain.great_circle
    weights = plain.taper("gaspari-cohn", distance(points, coords), 600)
    expected = plain.local_analysis("kalman", x, x[:, ::3], y, np.ones(33), weights)
    assert_allclose(result.reshape(8, 99), expected, rtol=0, atol=1e-11)


def test_variables_on_staggered_grids_each_get_their_own_distances(rng):
    grids = {"h": fe.Grid(10), "u": fe.Grid.rectilinear(np.arange(11) - 0.5)}
    state, y = {"h": rng.normal(size=(6, 10)), "u": rng.normal(size=(6, 11))}, rng.normal(size=10)
    result = fe.analyze(state, fe.FieldObs(y, 1.0, variable="h"), fe.LETKF(3), grid=grids).ensemble
    for name, grid in grids.items():
        weights = plain.taper("gaspari-cohn", abs(grid.coordinates() - np.arange(10)), 3)
        expected = plain.local_analysis("kalman", state[name], state["h"], y, np.ones(10), weights)
        assert_allclose(result[name], expected, rtol=0, atol=1e-11)


def test_only_observations_within_the_radius_of_a_tile_reach_it(rng):
    grid, coords = fe.Grid((20, 20), periodic=True), rng.uniform(0, 20, (5000, 2))
    distance = plain.flat_distance(grid.coordinates(np.arange(40)), coords, [20, 20])
    own = rng.choice([np.nan, 0.5, 6], len(coords))
    near = Network(coords, 3.0, "box", own).near(Sites.of(grid, np.arange(40)))
    assert_array_equal(near, np.flatnonzero(distance.min(axis=0) <= np.nan_to_num(own, nan=3)))


@pytest.mark.parametrize("std", [1.0, 1e-7])
def test_batches_of_points_share_a_ready_list(simd, rng, std):
    sizes, lengths = rng.integers(0, 5, 45), rng.integers(0, 12, 45)
    points, point_starts = rng.permutation(sizes.sum()), np.cumsum([0, *sizes])
    starts, indices = np.cumsum([0, *lengths]), rng.integers(0, 15, lengths.sum())
    weights, x = rng.uniform(0.1, 1, lengths.sum()), rng.normal(size=(7, sizes.sum()))
    predicted, y = rng.normal(size=(7, 15)), rng.normal(size=15)
    by_site = np.zeros((45, 15))
    np.add.at(by_site, (np.repeat(np.arange(45), lengths), indices), weights)
    by_point = np.repeat(by_site, sizes, axis=0)[np.argsort(points)]
    expected = plain.local_analysis("kalman", x, predicted, y, np.full(15, std**2), by_point)
    space, reach = (
        ObservationSpace.of(predicted, y, std**2),
        Reach.lists(starts, indices, weights, 15),
    )
    update_sites(KALMAN, space, reach, [x], points, point_starts)
    assert_allclose(x, expected, rtol=0, atol=1e-11 if std == 1 else 1e-6)


def test_a_method_that_has_run_can_be_pickled_and_compared(rng):
    x, observations = rng.normal(size=(5, 9)), fe.FieldObs(np.ones(9), 1.0)
    method = fe.PiEnKF("perturbed", radius=3)
    first = fe.analyze(x, observations, method, rng=0).ensemble
    copy = pickle.loads(pickle.dumps(method))
    assert copy == method
    assert hash(copy) == hash(method)
    assert_array_equal(fe.analyze(x, observations, copy, rng=0).ensemble, first)
