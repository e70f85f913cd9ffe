"""What surrounds every filter: inflation by variable, scoring, predictions, refusals in place."""

import pickle
from dataclasses import dataclass
from importlib import import_module

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastenkf as fe
from fastenkf._support.aliases import MOVED
from fastenkf.methods.base import Method

CASE = np.array([[-1.0], [0.0], [1.0]])
SEEN = fe.FieldObs([2.0], 1.0, variable="a")


def test_inflation_may_differ_between_variables_and_combine():
    inflation = {"a": [2.0, fe.RTPS(0.5)], "b": 3.0}
    result = fe.analyze(dict.fromkeys("abc", CASE), SEEN, fe.ETKF(), inflation=inflation).ensemble
    # The observed variance is 4, so the mean moves by 0.8 of its spread and that shrinks by √5.
    for name, factor, shrunk in [("a", 2, (1 + 5**-0.5) / 2), ("b", 3, 5**-0.5), ("c", 1, 5**-0.5)]:
        assert_allclose(result[name], factor * (0.8 + shrunk * CASE))


def test_unlike_factors_cannot_inflate_predictions_of_unknown_variables():
    with pytest.raises(fe.InputError, match="factors differ"):
        fe.analyze(
            dict.fromkeys("ab", CASE),
            fe.PredictedObs(CASE, [2.0], 1.0),
            fe.ETKF(),
            inflation={"a": 2},
        )


@pytest.mark.parametrize("method", [fe.EnKF(), fe.LETKF(3), fe.SpectralEnKF()], ids=repr)
@pytest.mark.parametrize("engine", [np.asarray, da.from_array], ids=["memory", "dask"])
def test_a_set_that_is_not_assimilated_is_scored_and_changes_nothing(method, engine, rng):
    members, used = rng.normal(size=(6, 9)), fe.FieldObs(rng.normal(size=9), 1.0)
    held_back = fe.PointObs([2.0, 5.0, 99.0], [1.0, -1.0, 0.0], 0.1, assimilate=False)
    result = fe.analyze(engine(members), [held_back, used], method, rng=0)
    expected = fe.analyze(members, used, method, rng=0).ensemble
    assert_allclose(result.ensemble, expected, atol=1e-12)
    assert (result.diagnostics.used, result.diagnostics.dropped) == (9, 1)
    score = result.diagnostics.observations[0]
    assert list(score.status) == ["verified", "verified", "outside"]
    assert score.bias_after == pytest.approx(-expected[:, [2, 5]].mean())


@pytest.mark.parametrize("engine", [np.asarray, da.from_array], ids=["memory", "dask"])
def test_predictions_give_the_analysis_of_the_stations_themselves(engine, rng):
    members = rng.normal(size=(6, 5, 7))
    members[:, :2, :2] = np.nan
    coords = np.array([[0.5, 0.5], [1.5, 1.5], [3.2, 4.0], [9.0, 9.0]])
    stations = fe.PointObs(coords, [0.1, 0.2, np.nan, 0.4], 0.3)
    predicted, image = fe.predict(engine(members), [stations, fe.FieldObs(np.zeros((5, 7)))])
    assert_array_equal(np.isnan(predicted).all(axis=0), [True, False, False, True])
    assert_array_equal(image, members.reshape(6, -1))
    given = fe.PredictedObs(predicted, stations.values, 0.3, coords=coords)
    ours, theirs = (fe.analyze(members, one, fe.LETKF(3)).ensemble for one in (given, stations))
    assert_allclose(ours, theirs, atol=1e-12)


def fails_on_the_analysis(state):
    if state.mean() > 0.5:
        raise fe.InputError("too warm")
    return state


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("seen", "method"),
    [
        (fe.FieldObs([1e45], 1.0), fe.ETKF()),
        (fe.FieldObs([1e45], 1.0), fe.SpectralEnKF()),
        (fe.FieldObs([1e45], 1.0), fe.LETKF(2)),
        (fe.OperatorObs(fails_on_the_analysis, [2.0], 1.0), fe.ETKF()),
    ],
)
def test_an_error_after_the_update_leaves_an_ensemble_in_place_untouched(seen, method):
    members = CASE.astype("f4")
    with pytest.raises(fe.InputError, match=r"overflowed|too warm"):
        fe.analyze(members, seen, method, out=members)
    assert_array_equal(members, CASE)


def test_a_refusal_for_a_later_variable_leaves_the_earlier_ones_untouched(rng):
    members = {"a": rng.normal(size=(5, 4)), "b": rng.normal(size=(5, 6))}
    before = {name: one.copy() for name, one in members.items()}
    seen = fe.PointObs([1.0], [3.0], 0.1, variable="a")
    with pytest.raises(fe.InputError, match="weights has shape"):
        fe.analyze(members, seen, fe.LETKF(weights=np.ones((4, 1))), out=members)
    np.testing.assert_equal(members, before)


@dataclass(frozen=True)
class Shifted(fe.LETKF):
    def _update(self, problem):
        report = super()._update(problem)
        for variable in problem.variables:
            variable.analysis += 10
        return report


def test_a_subclass_with_its_own_update_is_obeyed_in_memory_and_refused_on_dask():
    seen = fe.FieldObs([2.0], 1.0)
    assert fe.analyze(CASE, seen, Shifted(2)).ensemble.mean() == pytest.approx(11)
    with pytest.raises(fe.InputError, match="_update of its own"):
        fe.analyze(da.from_array(CASE), seen, Shifted(2))


def test_an_error_says_what_is_at_fault_in_fields_that_survive_pickling():
    with pytest.raises(fe.InputError) as caught:
        fe.analyze({"a": CASE}, [SEEN, fe.FieldObs([1.0], -1.0)], fe.ETKF())
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.observation_set == 1
    assert str(error) == f"observation set 1 (FieldObs): {error.cause}"
    with pytest.raises(fe.InputError) as caught:
        fe.analyze({"a": CASE * [[1], [1], [np.nan]]}, SEEN, fe.ETKF())
    assert (caught.value.kind, caught.value.variable, caught.value.member) == ("not finite", "a", 2)


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_a_released_module_path_leads_to_the_same_module(old, new):
    assert import_module(old) is import_module(new)


@dataclass(frozen=True)
class Halved(Method):
    def _update(self, problem):
        for variable in problem.variables:
            variable.analysis[...] = (variable.forecast + variable.moments.mean) / 2
        return import_module("fastenkf.problem").Report({"halved": len(problem.variables)})


def test_a_filter_with_only_an_update_works_in_memory():
    result = fe.analyze({"a": CASE, "b": CASE + 1}, SEEN, Halved())
    assert_allclose(result.ensemble["b"], CASE / 2 + 1)
    assert result.diagnostics.solver == {"halved": 2}
