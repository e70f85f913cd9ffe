"""A result as a table and as maps."""

import pickle

import numpy as np
import pytest
from lazy_cases import LAT, LON, ensemble, image, stations, volume
from numpy.testing import assert_allclose

import fastenkf as fe


def drawn(figure, title):
    (panel,) = [one for one in figure.axes if one.get_title().startswith(title)]
    return panel, np.ma.filled(panel.collections[0].get_array(), np.nan).reshape(len(LAT), len(LON))


@pytest.mark.parametrize("how", ["copy", "in place", "dask", "pickled"])
def test_the_maps_show_the_most_observed_layer_before_and_after(how):
    before, forecast = ensemble(masked=True).t.sel(level=500), ensemble(masked=True)
    result = fe.analyze(
        forecast.chunk(lat=3) if how == "dask" else forecast, stations(), fe.LETKF(4000),
        out=forecast if how == "in place" else None,
    )  # fmt: skip
    figure = (pickle.loads(pickle.dumps(result)) if how == "pickled" else result).plot()
    after = result.ensemble.t.sel(level=500).compute()
    panel, shown = drawn(figure, "t at level 500: forecast mean")
    assert_allclose(shown, before.mean("member"))
    assert (panel.get_xlabel(), panel.get_ylabel(), panel.get_aspect()) == ("lon", "lat", 1)
    for panel in filter(lambda one: one.get_title(), figure.axes):
        assert_allclose(sorted(panel.get_ylim()), [min(LAT), max(LAT)], atol=np.ptp(LAT) / 4)
        assert_allclose(panel.get_xlim(), [min(LON), max(LON)], atol=np.ptp(LON) / 4)
    assert_allclose(drawn(figure, "analysis −")[1], (after - before).mean("member"), atol=1e-9)
    assert_allclose(drawn(figure, "analysis spread")[1], after.std("member", ddof=1))


@pytest.mark.parametrize("seen", [image(gaps=True), volume()], ids=["gaps", "layers"])
def test_an_image_is_shown_less_the_forecast(seen):
    figure = fe.analyze(ensemble(), seen, fe.ETKF()).plot()
    misfit = seen.values - ensemble()[seen.variable].mean("member").values
    assert_allclose(drawn(figure, "observed −")[1], misfit.reshape(-1, len(LAT), len(LON))[0])


@pytest.mark.parametrize(
    "grid",
    [fe.Grid(24), fe.Grid((2, 3, 4)), fe.Grid.points(np.argwhere(np.ones((4, 6))))],
    ids=repr,
)
def test_any_grid_and_kind_of_observation_can_be_drawn(grid, rng):
    members = rng.normal(size=(5, *grid.shape))
    sets = [
        fe.FieldObs(members[0], 1.0),
        fe.PointObs(grid.coordinates([3, 7]), [0.0, 50.0], 1.0),
        fe.PredictedObs(rng.normal(size=(5, 2)), [0.0, 1.0], 1.0),
    ]
    figure = fe.analyze(members, sets, fe.ETKF(), grid=grid, qc=5).plot()
    titles = [one.get_title() for one in figure.axes]
    assert titles.count("analysis spread") == 3
    assert "observed − forecast; × dropped" in titles
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_result_prints_as_a_short_table_whatever_its_size(rng):
    members = {f"<v{k}>": rng.normal(size=(4, 3)) for k in range(100)}
    result = fe.analyze(
        members, fe.PointObs([1.0, 9.0], [0.0, 0.0], 1.0, variable="<v0>"), fe.ETKF()
    )
    lines = repr(result).splitlines()
    assert len(lines) < 20
    assert max(map(len, lines)) < 80
    assert "1 outside" in lines[3]
    assert "<td>&lt;v0&gt;</td>" in result._repr_html_()
