"""Small inputs that have broken similar software, for every method that they apply to."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe

pytestmark = pytest.mark.filterwarnings("error")

# One value, members (−1, 0, 1), observed directly as 2 with std 1.
MEMBERS = np.array([[-1.0], [0.0], [1.0]])
TWO = fe.FieldObs([2.0], 1.0)
ROOT = 1 + MEMBERS / np.sqrt(2)

SQUARE_ROOT = [fe.ETKF(), fe.LETKF(3), fe.SpectralEnKF(update="sqrt")]
LOCAL = [fe.LETKF(3), fe.LETKF(3, rotate=True), fe.EnKF(3), fe.DEnKF(3), fe.PiEnKF(radius=3),
         fe.PiEnKF("perturbed", radius=3)]  # fmt: skip
GLOBAL = [fe.ETKF(), fe.EnKF(), fe.DEnKF(), fe.PiEnKF(), fe.PiEnKF("perturbed"),
          fe.PiEnKF("perturbed-symmetric")]  # fmt: skip
SPECTRAL = [fe.SpectralEnKF(basis) for basis in ("dct", "dst", "fft", "coif2")]
ANY_GRID = [*LOCAL, *GLOBAL, *SPECTRAL]
ALL = [*ANY_GRID, fe.MorphingEnKF(), fe.LETKF(3, resampling=fe.Resampling("orthogonal"))]


def over(methods):
    ids = [f"{type(method).__name__}{number}" for number, method in enumerate(methods)]
    return pytest.mark.parametrize("method", methods, ids=ids)


@pytest.fixture
def x():
    return 3 + fe.random_field((12, 14), 5, alpha=1.5, rng=1)


@pytest.fixture
def y():
    return 3 + fe.random_field((12, 14), alpha=1.5, rng=2)


def analysis(ensemble, observations, method, **options):
    return fe.analyze(ensemble, observations, method, rng=0, **options).ensemble


def assert_same_bits(found, expected):
    assert found.dtype == expected.dtype
    assert found.tobytes() == expected.tobytes()


@over(SQUARE_ROOT)
def test_one_value_gives_the_known_members(method):
    assert_allclose(analysis(MEMBERS, TWO, method), ROOT, rtol=0, atol=1e-14)
    assert_allclose(analysis(MEMBERS[:, 0], fe.FieldObs(2, 1), method), ROOT[:, 0], atol=1e-14)


@over(ANY_GRID)
@pytest.mark.parametrize("values", [[2, np.nan], np.ma.masked_greater([2, 1e20], 1e19)])
def test_a_missing_observation_is_dropped_and_counted(method, values):
    result = fe.analyze(MEMBERS, fe.PointObs([0, 0], values, [1, np.nan]), method, rng=0)
    assert_array_equal(result.ensemble, analysis(MEMBERS, fe.PointObs([0], [2], 1), method))
    assert result.diagnostics.observations[0].dropped == {"missing": 1}
    assert (result.diagnostics.used, result.diagnostics.dropped) == (1, 1)


@over(ALL)
@pytest.mark.parametrize("inflation", [None, 1.0, fe.RTPS(0.7), fe.RTPP(0.7)])
def test_without_usable_observations_the_forecast_returns(method, inflation, x, y):
    x[1, 0, 0] = -0.0
    for observations in (
        [],
        fe.FieldObs(y * np.nan, 1.0),
        fe.FieldObs(y + 100, 1.0),
        fe.PointObs([[50, 50]], [1.0], 1.0),
        fe.PointObs(np.empty((0, 2)), [], 1.0),
    ):
        result = fe.analyze(x, observations, method, qc=4, inflation=inflation)
        assert_same_bits(result.ensemble, x)
        assert result.ensemble is not x
        assert result.diagnostics.used == 0


@over(LOCAL)
@pytest.mark.parametrize("inflation", [None, fe.RTPS(0.7), fe.RTPP(0.7)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_points_out_of_reach_keep_their_bits(method, inflation, dtype, x):
    x = x.astype(dtype)
    found = analysis(x, fe.PointObs([[2, 2]], [5.0], 0.5), method, inflation=inflation)
    assert_same_bits(found[:, 5:], x[:, 5:])
    assert (found[:, 2, 2] != x[:, 2, 2]).all()


@over(ALL)
@pytest.mark.parametrize("wrong", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("member", [0, 3])
def test_a_value_that_is_not_finite_is_located(method, wrong, member, x, y):
    x[member, 2, 5] = wrong
    with pytest.raises(
        fe.InputError, match=rf"'t' is {wrong} in member {member} at index \(2, 5\)"
    ):
        analysis({"t": x}, fe.FieldObs(y, 1.0), method)


@over(ALL)
@pytest.mark.parametrize("std", [0, -1.0, np.nan, np.inf, None, "big", np.eye(12, 14), [1, 2]])
def test_an_impossible_std_is_named(method, std, x, y):
    with pytest.raises(fe.InputError, match="std"):
        analysis(x, fe.FieldObs(y, std), method)


@over(ANY_GRID)
@pytest.mark.parametrize(
    ("cov", "cause"),
    [([[1, 1], [1, 1]], "singular"), ([[1, 2], [2, 1]], "not positive definite"),
     ([[0.1, 0.3], [0.3, 0.9]], "singular"), ([[1, 0.5], [0.1, 1]], "not symmetric"),
     ([[1, np.nan], [np.nan, 1]], "not finite"), ([[1, 0], [0, 0]], "positive"), ([1, 1], "shape")],
)  # fmt: skip
def test_an_impossible_cov_is_named(method, cov, cause):
    with pytest.raises(fe.InputError, match=f"cov.*{cause}"):
        analysis(MEMBERS, fe.PointObs([0, 0], [1, 2], cov=cov), method)


@over(ALL)
def test_shapes_that_disagree_are_both_named(method, x, y):
    field, turned = fe.FieldObs(y, 1.0), np.moveaxis(x, 0, -1)
    with pytest.raises(fe.InputError, match=r"\(1, 12, 14\).*\(12, 14\).*2 to"):
        analysis(x[:1], field, method)
    with pytest.raises(fe.InputError, match=r"\(12, 14\).*\(12, 14, 5\)"):
        analysis(turned, field, method)
    with pytest.raises(fe.InputError, match=r"\(12, 14, 5\).*\(12, 14\)"):
        analysis(turned, field, method, grid=fe.Grid((12, 14)))
    with pytest.raises(fe.InputError, match=r"\(5, 12, 14\).*\(4, 12, 14\)"):
        analysis({"a": x, "b": x[:4]}, fe.FieldObs(y, 1.0, variable="a"), method)


@over([one for one in ALL if getattr(one, "resampling", None) is None])
@pytest.mark.parametrize("inflation", [None, 1.3, fe.RTPS(0.5), fe.RTPP(0.5)])
def test_a_constant_variable_stays_and_teaches_nothing(method, inflation, x, y):
    ensemble = {"x": x, "five": np.full_like(x, 5.0)}
    found = analysis(ensemble, fe.FieldObs(y, 1.0, variable="x"), method, inflation=inflation)
    assert_array_equal(found["five"], 5.0)
    found = analysis(ensemble, fe.FieldObs(y, 1.0, variable="five"), method, inflation=inflation)
    assert_array_equal(found["five"], 5.0)
    if not getattr(method, "rotate", False):
        assert_allclose(
            found["x"], analysis(x, [], method, inflation=inflation), rtol=0, atol=1e-14
        )


@over(SQUARE_ROOT)
@pytest.mark.parametrize("relaxation", [fe.RTPS, fe.RTPP])
@pytest.mark.parametrize(("weight", "std"), [(0, 0.707107), (0.5, 0.853553), (1, 1)])
def test_relaxation_restores_its_share_of_the_spread(method, relaxation, weight, std):
    found = analysis(MEMBERS, TWO, method, inflation=relaxation(weight))
    assert (found.mean(), found.std(ddof=1)) == pytest.approx((1, std), abs=1e-6)


@over(ANY_GRID)
@pytest.mark.parametrize("inflation", [1.0, 1.1])
def test_a_bound_holds_beside_tiny_values(method, inflation):
    members, options = np.array([[0.0], [1e-160], [1.0]]), {"bounds": (0, None)}
    assert (
        analysis(members, fe.FieldObs([-1.0], 1), method, inflation=inflation, **options).min() == 0
    )
    unobserved = analysis(members, [], method, inflation=inflation, **options)
    assert unobserved.min() == 0
    assert inflation != 1 or unobserved.tobytes() == members.tobytes()


@pytest.mark.parametrize("turns", [(0, 0), (360, 0), (0, 360), (-360, 720)])
def test_the_date_line_is_no_border(turns):
    grid = fe.Grid.latlon([0.0], np.add([179.5, -179.5], turns))
    members, station = np.tile(MEMBERS[:, None], 2), fe.PointObs([[0, 179.5 + turns[1]]], [2], 1)
    within, beyond = (
        analysis(members, station, fe.LETKF(radius, taper="box"), grid=grid)[:, 0]
        for radius in (111.196, 111.194)
    )
    assert_allclose(within, np.hstack([ROOT, ROOT]), atol=1e-14)
    assert_allclose(beyond, np.hstack([ROOT, MEMBERS]), atol=1e-14)


@pytest.mark.parametrize("kind", [fe.LETKF, fe.EnKF, fe.DEnKF, fe.PiEnKF])
def test_a_radius_is_positive_and_needs_coordinates(kind, x, y):
    for radius in (0, -1, np.nan):
        with pytest.raises(fe.InputError, match="radius"):
            kind(radius=radius)
    with pytest.raises(fe.InputError, match="coord"):
        analysis(x, fe.PredictedObs(x[:, 3], y[3], 1.0), kind(radius=3))
    everywhere = fe.ETKF() if kind is fe.LETKF else kind()
    field = fe.FieldObs(y, 1.0)
    assert_allclose(analysis(x, field, kind(radius=np.inf)), analysis(x, field, everywhere), 1e-12)


@over(SQUARE_ROOT)
def test_single_precision_members_stay_single(method):
    found = analysis(MEMBERS.astype("f4"), TWO, method)
    assert found.dtype == np.float32
    assert_allclose(found, ROOT, rtol=0, atol=1e-6)


@over(ALL)
def test_any_kind_of_array_is_as_good_as_a_clean_one(method, x, y):
    x, y = np.round(10 * x), np.round(10 * y)
    expected = analysis(x, fe.FieldObs(y, 2.0), method)
    for convert in (
        lambda a: a.astype(np.int16),
        lambda a: a.astype(">f8"),
        lambda a: a.tolist(),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, -1)[..., ::2],
        lambda a: np.frombuffer(a.tobytes()).reshape(a.shape),
        lambda a: np.frombuffer(b"." + a.tobytes(), offset=1).reshape(a.shape),
        np.ma.array,
    ):
        assert_same_bits(analysis(convert(x), fe.FieldObs(convert(y), 2), method), expected)


@over([*ANY_GRID, fe.SpectralEnKF(update="sqrt")])
def test_a_large_mean_costs_no_accuracy_in_single_precision(method, x, y):
    single, field = (x + 1e5).astype("f4"), fe.FieldObs(y + 1e5, 0.5)
    expected = analysis(single.astype(float), field, method)
    assert_allclose(
        analysis(single, field, method), expected, rtol=0, atol=np.spacing(single.max())
    )


@over(SQUARE_ROOT)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_very_sharp_observations_are_accurate(method, dtype):
    expected = 2 / (1 + 1e-8) + MEMBERS / np.sqrt(1 + 1e8)
    found = analysis(MEMBERS.astype(dtype), fe.FieldObs([2.0], 1e-4), method)
    assert_allclose(found, expected, rtol=0, atol=1e-6)


@over(ANY_GRID)
@pytest.mark.parametrize("shape", [(1,), (1, 1), (1, 7), (7, 1), (3, 1, 4), (1, 1, 1)], ids=str)
def test_axes_of_length_one_are_kept(method, shape, rng):
    members = rng.standard_normal((4, *shape))
    for observations in (fe.FieldObs(np.ones(shape), 1), fe.PointObs([0] * len(shape), 1, 1)):
        result = fe.analyze(members, observations, method, rng=0)
        assert result.ensemble.shape == members.shape
        assert (
            result.diagnostics.observations[0].rms_after
            != result.diagnostics.observations[0].rms_before
        )


@over(ALL)
@pytest.mark.parametrize("gaps", [False, True])
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(method, gaps):
    fields = fe.random_field((130, 140), 6, alpha=1.2, rng=0)
    fields[0, 40:50] = np.nan if gaps else 0.0
    state = np.random.get_state()  # noqa: NPY002
    one, two, four = (
        analysis(fields[1:], fe.FieldObs(fields[0], 1.0), method, threads=n) for n in (1, 2, 4)
    )
    assert_same_bits(two, one)
    assert_same_bits(four, one)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@over(ALL)
@pytest.mark.parametrize("masked_array", [False, True])
def test_land_stays_as_it_is(method, masked_array, x, y):
    land = np.zeros(x.shape, bool)
    land[:, 3:6, 4:9] = True
    given = (
        np.ma.array(np.where(land, 1e20, x), mask=land)
        if masked_array
        else np.where(land, np.nan, x)
    )
    result = fe.analyze(given, fe.FieldObs(y, 0.3), method, bounds=(1, None), inflation=1.1, rng=0)
    assert type(result.ensemble) is type(given)
    assert_array_equal(np.asarray(result.ensemble)[land], np.asarray(given)[land])
    assert_array_equal(np.ma.getmaskarray(result.ensemble), land & masked_array)
    fit = result.diagnostics.observations[0]
    assert fit.dropped == {"masked": 15}
    assert fit.rms_after < fit.rms_before


@pytest.mark.kernel
@over(ANY_GRID)
@given(
    shape=st.lists(st.integers(1, 9), min_size=1, max_size=3).map(tuple),
    layers=st.integers(1, 3),
    members=st.integers(2, 9),
    dtype=st.sampled_from(["<f4", ">f4", "<f8"]),
    order=st.sampled_from("CF"),
    threads=st.integers(1, 3),
    inflation=st.sampled_from([None, 1.1, fe.RTPS(0.5), fe.RTPP(0.5)]),
)
def test_layout_threads_and_out_change_no_bit(
    method, shape, layers, members, dtype, order, threads, inflation
):
    rng = np.random.default_rng(members)
    given = np.array(rng.standard_normal((members, layers, *shape)), dtype, order=order)
    clean = np.ascontiguousarray(given, dtype[1:])
    field = fe.FieldObs(given[0, 0], 0.5, level=0)
    options = {"grid": fe.Grid(shape), "inflation": inflation}
    expected = analysis(clean.copy(), field, method, threads=1, **options)
    assert_same_bits(analysis(given, field, method, threads=threads, **options), expected)
    assert_array_equal(given, clean)
    assert analysis(given, field, method, threads=threads, out=given, **options) is given
    assert_array_equal(given, expected)
