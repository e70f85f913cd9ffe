import copy
import dataclasses
import pickle

import numpy as np
import pytest
from dapper_host import dapper, lorenz96, nd_Id_localization, ours, theirs
from numpy.testing import assert_allclose

import fastenkf as fe

mods = dapper.mods


@pytest.fixture
def errors_only(monkeypatch):
    """DAPPER's other statistics take several times as long as the filters."""
    comps = dapper.rc.comps
    monkeypatch.setitem(comps if isinstance(comps, dict) else vars(comps), "error_only", True)


def run(xp, HMM):
    dapper.set_seed(3)
    xx, yy = HMM.simulate()
    xp.assimilate(HMM, xx, yy, liveplots=False)
    xp.stats.average_in_time()
    return xp


def score(xp):
    return xp.avrgs.err.rms.a.val


def observing(indices, noise=1.0):
    localizer = nd_Id_localization((40,), (2,), indices)
    return {**mods.partial_Id_Obs(40, indices), "noise": noise, "localizer": localizer}


def moving_network():
    def at(ko):
        return mods.Operator(**observing(np.arange(ko % 3, 40, 2 + ko % 2)))

    return {"time_dependent": at}


@pytest.mark.parametrize("network", [lambda: None, moving_network])
@pytest.mark.parametrize(
    "make",
    [
        lambda da: da.LETKF(7, 4, infl=1.04, rot=True),
        lambda da: da.LETKF(N=6, loc_rad=4, taper="Step", fnoise_treatm="Sqrt-Core"),
        lambda da: da.LETKF(7, 4, xN=2.0, infl="-N"),
        lambda da: da.EnKF_N(24, rot=True),
        lambda da: da.EnKF_N(5, dual=True, xN=2.0, g=1),
        lambda da: da.EnKF_N(50, Hess=True, infl=1.01),
        lambda da: da.EnKF("PertObs", 30, infl=1.06),
        lambda da: da.EnKF("DEnKF", N=20),
        lambda da: da.EnKF("Sqrt", N=20, infl=1.04, rot=True),
    ],
)
def test_an_experiment_follows_dappers_own_cycle_by_cycle(make, network):
    HMM = lorenz96(Obs=network())
    HMM.Dyn.noise = mods.GaussRV(C=0.01, M=40)
    found, expected = run(make(ours), HMM), run(make(theirs), HMM)
    assert_allclose(found.stats.mu.a, expected.stats.mu.a, rtol=0, atol=1e-10)
    assert_allclose(found.stats.spread.a, expected.stats.spread.a, rtol=0, atol=1e-10)
    assert set(found.avrgs) == set(expected.avrgs)
    names = {"LETKF": ["ad_inf"], "EnKF": ["trHK"], "EnKF_N": ["trHK", "infl"]}
    for name in names[found.da_method]:
        series = [getattr(xp.stats, name) for xp in (found, expected)]
        values = [one.a if hasattr(one, "a") else one.array for one in series]  # 1.8, or 1.7
        assert_allclose(*values, rtol=0, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize("name", ["EnKF", "EnKF_N", "LETKF"])
def test_the_arguments_are_dappers(name):
    def arguments(da):
        return [(f.name, f.default, f.kw_only) for f in dataclasses.fields(getattr(da, name))]

    assert arguments(ours) == arguments(theirs)


@pytest.mark.parametrize(
    ("make", "published"),
    [
        (lambda: ours.LETKF(N=7, rot=True, infl=1.04, loc_rad=4), 0.22),
        (lambda: ours.EnKF("PertObs", N=40, infl=1.06), 0.22),
        (lambda: ours.EnKF("DEnKF", N=40, infl=1.01), 0.18),
        (lambda: ours.EnKF("Sqrt", N=20, infl=1.04, rot=True), 0.20),
    ],
)
def test_the_published_lorenz96_scores_are_met(make, published, errors_only):
    from dapper.mods.Lorenz96.sakov2008 import HMM

    # One run of 1,000 cycles scatters by about 0.01.
    assert score(run(make(), HMM)) == pytest.approx(published, abs=0.02)


def test_the_localizer_is_asked_once_per_operator():
    HMM, calls = lorenz96(), []
    localizer = HMM.Obs(0).localizer
    HMM.Obs(0).localizer = lambda *arguments: calls.append(arguments) or localizer(*arguments)
    run(ours.LETKF(7, 4, mp=2), HMM)
    assert calls == [(4, "x2y", "GC")]


def test_all_our_filters_run_in_an_experiment_list(errors_only):
    xps = dapper.xpList()
    xps += ours.SpectralEnKF(8, "fft", infl=1.1)
    xps += ours.PiEnKF(10, 4, infl=1.15)
    xps += ours.PiEnKF(40, variant="perturbed-symmetric", infl=1.2)
    xps += ours.ResamplingLETKF(8, 4, scale=0.25)
    xps += ours.ResamplingLETKF(8, 4, criterion="orthogonal", scale=0.25)
    xps += ours.Climatology()
    for xp in xps:
        xp.seed = 3
    xps.launch(lorenz96(cycles=60), save_as=False, liveplots=False, fail_gently=False)
    *scores, climatology = map(score, xps)
    assert max(scores) < 0.6 < 3 < climatology
    table = xps.tabulate_avrgs(["rmse.a"], colorize=False)
    assert all(name in table for name in ("SpectralEnKF", "PiEnKF", "ResamplingLETKF"))


def test_a_method_can_be_copied_and_sent_to_another_process():
    xp = ours.PiEnKF(10, 4, infl=1.15)
    assert pickle.loads(pickle.dumps(xp)) == copy.deepcopy(xp) == xp


def first_cycle(xp, Obs):
    """The forecast, the observations and the analysis mean, with a model that stands still."""
    HMM = lorenz96(cycles=1, Obs=Obs)
    E = HMM.X0.sample(xp.N)
    HMM.X0, HMM.Dyn = mods.RV(40, func=lambda N: E[:N].copy()), mods.Operator(40)
    stats = run(xp, HMM).stats
    return E, stats.yy[0], stats.mu.a[0]


def operators():
    rng, eye = np.random.default_rng(0), np.eye(40)
    dense, correlated = rng.normal(size=(5, 40)), 0.2 * np.eye(3) + 0.1
    yield eye[::-1], 0, np.eye(40)
    yield eye[[3, 30, 8]], 0, np.diag([0.1, 0.2, 0.3])
    yield eye[[3, 3, 8]], 0, np.eye(3)
    yield eye[[3, 30, 8]], 0, correlated
    yield dense, 2.0, np.eye(5)


@pytest.mark.parametrize("shape", [None, (5, 8), (20,)])
@pytest.mark.parametrize(("H", "offset", "R"), list(operators()))
def test_the_spectral_method_is_the_librarys_for_any_linear_operator(H, offset, R, shape):
    Obs = {"M": len(H), "model": lambda x: x @ H.T + offset, "linear": lambda x: H, "noise": R}
    E, y, mean = first_cycle(ours.SpectralEnKF(6, shape=shape), Obs)
    grid = fe.Grid(shape or (40,))
    observations = fe.OperatorObs(H, y - offset, cov=R)
    result = fe.analyze(E.reshape(6, -1, *grid.shape), observations, fe.SpectralEnKF(), grid=grid)
    assert_allclose(mean, result.ensemble.mean(axis=0).ravel(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("xp", "method"),
    [
        (ours.PiEnKF(6, 3.5, "Step"), fe.PiEnKF(radius=3.5, taper="box")),
        (
            ours.ResamplingLETKF(6, 3.5, "Step", B=np.eye(40) + 1),
            fe.LETKF(3.5, taper="box", resampling=fe.Resampling(covariance=np.eye(40) + 1)),
        ),
    ],
)
def test_the_local_methods_are_the_librarys(xp, method):
    indices = np.arange(0, 40, 3)
    Obs = {**observing(indices, 0.25), "localizer": nd_Id_localization((40,), (1,), indices)}
    E, y, mean = first_cycle(xp, Obs)
    stations = fe.PointObs(indices[:, None], y, std=0.5)
    expected = fe.analyze(E, stations, method, grid=fe.Grid((40,), periodic=True)).ensemble
    assert_allclose(mean, expected.mean(axis=0), rtol=0, atol=1e-10)
    assert_allclose(xp.stats.spread.a[0], expected.std(axis=0, ddof=1), rtol=0, atol=1e-10)


def test_every_name_that_is_not_replaced_is_dappers_own():
    starred = {}
    exec("from fastenkf.compat.dapper import *", starred)
    for name, own in vars(dapper.da_methods).items():
        if name[0] != "_":
            assert starred[name] is getattr(ours, name)
            assert (starred[name] is own) == (name not in ("EnKF", "EnKF_N", "LETKF"))
    assert ours.post_process is theirs.post_process
    assert not hasattr(ours, "Nothing")


@pytest.mark.parametrize(
    ("make", "trunc"),
    [
        (lambda da: da.EnKF("Serial ESOPS", 28), 1.0),
        (lambda da: da.EnKF_N(10), 0.9),
        (lambda da: da.LETKF(7, 4, xN=2.0), 0.9),
    ],
)
def test_what_we_cannot_accelerate_runs_dappers_code_with_one_warning(make, trunc, monkeypatch):
    warned = []
    monkeypatch.setattr(ours.analyses, "_announced", set())
    monkeypatch.setattr(ours.analyses.warnings, "warn", lambda text, *_, **__: warned.append(text))
    R = dapper.tools.matrices.CovMat(np.linspace(1, 2, 20), trunc=trunc)
    HMM = lorenz96(cycles=2, Obs=observing(np.arange(0, 40, 2), mods.GaussRV(C=R)))
    expected = run(make(theirs), HMM).stats.mu.a
    for _ in range(2):
        assert_allclose(run(make(ours), HMM).stats.mu.a, expected, rtol=0, atol=1e-12)
    assert sum("DAPPER's own code" in str(text) for text in warned) == 1


@pytest.mark.parametrize(
    ("xp", "extra", "cause"),
    [
        (ours.EnKF("Root", 6), {}, "upd_a must name"),
        (ours.LETKF(6, 4), {}, "needs Obs.localizer"),
        (ours.SpectralEnKF(6), {}, "needs Obs.linear"),
        (ours.SpectralEnKF(6), {"linear": lambda x: np.diag(2 * x)}, "needs a linear Obs"),
        (ours.SpectralEnKF(6, shape=(7,)), {}, "does not divide"),
    ],
)
def test_a_model_that_a_method_cannot_serve_is_refused(xp, extra, cause):
    with pytest.raises(fe.InputError, match=cause):
        first_cycle(xp, {"M": 40, "model": np.square, "noise": 1, **extra})
