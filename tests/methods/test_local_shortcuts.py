"""Strides, single precision, stored weights and deep states against plain formulas."""

import pickle

import numpy as np
import pytest
from local_problems import FILTERS, InBlocks, Problem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import fastenkf as fe
from fastenkf.methods.transform.schemes import _jacobi

pytestmark = pytest.mark.kernel


def tilted(rows, columns):
    i, j = np.mgrid[:rows, :columns]
    return fe.Grid.latlon(40 + i + 0.2 * j, 175 + 1.3 * j - 0.3 * i)


def tents(along, stride, period=None):
    """Per point of an axis, the share of each other point that is a node."""
    nodes = sorted({*range(0, len(along), stride), *([] if period else [len(along) - 1])})
    shares = np.zeros((len(along), len(along)))
    for node, unit in zip(nodes, np.eye(len(nodes)), strict=True):
        order = np.argsort(along[nodes])
        shares[:, node] = np.interp(along, along[nodes][order], unit[order], period=period)
    return shares


UNEVEN = np.array([30, 26, 25, 21, 20, 19.5, 15, 11, 10])
# A grid, a radius, and per axis the coordinates and the period that the interpolation follows.
GRIDS = {
    "line": (fe.Grid(23), 7, [(np.arange(23), None)]),
    "ring": (fe.Grid(23, periodic=True), 7, [(np.arange(23), 23)]),
    "channel": (
        fe.Grid((7, 11), periodic=(False, True)), 5, [(np.arange(7), None), (np.arange(11), 11)],
    ),
    "uneven": (fe.Grid.rectilinear(UNEVEN, [2.0]), 9, [(UNEVEN, None), (np.ones(1), None)]),
    "box": (fe.Grid((4, 5, 3)), 3, [(np.arange(n), None) for n in (4, 5, 3)]),
    "globe": (
        fe.Grid.latlon(np.linspace(80, -80, 6), np.arange(10) * 36.0),
        7000,
        [(np.linspace(80, -80, 6), None), (np.arange(10) * 36.0, 360)],
    ),
    "curvilinear": (tilted(8, 9), 500, [(np.arange(8), None), (np.arange(9), None)]),
}  # fmt: skip


