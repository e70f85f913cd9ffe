"""Stations on every kind of grid, and variables on different grids."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import fastenkf as fe
from fastenkf.grid import unit_vectors


def at_stations(field, grid, coords, level=None):
    """The interpolated values, and each station's status."""
    stations = fe.PointObs(coords, np.zeros(len(coords)), 1.0, level=level)
    fit = fe.analyze([field, field], stations, fe.ETKF(), grid=grid).diagnostics.observations[0]
    return fit.forecast, fit.status.tolist()


@pytest.mark.parametrize("shape", [(7,), (5, 6), (3, 4, 5)])
def test_uneven_and_falling_axes_match_scipy(shape, rng):
    axes = [(-1) ** k * np.sort(rng.uniform(0, 9, n)) for k, n in enumerate(shape)]
    field = rng.random(shape)
    coords = np.column_stack([rng.uniform(axis.min() - 1, axis.max(), 50) for axis in axes])
    expected = RegularGridInterpolator(axes, field, bounds_error=False)(coords)
    found, status = at_stations(field, fe.Grid.rectilinear(*axes), coords)
    assert_allclose(found, expected, rtol=1e-12)
    assert status == np.where(np.isnan(expected), "outside", "used").tolist()


def test_a_periodic_axis_wraps():
    found, _ = at_stations(np.arange(4.0), fe.Grid(4, 2.0, periodic=True), [7, -1, 8, 19])
    assert_allclose(found, [1.5, 1.5, 0, 1.5])


@pytest.mark.parametrize("lon", [[0, 90, 180, 270], [0, 90, -180, -90], [360, 450, 540, 630]])
def test_any_longitude_convention_finds_the_same_cell(lon):
    field, grid = np.array([[0.0, 1, 2, 3]] * 2), fe.Grid.latlon([10, -10], lon)
    coords = [[0, -45], [0, 315], [10, 135], [-10, -225], [11, 0], [95, 0], [np.nan, 0]]
    found, status = at_stations(field, grid, coords)
    assert_allclose(found[:4], 1.5)
    assert status[4:] == ["outside", "outside", "no position"]


def test_a_region_across_the_date_line_does_not_wrap():
    grid = fe.Grid.latlon([0, 1], [170, 180, -170])
    found, status = at_stations(np.array([[0.0, 1, 2]] * 2), grid, [[0, -175], [0, 0], [0, 169]])
    assert (found[0], status[1:]) == (1.5, ["outside", "outside"])


@pytest.mark.parametrize("reach", [20, 110])
def test_a_region_stored_in_two_pieces_has_no_cell_between_them(reach):
    signed = np.r_[0:reach:5, -reach:0:5].astype(float)
    grid = fe.Grid.latlon([0, 1], signed % 360)
    found, _ = at_stations(np.array([signed] * 2), grid, [[0, 358], [0, 7], [0, 180]])
    assert_allclose(found, [-2, 7, np.nan])


def test_a_station_beside_land_uses_the_sea():
    field = np.array([[1.0, np.nan], [3.0, np.nan]])
    found, status = at_stations(field, fe.Grid((2, 2)), [[0.25, 0.9], [0.5, 1.0]])
    assert (found[0], status) == (pytest.approx(1.5), ["used", "masked"])


def test_levels_are_interpolated():
    field = np.array([[0.0, 2], [10, 12], [30, 32]])
    found, status = at_stations(field, fe.Grid(2), [0.5] * 4, level=[0, 1.5, 2.5, np.nan])
    assert_allclose(found[:2], [1, 21])
    assert status[2:] == ["outside", "no position"]
    with pytest.raises(fe.InputError, match="3 layers"):
        at_stations(field, fe.Grid(2), [0.5])


def as_latlon(vectors):
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))


@pytest.mark.parametrize("centre", [(90, 0), (40, 180), (-5, 20)])
def test_a_sheared_grid_gives_back_its_own_indices(centre, rng):
    up = unit_vectors(np.array(centre, float))
    east = np.cross([0.3, 0.5, 0.8], up)

    def position(i, j):
        return as_latlon(
            up
            + 1e-3
            * (
                np.multiply.outer(i + 3 * j - 25, east)
                + np.multiply.outer(j / 4 - 1, np.cross(up, east))
            )
        )

    rows, columns = np.indices((20, 9)).astype(float)
    grid = fe.Grid.latlon(*np.moveaxis(position(rows, columns), -1, 0))
    i, j = rng.uniform(-1, 20, 200), rng.uniform(-1, 9, 200)
    inside = (i > 0) & (i < 19) & (j > 0) & (j < 8)
    for field, expected in ((rows, i), (columns, j)):
        found, _ = at_stations(field, grid, position(i, j))
        assert_allclose(found, np.where(inside, expected, np.nan), atol=1e-3)


