"""What a cycle estimates, against formulas and against the truth."""

import warnings

import numpy as np
import pytest
from cycle_cases import lorenz96, rmse
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe

RING = fe.Grid(40, periodic=True)


@pytest.mark.parametrize(
    "method",
    [fe.ETKF(), fe.LETKF(5), fe.DEnKF(5), fe.PiEnKF(radius=5), fe.SpectralEnKF(update="sqrt")],
    ids=lambda one: type(one).__name__,
)
def test_where_all_is_observed_it_is_the_analysis_with_the_estimated_factor(method, rng):
    members, values = rng.normal(size=(12, 400)), 1.5 * rng.normal(size=400)
    cycle, seen = fe.Assimilation(method), fe.FieldObs(values, 0.5)
    result = cycle.analyze(members, seen)
    t, d = members.var(axis=0, ddof=1).sum() / 0.25, (values - members.mean(axis=0)) / 0.5
    asked, noise = 1.1 * (d @ d - 400) / t, 2 / 400 * ((1.1 * t + 400) / t) ** 2
    factor = np.sqrt(1.1 + 0.005 / (0.005 + noise) * (asked - 1.1))
    assert cycle.history.inflation.item() == pytest.approx(factor)
    expected = fe.analyze(members, seen, method, inflation=factor)
    assert_allclose(result.ensemble, expected.ensemble, atol=1e-10)
    ours, theirs = result.diagnostics, expected.diagnostics
    assert ours.spread_before == pytest.approx(theirs.spread_before)
    assert ours.observations[0].chi2 == pytest.approx(theirs.observations[0].chi2)
    assert cycle.history.chi2.item() == pytest.approx(theirs.observations[0].chi2)
    assert cycle.history.innovation.item() == pytest.approx(np.sqrt(np.mean(d**2)))


def test_every_kind_of_set_is_inflated_alike(rng):
    members, values = rng.normal(size=(8, 30)), 2 * rng.normal(size=30)
    sets = [
        fe.FieldObs(values, 1.0), fe.PointObs(np.arange(30.0), values, 1.0),
        fe.OperatorObs(np.eye(30), values, 1.0), fe.OperatorObs(lambda x: x, values, 1.0),
        fe.PredictedObs(members, values, 1.0),
    ]  # fmt: skip
    first, *others = (fe.Assimilation(fe.ETKF()).analyze(members, one).ensemble for one in sets)
    assert_allclose(others, [first] * 4, atol=1e-12)


@pytest.mark.filterwarnings("ignore:for .* cycles the innovations")
@pytest.mark.parametrize(
    "method",
    [fe.LETKF(8), fe.EnKF(8), fe.ETKF(), fe.SpectralEnKF()],
    ids=lambda one: type(one).__name__,
)
def test_spread_that_is_not_observed_does_not_run_away(method, rng):
    """The truth jumps about where it is observed, which keeps the inflation high."""
    start = {name: rng.normal(size=(20, 40)) for name in "xz"}
    cycle, state = fe.Assimilation(method, grid=RING, rng=0), start
    for _ in range(60):
        values = np.where(np.arange(40) < 8, 3 * rng.normal(size=40), np.nan)
        state = cycle.analyze(state, fe.FieldObs(values, 1.0, variable="x")).ensemble
    assert cycle.history.inflation.prod() > 1e5
    assert state["z"].std(axis=0).mean() < 1.5
    assert state["x"].std(axis=0).max() < 30
    if method._is_local:
        assert_array_equal([state[k][:, 16:32] for k in "xz"], [start[k][:, 16:32] for k in "xz"])


def test_auto_may_hold_for_some_variables_and_on_logarithms(rng):
    state = {name: np.exp(rng.normal(size=(8, 40))) for name in "abc"}
    seen = fe.FieldObs(np.exp(2 * rng.normal(size=40)), 0.3, variable="a")
    options = {"inflation": {"a": "auto", "b": 1.3}, "log": ["a"], "grid": RING}
    cycle = fe.Assimilation(fe.LETKF(4), **options)
    result = cycle.analyze(state, seen).ensemble
    options["inflation"] = {"a": cycle.history.inflation.item(), "b": 1.3}
    expected = fe.analyze(state, seen, fe.LETKF(4), **options).ensemble
    for name in "bc":
        assert_allclose(result[name], expected[name], atol=1e-10)
    assert_allclose(*(np.log(one["a"]).mean(axis=0) for one in (result, expected)), atol=1e-10)
    with pytest.raises(fe.InputError, match=r"needs fe\.Assimilation"):
        fe.analyze(state, seen, fe.ETKF(), inflation="auto")