@pytest.mark.parametrize("name", ["letkf", "enkf", "pi-printed"])
@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("stride", [3, 50])
def test_a_stride_interpolates_the_nodes_weights(simd, rng, name, kind, stride):
    grid, radius, axes = GRIDS[kind]
    problem, shares = Problem(rng, grid, members=7, layers=3, count=12), np.ones((1, 1))
    problem.x[:, 1:, ::3] = problem.x[:, :, 3] = np.nan
    for along, period in axes:
        shares = np.kron(shares, tents(along, stride, period))
    tapers = problem.tapers(radius)
    weights = np.einsum("pn,nij->pij", shares, problem.matrices(name, tapers))
    expected = problem.apply(weights * tapers.any(axis=1)[:, None, None])
    assert_allclose(problem.analyse(name, radius=radius, stride=stride), expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("settings", [{"stride": 4}, {"precision": "single"}, {"rotate": True}])
@pytest.mark.parametrize("layers", [1, 40])
def test_shortcuts_keep_the_bits_of_points_out_of_reach(simd, rng, dtype, settings, layers):
    x = rng.normal(1e3, 1, (7, layers, 41)).astype(dtype)
    x[0, :, 8] = -0.0
    seen = fe.PointObs([[5.0], [30.5]], [1e3, 1e3], 1.0, level=0)
    result = fe.analyze(x, seen, fe.LETKF(3, **settings), grid=fe.Grid(41), rng=0).ensemble
    changed = np.flatnonzero(
        (result.view(f"i{x.itemsize}") != x.view(f"i{x.itemsize}")).any((0, 1))
    )
    assert_array_equal(changed, [3, 4, 5, 6, 7, 28, 29, 30, 31, 32, 33])


def test_a_rotation_keeps_the_spread_between_a_reached_node_and_another(rng):
    problem = Problem(rng, fe.Grid(30), members=9, count=2)
    fixed, turned = (problem.analyse("letkf", radius=3, stride=5, rotate=r) for r in (False, True))
    assert abs(turned - fixed).max() > 0.1
    assert_allclose(turned.var(axis=0), fixed.var(axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("grid", "radius", "stride"),
    [
        (fe.Grid((30, 9), spacing=(0.1, 0.05)), 2, 4),
        (fe.Grid(30), 9.9, 1),
        (fe.Grid.latlon(np.arange(20.0), np.arange(20.0)), 1700, 3),
        (tilted(12, 12), 1200, 2),
        (fe.Grid.points(np.arange(30.0)), 20, 1),
    ],
)
def test_the_automatic_stride_leaves_five_in_the_radius(rng, grid, radius, stride):
    problem = Problem(rng, grid)
    found, expected = (problem.analyse("letkf", radius=radius, stride=k) for k in ("auto", stride))
    assert_array_equal(found, expected)


def test_a_node_with_a_dummy_position_is_not_used(rng):
    lat, lon = tilted(9, 9).coordinates().T.reshape(2, 9, 9)
    lat[3, 3] = lon[3, 3] = -1
    problem, around = Problem(rng, fe.Grid.latlon(lat, lon)), np.s_[..., [20, 29, 31, 40]]
    exact, strided = (problem.analyse("letkf", radius=700, stride=k) for k in (1, 3))
    assert_allclose(strided[around], exact[around], atol=1e-11)


def test_a_stride_on_a_mesh_is_refused(rng):
    with pytest.raises(fe.InputError, match="mesh") as caught:
        Problem(rng, fe.Grid.points(rng.random((9, 2)))).analyse("denkf", radius=1, stride=2)
    assert caught.value.argument == "stride"


@pytest.mark.parametrize(
    "settings",
    [{"stride": 0}, {"stride": 2.5}, {"stride": "3"}, {"precision": "half"}, {"radius": "far"}],
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(fe.InputError) as caught:
        fe.LETKF(**{"radius": 3} | settings)
    assert [caught.value.argument] == list(settings)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(("members", "count", "layers"), [(5, 9, 1), (21, 90, 2), (18, 60, 70)])
def test_single_precision_is_close_and_is_not_double(simd, rng, name, members, count, layers):
    problem = Problem(rng, fe.Grid(37), members, layers, count)
    problem.x += 1e5
    found = problem.analyse(name, radius=8, precision="single")
    error = abs(found - problem.apply(problem.matrices(name, problem.tapers(8)))).max()
    if name == "pi-printed":  # its C is not symmetric, and is always solved in double
        assert error < 1e-9
    else:
        assert 1e-8 < error < 3e-5


@pytest.mark.parametrize("layers", [1, 60])
@pytest.mark.parametrize("std", [1e-4, 1e-9, 1e-20])
def test_single_precision_leaves_sharp_observations_to_double(simd, rng, layers, std):
    problem = Problem(rng, fe.Grid(60), members=8, layers=layers, count=70)
    problem.std = np.where(problem.coords[:, 0] < 20, std, 1.0)
    tapers = problem.tapers(3, "box")
    exact, sharp = problem.analyse("letkf", radius=3, taper="box"), tapers @ (problem.std < 1) > 0
    found = problem.analyse("letkf", radius=3, taper="box", precision="single")
    assert_allclose(found[..., sharp], exact[..., sharp], atol=1e-6)
    assert_allclose(found, exact, atol=2e-5)
    assert sharp.sum() <= problem.result.diagnostics.solver["needed_double"]
    if std == 1e-4:
        assert sharp.sum() == problem.result.diagnostics.solver["needed_double"]
        assert_allclose(found, problem.apply(problem.matrices("letkf", tapers)), atol=2e-5)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_single_precision_takes_a_state_beyond_its_range(rng, scale):
    problem = Problem(rng, fe.Grid(20))
    expected = problem.analyse("letkf", radius=5)
    problem.x *= scale
    assert_allclose(
        problem.analyse("letkf", radius=5, precision="single") / scale, expected, atol=1e-5
    )


@pytest.mark.parametrize("mesh", [False, True])
@pytest.mark.parametrize(("members", "layers"), [(3, 30), (9, 101), (24, 61), (41, 47)])
def test_deep_masked_states_of_mixed_types_get_the_plain_formula(simd, rng, mesh, members, layers):
    grid = fe.Grid.points(rng.permutation(75) * 1.0) if mesh else fe.Grid(75)
    problem = Problem(rng, grid, members, layers, count=200)
    problem.x[:, np.arange(layers)[:, None] > rng.integers(-9, layers + 9, 75)] = np.nan
    problem.x = problem.x.astype(np.float32).astype(float)
    expected = problem.apply(problem.matrices("letkf", problem.tapers(9)))
    for types in (["f4"], ["f8"], ["f4", "f8"]):
        state = {name: problem.x.astype(name) for name in types}
        found = fe.analyze(state, problem.observations(), fe.LETKF(9), grid=grid).ensemble
        for name in types:
            assert_allclose(found[name], expected, atol={"f4": 5e-6, "f8": 1e-11}[name], rtol=0)


@pytest.mark.parametrize("settings", [{}, {"stride": 3}, {"stride": 3, "vertical_radius": 2}])
@pytest.mark.parametrize("kind", ["channel", "curvilinear"])
def test_the_result_does_not_depend_on_the_blocks(rng, kind, settings):
    da = pytest.importorskip("dask.array")
    grid, radius, _ = GRIDS[kind]
    problem = Problem(rng, grid, layers=4, count=5)
    problem.x[:, 0, :9] = problem.x[:, 2, 5:30] = np.nan
    x, method = problem.x.reshape(-1, 4, *grid.shape), fe.LETKF(radius / 2, rotate=True, **settings)
    whole = fe.analyze(x, problem.observations(), method, grid=grid, rng=1).ensemble
    lazy = da.from_array(x, (-1, 3, 2, 4))
    assert_allclose(
        fe.analyze(lazy, problem.observations(), method, grid=grid, rng=1).ensemble,
        whole,
        atol=1e-11,
    )
    for reuse, tiles in [(True, 1), (True, 3), (False, 5)]:
        cut = InBlocks(
            method, tiles, lambda u, r=reuse: pickle.loads(pickle.dumps(u.for_reuse() if r else u))
        )
        found = fe.analyze(x, problem.observations(), cut, grid=grid, rng=1).ensemble
        assert_allclose(found, whole, atol=1e-11)


def test_stored_weights_are_solved_once_or_not_kept(rng, monkeypatch):
    problem = Problem(rng, fe.Grid(20), layers=5, count=40)
    method = InBlocks(fe.PiEnKF("perturbed", radius=6), 1, lambda update: update.for_reuse())
    arguments = problem.x, problem.observations(), method
    kept = fe.analyze(*arguments, grid=problem.grid, rng=0)
    monkeypatch.setattr("fastenkf.methods.transform.stored.available_memory", lambda: 5000)
    again = fe.analyze(*arguments, grid=problem.grid, rng=0)
    assert (kept.diagnostics.solver["solves"], again.diagnostics.solver["solves"]) == (20, 100)
    assert_allclose(kept.ensemble, again.ensemble, atol=1e-11)


@pytest.mark.parametrize("layers", [1, 24])
@pytest.mark.parametrize("settings", [{}, {"stride": 2}, {"precision": "single"}])
def test_the_thread_count_changes_no_bit_of_a_shortcut(rng, layers, settings):
    x = rng.standard_normal((8, layers, 70, 90), np.float32)
    seen = fe.FieldObs(np.where(rng.random((70, 90)) < 0.3, 0.5, np.nan), 1.0, level=0)
    one, three = (
        fe.analyze(x, seen, fe.LETKF(4, **settings), grid=fe.Grid((70, 90)), threads=threads)
        for threads in (1, 3)
    )
    assert_array_equal(one.ensemble, three.ensemble)


@pytest.mark.parametrize("complement", [0.9, 0.1, 1e-3])
def test_the_elliptic_functions_are_scipys(complement):
    quarters = np.linspace(0.01, 0.5, 9)
    period, *found = _jacobi(quarters, complement)
    assert period == pytest.approx(special.ellipkm1(complement**2), rel=1e-14)
    assert_allclose(found, special.ellipj(quarters * period, 1 - complement**2)[:2], rtol=1e-12)
