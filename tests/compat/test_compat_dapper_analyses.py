import numpy as np
import pytest
from dapper_host import dapper, nd_Id_localization, ours, theirs
from numpy.testing import assert_allclose, assert_array_equal

from fastenkf import InputError

GaussRV = dapper.mods.GaussRV
CovMat = dapper.tools.matrices.CovMat
OBSERVED = np.array([0, 1, 4, 5, 9, 10, 11, 17])


def noise(kind, rng, count=8):
    root, variance = rng.normal(size=(count, count)), rng.uniform(0.3, 2, count)
    return {
        "scalar": lambda: GaussRV(C=0.7, M=count),
        "diag": lambda: GaussRV(C=variance),
        "diagonal but full": lambda: GaussRV(C=np.diag(variance)),
        "full": lambda: GaussRV(C=root @ root.T + np.eye(count)),
        "factor": lambda: GaussRV(C=CovMat(root + 4 * np.eye(count), "Left")),
    }[kind]()


NOISES = ["scalar", "diag", "diagonal but full", "full", "factor"]


def forecast(rng, members=7):
    E = rng.normal(2, 1.5, (members, 30))
    return E, np.sin(E[:, OBSERVED]) + E[:, OBSERVED], rng.normal(2, 1, 8)


def assert_same_local(E, *arguments):
    expected, expected_stats = theirs.local_analyses(E.copy(order="K"), *arguments)
    own = E.copy(order="K")
    found, stats = ours.local_analyses(own, *arguments)
    assert found is own
    assert stats == pytest.approx(expected_stats, abs=1e-10)
    assert_allclose(found, expected, rtol=0, atol=1e-10)
    return found


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("members", [2, 7, 40])
@pytest.mark.parametrize("upd_a", ["Sqrt", "Sqrt svd", "Sqrt explicit", "DEnKF", "PertObs"])
def test_the_global_analysis_equals_dappers(rng, upd_a, members, kind):
    E, Eo, y = forecast(rng, members)
    E.flags.writeable = False
    hnoise, results = noise(kind, rng), []
    for host in (ours, theirs):
        dapper.set_seed(4)
        results.append(host.EnKF_analysis(E, Eo, hnoise, y, upd_a))
    assert_allclose(*results, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("taper", ["GC", "Step", "Gauss"])
@pytest.mark.parametrize("batch", [1, 4])
def test_the_local_analysis_equals_dappers(rng, kind, taper, batch):
    E, Eo, y = forecast(rng)
    domains = nd_Id_localization((30,), (batch,), OBSERVED)(1.2, "x2y", taper)
    found = assert_same_local(E, Eo, noise(kind, rng).C, y, *domains)
    assert_array_equal(found[:, 23], E[:, 23])


@pytest.mark.kernel
@pytest.mark.parametrize("kind", ["diag", "full"])
@pytest.mark.parametrize(("xN", "g"), [(1.0, 0), (2.5, 1)])
@pytest.mark.parametrize(("members", "radius"), [(2, 1.2), (4, 1.2), (7, 9), (30, 2)])
def test_the_adaptive_inflation_equals_dappers(rng, members, radius, xN, g, kind):
    E, Eo, y = forecast(rng, members)
    domains = nd_Id_localization((30,), (2,), OBSERVED)(radius, "x2y")
    R = noise(kind, rng).C
    found = assert_same_local(E, Eo, R, y, *domains, map, xN, g)
    assert not np.allclose(found, ours.local_analyses(E, Eo, R, y, *domains)[0], atol=1e-3)


@pytest.mark.parametrize(
    ("R", "setting"),
    [
        (CovMat(np.ones((8, 8)) + np.diag(np.arange(8) > 3)), "singular"),
        (CovMat(np.arange(8.0)), "singular"),
        (CovMat(np.arange(1.0, 9), trunc=0.9), "truncated"),
    ],
)
def test_an_odd_R_is_left_to_dapper_with_one_warning(rng, monkeypatch, R, setting):
    monkeypatch.setattr(ours.analyses, "_announced", set())
    E, Eo, y = forecast(rng)
    arguments = E, Eo, GaussRV(C=R), y, "Sqrt svd" if setting == "truncated" else "DEnKF"
    with pytest.warns(UserWarning, match=setting) as caught:  # noqa: PT031
        assert_same_local(E, Eo, R, y, *nd_Id_localization((30,), (2,), OBSERVED)(2, "x2y"))
        assert_array_equal(ours.EnKF_analysis(*arguments), theirs.EnKF_analysis(*arguments))
    assert len(caught) == 1


def test_a_plane_in_fortran_order_on_threads_equals_dappers(rng):
    E, Eo, y = forecast(rng, 12)
    domains = nd_Id_localization((5, 6), (2, 2), OBSERVED, periodic=False)(1.0, "x2y")
    R = noise("diag", rng).C
    assert_same_local(np.asfortranarray(E), Eo, R, y, *domains, lambda f, items: map(f, items))


def test_odd_batches_and_lists_mean_what_they_do_in_dapper(rng):
    E, Eo, y = forecast(rng)
    batches = [[0, 1, 2], np.array([2, 3, -1]), [5], [5, 6], slice(10, 14), [3]]

    def taperer(batch):
        first = np.arange(30)[batch][0]
        return ([], []) if first == 3 else ([first % 7, -1, 2, 2], np.array([1, 0.5, 0.1, 0]))

    assert_same_local(E, Eo, noise("diag", rng).C, y, batches, taperer)


def test_no_stale_domains_are_used(rng):
    E, Eo, y = forecast(rng)
    R, distances = noise("diag", rng).C, rng.uniform(0, 6, (8, 30))
    batches = [np.array([k, k + 1]) for k in range(0, 30, 2)]
    localizer = dapper.tools.localization.localization_setup(lambda: distances, batches)
    for radius, taper in [(1, "GC"), (1, "GC"), (2, "GC"), (2, "Step")]:
        assert_same_local(E, Eo, R, y, *localizer(radius, "x2y", taper))
    distances *= 0.5
    _, taperer = localizer(2, "x2y", "Step")
    assert_same_local(E, Eo, R, y, batches, taperer)
    assert_same_local(E, Eo, R, y, batches[:5], taperer)

    def moving(batch):
        return [nearest], np.ones(1)

    for nearest in (0, 1):  # noqa: B007
        assert_same_local(E, Eo, R, y, batches, moving)


def test_variances_of_any_range_are_all_used():
    E = np.array([[-1.0], [0.0], [1.0]])
    hnoise = GaussRV(C=np.array([1.0, 1e12]))
    found = ours.EnKF_analysis(E, np.hstack([E, E]), hnoise, np.array([2.0, 2.0]), "Sqrt")
    assert_allclose(found[:, 0], [0.292893, 1, 1.707107], atol=1e-6)


def test_float32_stays_float32(rng):
    E, Eo, y = forecast(rng)
    hnoise, domains = noise("diag", rng), nd_Id_localization((30,), (2,), OBSERVED)(2, "x2y")
    for analysis in (
        lambda E: ours.EnKF_analysis(E, Eo, hnoise, y, "Sqrt"),
        lambda E: ours.local_analyses(E, Eo, hnoise.C, y, *domains)[0],
    ):
        found = analysis(E.astype(np.float32))
        assert found.dtype == np.float32
        assert_allclose(found, analysis(E.copy()), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"xN": -2.0}, "xN"),
        ({"xN": 2.0, "g": -7}, "g must"),
        ({"E": np.ones((7, 30), int)}, "E must be a writable array of floats"),
        ({"E": np.full((7, 30), np.nan)}, "E is not finite"),
        ({"E": np.ones((1, 30))}, "at least 2 members"),
        ({"Eo": np.ones((8, 7))}, r"Eo has shape \(8, 7\)"),
        ({"y": np.full(8, np.nan)}, "y is not finite"),
        ({"R": 0}, "covariance"),
        ({"state_batches": [[30]]}, "state_batches"),
        ({"obs_taperer": lambda batch: ([8], [1.0])}, "obs_taperer"),
        ({"obs_taperer": lambda batch: ([0, 1], [1.0])}, "one weight for each"),
        ({"obs_taperer": lambda batch: ([0], [-1.0])}, "not negative"),
    ],
)
def test_bad_input_is_named(rng, change, cause):
    E, Eo, y = forecast(rng)
    arguments = {"E": E, "Eo": Eo, "R": CovMat(np.ones(8)), "y": y, "state_batches": [[0]]}
    with pytest.raises(InputError, match=cause):
        ours.local_analyses(**{**arguments, "obs_taperer": lambda batch: ([0], [1.0]), **change})