def test_one_gross_error_does_not_set_the_inflation(rng):
    members, values = rng.normal(size=(10, 2000)), np.sqrt(2) * rng.normal(size=2000)
    values[7], cycle = 9999, fe.Assimilation(fe.ETKF())
    cycle.analyze(members, fe.FieldObs(values, 1.0))
    assert cycle.history.inflation.item() < 1.15


@pytest.mark.parametrize(("size", "lowest", "highest"), [(1.4, 1.0, 1.1), (5.0, 1.9, 2.0)])
def test_one_error_of_large_scale_sets_the_inflation_only_if_it_is_far_out(
    size, lowest, highest, rng
):
    pattern, cycle = np.sin(np.arange(3000) / 300), fe.Assimilation(fe.ETKF())
    amplitudes = np.array([-1.0, -1.0, 0.0, 1.0, 1.0])
    cycle.analyze(
        np.outer(amplitudes, pattern),
        fe.FieldObs(size * pattern + 0.1 * rng.normal(size=3000), 0.1),
    )
    assert lowest < cycle.history.inflation.item() <= highest


def test_a_network_that_changes_and_pauses_is_followed():
    def seen(k, values):
        where = np.random.default_rng(k).permutation(40)[: (30, 1, 0, 20)[k % 4]]
        return fe.PointObs(where[:, None], values[where], 1.0) if len(where) else []

    cycle = fe.Assimilation(fe.LETKF("auto"), grid=RING)
    errors = [rmse(result.ensemble, truth) for result, truth in lorenz96(cycle, 200, seen=seen)]
    assert np.mean(errors[100:]) < 0.6
    history = cycle.history
    assert history.used.values[:4].tolist() == [30, 1, 0, 20]
    assert (history.inflation[2::4] == 1).all()
    assert_array_equal(history.radius[1::4], history.radius[::4])
    assert_array_equal(history.rank_histogram.sum("rank"), history.used)
    assert len(cycle.plot().axes) == 5


def test_the_radius_stays_small_enough_to_fit_accurate_observations(rng):
    """Leaving one out alone asks for 15 here, and the truth is lost."""
    model = fe.models.Lorenz96(64)
    states, errors = model.step(rng.normal(size=(11, 64)), 1000), []
    cycle = fe.Assimilation(fe.LETKF("auto"), grid=model.grid)
    for _ in range(30):
        states = model.step(states, 100)
        seen = fe.FieldObs(states[0] + 0.2 * rng.normal(size=64), 0.2)
        states[1:] = cycle.analyze(states[1:], seen).ensemble
        errors.append(rmse(states[1:], states[0]))
    assert np.median(errors[15:]) < 0.3


def test_a_lone_station_gets_a_guessed_radius_and_a_warning(rng):
    cycle = fe.Assimilation(fe.LETKF("auto"))
    with pytest.warns(UserWarning, match="the radius is 10 until"):
        cycle.analyze(rng.normal(size=(5, 90)), fe.PointObs([3.0], [1.0], 1.0))


@pytest.mark.parametrize(("shrunk", "shape"), [(1.0, 1.0), (0.3, 4.0)])
def test_the_rank_histogram_is_flat_only_for_a_reliable_ensemble(shrunk, shape, rng):
    cycle = fe.Assimilation(fe.ETKF(), inflation=None)
    for _ in range(2):
        values = 3 * rng.normal(size=999) + rng.normal(size=999)
        cycle.analyze(3 * shrunk * rng.normal(size=(4, 999)), fe.FieldObs(values, 1.0))
    counts = cycle.history.rank_histogram.sum("cycle").values
    assert counts[[0, 4]].mean() / counts[1:4].mean() == pytest.approx(
        shape, rel=0.4 if shape > 1 else 0.15
    )


