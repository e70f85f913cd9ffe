from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe
from fastenkf.models import InstabilityError, Lorenz96
from fastenkf.twin import ExtendedPiEnKF, Network, Setup, run, scores, sweep
from fastenkf.twin.cycling import Streams

LORENZ = Setup(Lorenz96(12, dt=0.05), np.full(12, 3.0), Network(1.0), cycles=12, burn_in=2)


def unchanged(states):
    return states


def still(truth, ensemble, **settings):
    return Setup(unchanged, lambda rng, members: (truth, ensemble), Network(1.0), **settings)


def test_the_scores_are_those_of_their_definitions(rng):
    truth, ensemble = rng.normal(size=(3, 5)), rng.normal(size=(6, 3, 5))
    found = run(still(truth, ensemble, cycles=4, burn_in=1), None, 6).squeeze("seed")
    crps = np.abs(ensemble - truth).mean() - np.abs(ensemble - ensemble[:, None]).mean() / 2
    assert_allclose(found.rmse, np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2)))
    assert_allclose(found.spread, np.sqrt(ensemble.var(axis=0, ddof=1).mean()))
    assert_allclose(found.crps_by_cycle, [crps] * 4)
    ranks = np.bincount((ensemble < truth).sum(axis=0).ravel(), minlength=7)
    assert_array_equal(found.rank_histogram, 3 * ranks)


@pytest.mark.parametrize("batch", [1, 5 * 8 * 12])
def test_scoring_in_batches_changes_nothing(batch, monkeypatch):
    whole = run(LORENZ, fe.ETKF(), 8)
    monkeypatch.setattr(scores, "_VALUES_PER_BATCH", batch)
    xr.testing.assert_allclose(run(LORENZ, fe.ETKF(), 8), whole, rtol=1e-13)
    assert_allclose(whole.rmse, whole.rmse_by_cycle.sel(cycle=slice(3, None)).mean("cycle"))


def test_a_linear_model_reaches_the_kalman_filters_error_with_a_flat_histogram():
    def noise(rng, count):
        return 0.6 * rng.standard_normal((count, 3))

    setup = Setup(lambda x: 0.8 * x, np.zeros(3), Network(1.0), 1500, burn_in=20, model_noise=noise)
    found = run(setup, fe.ETKF(), 99).squeeze("seed")
    # The steady state: the forecast variance is 0.64·0.375 + 0.36 = 0.6, and 0.6/1.6 = 0.375.
    assert (found.rmse_by_cycle**2).mean() == pytest.approx(0.375, rel=0.08)
    assert found.spread**2 == pytest.approx(0.375, rel=0.04)
    assert found.crps == pytest.approx(np.sqrt(0.375 / np.pi), rel=0.05)
    assert_allclose(found.rank_histogram.values.reshape(5, -1).sum(axis=1), 1480 * 3 / 5, rtol=0.15)
    assert not found.diverged


def test_a_seed_fixes_truth_and_data_whatever_the_filter_and_its_size():
    seen = []

    def network(truth, cycle, rng):
        observations = Network(1.0)(truth, cycle, rng)
        seen.append(observations.values)
        return observations

    setup = replace(LORENZ, network=network, model_noise=lambda rng, n: rng.normal(0, 0.1, (n, 12)))
    sweep(setup, {"a": fe.EnKF(), "b": fe.ETKF()}, [5, 9], seeds=[3, 4])
    data = np.reshape(seen, (2, 4, 12, 12))
    assert (data == data[:, :1]).all()
    assert (data[0] != data[1]).all()


def test_a_sweep_holds_the_runs_of_its_combinations():
    swept = sweep(
        LORENZ, fe.EnKF(9), [4, 6], inflation=(1.0, 1.1), radius=np.array([2, 5]), seeds=2
    )
    assert swept.rmse.dims == ("members", "inflation", "radius", "seed")
    one = swept.sel(members=4, inflation=1.1, radius=5, seed=[1], drop=True)
    alone = run(LORENZ, fe.EnKF(5), 4, inflation=1.1, seeds=[1], threads=1)
    xr.testing.assert_equal(one.isel(rank=slice(5)), alone)
    assert not one.rank_histogram.isel(rank=slice(5, None)).any()
    assert len(np.unique(swept.rmse)) == swept.rmse.size