def test_a_curvilinear_grid_around_the_globe_closes_its_seam():
    lon, lat = np.meshgrid(np.arange(0, 360, 2.0), np.arange(-10, 11, 2.0))
    grid = fe.Grid.latlon(lat + 0.1 * np.sin(np.radians(lon)), lon)
    found, _ = at_stations(np.sin(np.radians(lon)), grid, [[0.3, 359.0], [1.0, -0.4]])
    assert_allclose(found, np.sin(np.radians([359.0, -0.4])), atol=1e-5)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_an_unstructured_grid_is_exact_for_a_linear_field(ndim, rng):
    nodes, slope = rng.random((200, ndim)), rng.random(ndim)
    coords = np.vstack([rng.uniform(0.3, 0.7, (20, ndim)), nodes[:3], np.full((1, ndim), 2.0)])
    found, status = at_stations(nodes @ slope, fe.Grid.points(nodes), coords)
    assert_allclose(found[:-1], coords[:-1] @ slope, rtol=1e-10)
    assert status[-1] == "outside"


@pytest.mark.parametrize("whole_globe", [True, False])
def test_an_unstructured_grid_on_the_sphere_interpolates_smoothly(whole_globe, rng):
    nodes, coords = (as_latlon(rng.standard_normal((n, 3))) for n in (3000, 100))
    nodes = nodes if whole_globe else nodes[nodes[:, 0] > 20]
    found, _ = at_stations(unit_vectors(nodes)[:, 0], fe.Grid.points(nodes, latlon=True), coords)
    covered = whole_globe | (coords[:, 0] > 25)
    assert_allclose(found[covered], unit_vectors(coords)[covered, 0], atol=0.01)
    assert whole_globe or np.isnan(found[coords[:, 0] < 20]).all()


@pytest.fixture
def staggered(rng):
    """Temperature at the cell centres, and wind on the faces between them."""
    grids = {"u": fe.Grid.rectilinear(np.arange(6), np.arange(9) - 0.5), "t": fe.Grid((6, 8))}
    wind = rng.standard_normal((7, 2, 6, 9))
    return {"u": wind, "t": wind[:, 0, :, 1:] + rng.standard_normal((7, 6, 8))}, grids


def test_a_staggered_variable_gets_the_increment_of_the_centres(staggered, rng):
    ensemble, grids = staggered
    field, method = fe.FieldObs(rng.random((6, 8)), 0.5, variable="t"), fe.SpectralEnKF()
    found = fe.analyze(ensemble, field, method, grid=grids, rng=0).ensemble
    centred = {"u": (ensemble["u"][..., 1:] + ensemble["u"][..., :-1]) / 2, "t": ensemble["t"]}
    expected = fe.analyze(centred, field, method, rng=0).ensemble
    change = np.pad(expected["u"] - centred["u"], [(0, 0)] * 3 + [(1, 1)], "edge")
    assert_allclose(
        found["u"] - ensemble["u"], (change[..., 1:] + change[..., :-1]) / 2, atol=1e-12
    )
    assert_allclose(found["t"], expected["t"], atol=1e-12)


@pytest.mark.parametrize("method", [fe.SpectralEnKF(), fe.LETKF(3), fe.EnKF(3), fe.ETKF()])
def test_variables_on_two_grids_are_observed_together(method, staggered):
    ensemble, grids = staggered
    ensemble["u"][:, :, 0, :2] = np.nan
    sets = [
        fe.PointObs([[2, 3]], [4.0], 0.1, variable="t"),
        fe.PointObs([[4, 6.5]], [-4.0], 0.1, variable="u", level=1),
    ]
    expected = fe.analyze(ensemble, sets, method, grid=grids, rng=0)
    for fit in expected.diagnostics.observations:
        assert fit.rms_after < 0.2 * fit.rms_before
    fe.analyze(ensemble, sets, method, grid=grids, rng=0, out=ensemble)
    np.testing.assert_equal(ensemble, expected.ensemble)


def test_a_local_filter_solves_each_grid_at_its_own_points(staggered):
    ensemble, grids = staggered
    station = fe.PredictedObs(ensemble["t"][:, 2, 3], [1.0], 0.5, coords=[[2, 3]])
    found = fe.analyze(ensemble, station, fe.EnKF(3), grid=grids, rng=0).ensemble
    for name, members in ensemble.items():
        alone = fe.analyze(members, station, fe.EnKF(3), grid=grids[name], rng=0).ensemble
        assert_allclose(found[name], alone, atol=1e-13)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fe.Grid((2, 2, 2, 2)), "1 to 3 dimensions"),
        (lambda: fe.Grid((2, 0)), "at least 1"),
        (lambda: fe.Grid((2, 2), spacing=[1, 2, 3]), "3 entries"),
        (lambda: fe.Grid(4, spacing=0), "spacing"),
        (lambda: fe.Grid.latlon([0, 120], [0, 10]), "swapped"),
        (lambda: fe.Grid.latlon(np.zeros((2, 3)), np.zeros(3)), r"\(2, 3\).*\(3,\)"),
        (lambda: fe.Grid.points([[0, np.nan]]), "finite"),
    ],
)
def test_an_impossible_grid_is_refused(make, cause):
    with pytest.raises(fe.InputError, match=cause):
        make()
