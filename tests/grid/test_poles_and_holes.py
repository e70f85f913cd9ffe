"""Stations at the poles, on the edges of meshes and in their holes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastenkf as fe
from fastenkf.grid import repeated_columns, to_latlon, unit_vectors, without_repeats
from fastenkf.grid.interpolation import interpolate_grid


def interpolated(field, grid, coords):
    stencil = interpolate_grid(grid, np.array(coords, float))
    return np.where(stencil.inside, stencil.matrix(grid.size) @ np.ravel(field), np.nan)


def global_grids():
    lat, lon = np.arange(-87.5, 90, 5), np.arange(2.5, 360, 5)
    east, north = np.meshgrid(lon, lat)
    twisted = east + 0.1 * north
    return {
        "rising": fe.Grid.latlon(lat, lon),
        "falling": fe.Grid.latlon(lat[::-1], lon[::-1] - 180),
        "repeated": fe.Grid.latlon(lat, np.arange(0, 361, 5)),
        "curvilinear": fe.Grid.latlon(north, twisted),
        "transposed": fe.Grid.latlon(north.T, twisted.T),
        "mesh": fe.Grid.points(np.column_stack([north.ravel(), east.ravel()]), latlon=True),
    }


@pytest.mark.parametrize("kind", global_grids())
def test_a_global_grid_covers_the_globe(kind, rng):
    grid, slope = global_grids()[kind], np.array([0.5, -0.7, 0.2])
    polar = np.column_stack(
        [rng.uniform(86, 90, 40) * np.tile([1, -1], 20), rng.uniform(-180, 360, 40)]
    )
    coords = np.vstack([[[90, 0], [-90, 77]], polar, to_latlon(rng.normal(size=(300, 3)))])
    found = interpolated(unit_vectors(grid.coordinates()) @ slope, grid, coords)
    assert_allclose(found, unit_vectors(coords) @ slope, atol=3e-3)


def test_the_pole_has_no_longitude(rng):
    grid = global_grids()["rising"]
    assert np.ptp(interpolated(rng.random(grid.size), grid, [[90, 0], [90, 33], [90, -120]])) == 0


@pytest.mark.parametrize(("lat", "lon"), [((-70, 71), (0, 360)), ((-85, 90), (0, 180))])
def test_a_band_or_a_sector_does_not_reach_the_pole(lat, lon):
    grid = fe.Grid.latlon(np.arange(*lat, 10), np.arange(*lon, 10))
    assert np.isnan(interpolated(np.ones(grid.size), grid, [[89, 40], [-90, 40]])).all()


@pytest.mark.parametrize("step", [0.001, 0.1, 3.0])
@pytest.mark.parametrize("kind", ["sphere", "plane", "curvilinear"])
def test_the_edge_of_a_float32_grid_is_inside_it(kind, step):
    def place(index):
        return index @ [[1, 0.2 * (kind == "curvilinear")], [0, 1]] * step + [-35.1, 145.1]

    nodes = place(np.argwhere(np.ones((5, 6)))).astype("f4")
    grid = fe.Grid.points(nodes, latlon=kind == "sphere")
    if kind == "curvilinear":
        grid = fe.Grid.latlon(*nodes.T.reshape(2, 5, 6))
    index = np.argwhere(np.ones((9, 11))) / (2 if step < 3 or kind != "curvilinear" else 1)
    index = index[(index <= [4, 5]).all(axis=1)]
    field = np.argwhere(np.ones((5, 6))).sum(axis=1)
    assert_allclose(interpolated(field, grid, place(index)), index.sum(axis=1), atol=0.03)
    assert np.isnan(interpolated(field, grid, place(np.array([[-0.3, 2], [2, 5.3]])))).all()


@pytest.mark.parametrize("latlon", [False, True])
@pytest.mark.parametrize(("jitter", "radius"), [(0.0, 2.5), (0.2, 4), (0.3, 9)])
def test_islands_and_bays_are_outside_a_mesh(latlon, jitter, radius, rng):
    def inland(at):
        return radius - np.minimum(np.hypot(*(at - 14).T), np.hypot(*(at - [39, 28]).T))

    nodes = np.argwhere(np.ones((40, 40))) + rng.uniform(-jitter, jitter, (1600, 2))
    nodes, coords = nodes[inland(nodes) < 0], rng.uniform(1, 38, (3000, 2))
    grid = fe.Grid.points(nodes / 4, latlon=latlon)
    found = interpolated(nodes[:, 0], grid, coords / 4)
    assert np.isnan(found[inland(coords) > 1]).all()
    sea = inland(coords) < -1
    assert_allclose(found[sea], coords[sea, 0], atol=0.01)


@pytest.mark.parametrize("kind", ["scattered", "graded", "nested", "stretched"])
def test_an_uneven_mesh_has_no_holes(kind, rng):
    square = np.argwhere(np.ones((41, 41))) / 40
    nodes = {
        "scattered": rng.random((3000, 2)),
        "graded": square**3,
        "nested": np.unique(
            np.vstack([np.argwhere(np.ones((9, 9))) / 8, square / 4 + 0.375]), axis=0
        ),
        "stretched": np.argwhere(np.ones((5, 201))) / [4, 200],
    }[kind]
    coords = rng.uniform(0.05, 0.95, (3000, 2))
    assert_allclose(interpolated(nodes @ [1, 2], fe.Grid.points(nodes), coords), coords @ [1, 2])


@pytest.mark.parametrize(
    ("lon", "count"),
    [
        (np.arange(0, 361, 10), 1),
        (np.arange(-10, 361, 10), 2),
        (np.r_[0:360:10, 0], 1),
        (np.linspace(179.9, -180.1, 101, dtype="f4"), 1),
        (np.arange(0, 360, 10), 0),
        (np.arange(30) * 1e-6, 0),
    ],
)
def test_repeated_meridians_are_counted(lon, count):
    grid = fe.Grid.latlon([-90, 0, 90], lon)
    assert repeated_columns(grid) == count
    assert without_repeats(grid) == fe.Grid.latlon([-90, 0, 90], lon[: len(lon) - count])