def test_a_sweep_takes_labelled_filters_and_settings_that_are_not_numbers():
    filters = {"free": None, "local": fe.LETKF(4), "global": fe.ETKF()}
    swept = sweep(
        LORENZ,
        filters,
        5,
        taper=["box", "gaussian"],
        inflation=[None, fe.RTPS(0.5)],
        bounds=(-20, 20),
    ).rmse.squeeze("seed")
    assert swept.inflation.values.tolist() == ["None", "RTPS(weight=0.5)"]
    assert [len(np.unique(swept.loc[name])) for name in filters] == [1, 4, 2]


def test_a_function_that_works_in_place_serves_as_the_built_in_model_does():
    def model(states):
        states[:] = LORENZ.model.step(states)
        return states

    built_in = replace(LORENZ, steps=2)
    own = replace(built_in, model=model, grid=fe.Grid(12, periodic=True))
    xr.testing.assert_equal(*(sweep(s, fe.LETKF(1), 5, radius=[3, 4]) for s in (own, built_in)))


def test_stations_serve_as_a_network():
    def stations(truth, cycle, rng):
        return fe.PointObs([[0.0], [3.0], [7.0]], truth[[0, 3, 7]], 0.5)

    mask = Network(0.5, np.isin(np.arange(12), [0, 3, 7]), noisy=False)
    runs = [run(replace(LORENZ, network=one), fe.ETKF(), 6) for one in (stations, mask)]
    xr.testing.assert_allclose(*runs)


def test_a_network_may_move_and_draws_errors_of_its_size(rng):
    network = Network([[1.0], [3.0]], lambda cycle: np.arange(8000) % 2 == cycle % 2)
    values = network(np.full((2, 8000), 5.0), 1, rng).values
    assert np.isnan(values[:, ::2]).all()
    assert_allclose(values[:, 1::2].std(axis=1), [1, 3], rtol=0.05)


def test_regions_are_scored_apart_and_masked_points_not_at_all():
    truth = np.array([[0.0, 0.0, np.nan], [0.0, 0.0, 0.0]])
    ensemble = truth + np.array([[1.0], [10.0]]) * np.reshape([0.5, 1.5], (2, 1, 1))
    regions = {"top": [[True], [False]], "bottom": [[False], [True]]}
    found = run(still(truth, ensemble, cycles=1, regions=regions), None, 2).squeeze("seed")
    assert found.rmse.to_series().to_dict() == {"top": 1.0, "bottom": 10.0}
    assert_array_equal(found.rank_histogram, [[2, 0, 0], [3, 0, 0]])


def test_the_extended_pi_algorithms_errors_are_forecast_from_cycle_to_cycle():
    kicks = np.linspace(-0.1, 0.1, 5 * 12).reshape(5, 12)
    network, step = Network(1.0, noisy=False), LORENZ.model.step
    setup = replace(LORENZ, network=network, model_noise=lambda rng, count: kicks[:count])
    truth, members = setup._begin(Streams.of(0).start, 5)
    errors, expected = setup.start - members, []
    for _ in range(setup.cycles):
        mean, truth = members.mean(axis=0), step(truth) + kicks[0]
        method = fe.PiEnKF(errors=step(mean + errors) - step(mean) - kicks)
        result = fe.analyze(step(members) + kicks, fe.FieldObs(truth, 1.0), method)
        members, errors = result.ensemble, result.errors
        expected.append(np.sqrt(np.mean((members.mean(axis=0) - truth) ** 2)))
    assert_allclose(run(setup, ExtendedPiEnKF(), 5).rmse_by_cycle[0], expected, rtol=1e-10)


@pytest.mark.parametrize("is_given", [False, True])
def test_the_morphing_filters_reference_is_forecast_from_cycle_to_cycle(is_given):
    def blob(y, x):
        return np.exp(-((np.arange(32)[:, None] - y) ** 2 + (np.arange(32) - x) ** 2) / 18)

    def drift(states):
        return np.roll(states, 2, axis=-1)

    truth, members = blob(15, 11), np.stack([blob(17, 12), blob(14, 9), blob(18, 10)])
    method = fe.MorphingEnKF(fe.ETKF(), reference=blob(16, 10) if is_given else None)
    setup = Setup(drift, lambda *_: (truth, members), Network(0.05, noisy=False), cycles=3)
    found = run(setup, method, 3).rmse_by_cycle[0]
    reference = method.reference
    for rmse in found:
        method = replace(method, reference=None if reference is None else drift(reference))
        result = fe.analyze(drift(members), fe.FieldObs(truth := drift(truth), 0.05), method)
        members, reference = result.ensemble, result.reference
        assert_allclose(rmse, np.sqrt(np.mean((members.mean(axis=0) - truth) ** 2)), rtol=1e-10)