@pytest.mark.parametrize("method", [fe.ETKF(), fe.LETKF(99, taper="box")], ids=["global", "local"])
def test_the_smoother_is_the_kalman_smoother_of_a_linear_model(method, rng):
    size, count = 4, 5
    model = np.linalg.qr(rng.normal(size=(size, size)))[0] * [1.1, 1, 0.9, 0.8]
    ensemble, data = rng.normal(size=(9, size)), rng.normal(size=(count, 2))
    path = np.vstack([np.linalg.matrix_power(model, k + 1) for k in range(count)])
    mean, cov = path @ ensemble.mean(axis=0), path @ np.cov(ensemble.T) @ path.T
    seen = np.kron(np.eye(count), np.eye(size)[:2])
    gain = cov @ seen.T @ np.linalg.inv(seen @ cov @ seen.T + 0.25 * np.eye(2 * count))
    mean, cov = mean + gain @ (data.ravel() - seen @ mean), cov - gain @ seen @ cov

    cycle = fe.Assimilation(method, inflation=None, lag=3)
    for k, values in enumerate(data):
        result = cycle.analyze(ensemble @ model.T, fe.PointObs([0.0, 1.0], values, 0.5))
        ensemble = result.ensemble
        assert len(result.smoothed) == min(k, 3)
    joint = np.hstack([*result.smoothed, ensemble])
    assert_allclose(joint.mean(axis=0), mean[size:], atol=1e-12)
    assert_allclose(np.cov(joint.T), cov[size:, size:], atol=1e-12)


def test_the_smoother_beats_the_self_tuned_filter():
    results, truths = zip(
        *lorenz96(fe.Assimilation(fe.LETKF("auto"), grid=RING, lag=5), 120), strict=True
    )
    filtered = np.mean([rmse(results[k].ensemble, truths[k]) for k in range(50, 115)])
    smoothed = np.mean([rmse(results[k + 5].smoothed[0], truths[k]) for k in range(50, 115)])
    assert smoothed < 0.8 * filtered < 0.8 * 0.3


def test_the_forcing_of_lorenz_96_is_recovered(rng):
    nature = fe.models.Lorenz96(40, dt=0.05)

    def advance(x, forcing):
        def slope(x):
            return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + forcing

        c = slope(x + 0.025 * (b := slope(x + 0.025 * (a := slope(x)))))
        return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))

    truth = nature.step(8 + rng.normal(size=(1, 40)), 300)
    state = {"x": truth + rng.normal(size=(20, 40)), "F": rng.normal(6, 1, (20, 1))}
    first, cycle = state["F"].std(), fe.Assimilation(fe.LETKF("auto"), grid=RING, parameters=["F"])
    for _ in range(500):
        truth, state["x"] = nature.step(truth), advance(state["x"], state["F"])
        state = cycle.analyze(state, fe.FieldObs(truth[0] + rng.normal(size=40), 1.0)).ensemble
    assert state["F"].mean() == pytest.approx(8, abs=0.15)
    assert state["F"].std() == pytest.approx(0.05 * first)


def test_a_failed_member_is_replaced_in_the_smoother_too(rng):
    cycle, seen = (
        fe.Assimilation(fe.ETKF(), lag=1, failed="skip", inflation=None),
        fe.FieldObs([1, 2], 1),
    )
    members = cycle.analyze(rng.normal(size=(6, 2)), seen).ensemble
    members[2] = np.nan
    result = cycle.analyze(members, seen)
    assert_allclose(result.smoothed[0], result.ensemble)
    assert cycle.history.failed.values.tolist() == [0, 1]


def warning_of(method, make, **options):
    rng, cycle = np.random.default_rng(0), fe.Assimilation(method, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(8):
            cycle.analyze(0.1 * rng.normal(size=(5, 50)), make(rng.normal(size=50)))
    assert len(caught) <= 1
    return str(caught[0].message) if caught else None


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda noise: fe.FieldObs(noise, 1.0), {}, None),
        (lambda noise: fe.FieldObs(np.r_[999, noise[1:]], 1.0), {"qc": 5}, None),
        (lambda noise: fe.FieldObs(np.r_[999, noise[1:]], 1.0), {}, "drop gross errors with qc"),
        (lambda noise: fe.FieldObs(4 * noise, 1.0), {"inflation": 1.01}, "use inflation='auto'"),
        (lambda noise: fe.FieldObs(4 * noise, 1.0), {}, "LETKF('auto')"),
        (lambda noise: fe.FieldObs(273 + noise, 1.0), {}, "above the forecast throughout"),
        (lambda noise: fe.FieldObs(273 + noise, 1.0), {"qc": 3}, "qc rejects 50 of 50"),
        (lambda noise: [fe.FieldObs(k * noise, 1.0) for k in (1, 6)], {}, "Only observation set 1"),
    ],
)
def test_a_lasting_misfit_gives_one_warning_with_cause_and_remedy(make, options, words):
    message = warning_of(fe.ETKF(), make, **options)
    assert message is None if words is None else words in message


def test_a_filter_that_loses_lorenz_96_says_so():
    with pytest.warns(UserWarning, match="may have diverged. The spread is too small"):
        list(lorenz96(fe.Assimilation(fe.ETKF(), inflation=None), 100, members=5))