def test_float32_states_stay_float32():
    def model(states):
        assert states.dtype == np.float32
        return states / 2

    setup = Setup(
        model, np.ones(4, np.float32), Network(1.0), 3, model_noise=lambda _, n: np.ones((n, 4))
    )
    assert np.isfinite(run(setup, fe.ETKF(), 3).rmse)


def test_a_filter_that_loses_the_truth_has_diverged_without_blowing_up():
    setup = replace(LORENZ, cycles=300, burn_in=200)
    found = sweep(setup, fe.ETKF(), [2, 12], inflation=1.05).squeeze("seed")
    assert found.diverged.values.tolist() == [True, False]
    assert not found.blew_up.any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [LORENZ.model, lambda x: x**101 / 3.0**101 + np.tanh(x)])
def test_a_run_that_blows_up_is_a_result(model):
    def start(rng, members):
        return np.ones(12), rng.uniform(1, 2, (members, 12))

    setup = replace(LORENZ, model=model, start=start, network=Network(1e6))
    found = sweep(setup, fe.ETKF(), 5, inflation=[1.0, 1e4]).squeeze("seed")
    assert found.blew_up.values.tolist() == [False, True]
    assert found.diverged[1]
    assert np.isfinite(found.rmse_by_cycle[1, 0])
    assert (found.rmse_by_cycle[1, 1:] == np.inf).all()


@pytest.mark.parametrize("model", [Lorenz96(12, dt=1.0), lambda x: x * np.nan])
def test_a_truth_that_blows_up_is_an_error(model):
    with pytest.raises(InstabilityError):
        run(replace(LORENZ, model=model), None, 3)


def test_the_bar_shows_on_request_and_not_in_a_pipe(capsys, monkeypatch):
    monkeypatch.setattr("fastenkf.twin.runner._PATIENCE", 0)
    run(LORENZ, None, 3, seeds=2)
    assert capsys.readouterr().err == ""
    run(LORENZ, None, 3, seeds=2, progress=True)
    assert "/24" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "lorenz"}, "model must be"),
        ({"model": lambda x: x[0]}, r"must return the shape \(1, 12\), not \(12,\)"),
        ({"model": lambda x: None}, "result of the model"),
        ({"network": 1.0}, "network must be"),
        ({"network": Network(0.0)}, "std"),
        ({"network": Network([1.0, 2.0])}, r"std has shape \(2,\)"),
        ({"network": Network(1.0, np.arange(12))}, "True or False"),
        ({"model_noise": 0.1}, "model_noise must be"),
        ({"burn_in": 12}, "leaves none"),
        ({"steps": 0}, "steps must be"),
        ({"start": np.full(12, np.nan)}, "start must be finite"),
        ({"start": lambda rng, n: np.ones((n, 12))}, "pair"),
        ({"start": lambda rng, n: (np.ones(12), np.ones((12, n)))}, r"\(12,\) and \(12, 3\)"),
        ({"regions": ["a"]}, "regions must map"),
        ({"regions": {"a": False}}, "'a' holds no point"),
    ],
)
def test_a_bad_setup_is_named(change, message):
    with pytest.raises(fe.InputError, match=message):
        run(replace(LORENZ, **change), fe.ETKF(), 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "letkf"}, "method must be"),
        ({"method": fe.PiEnKF(errors=np.ones((3, 12)))}, "ExtendedPiEnKF"),
        ({"method": fe.MorphingEnKF(reference=np.ones(5))}, r"reference has shape \(5,\)"),
        ({"seeds": [1, 1]}, "seeds repeats"),
        ({"members": 1}, "members must be"),
        ({"seeds": []}, "seeds is empty"),
        ({"seeds": [-1]}, "each seed"),
        ({"raduis": [1]}, "no setting 'raduis'.* radius"),
        ({"radius": []}, "radius is empty"),
        ({"radius": [2, 2.0]}, "repeats"),
        ({"radius": [2, -1]}, "radius"),
        ({"inflation": [1, -1]}, "inflation"),
    ],
)
def test_a_bad_sweep_is_named(change, message):
    with pytest.raises(fe.InputError, match=message):
        sweep(LORENZ, **{"method": fe.LETKF(3), "members": 3} | change)
