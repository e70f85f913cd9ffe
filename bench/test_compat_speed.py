"""The adapters against the packages that they stand in for."""

import time

import numpy as np
import pytest

from fastenkf.compat.esmda import ESMDA
from fastenkf.compat.filterpy import EnsembleKalmanFilter


@pytest.fixture(scope="module")
def host():
    import dapper_host  # skips these tests alone if DAPPER is missing

    return dapper_host


def analysis_times(host, monkeypatch, xp, HMM):
    """For each cycle, all that happens between the assessments of forecast and analysis."""
    stamps = []
    with monkeypatch.context() as patched:
        patched.setattr(
            host.dapper.stats.Stats, "assess", lambda *_, **__: stamps.append(time.perf_counter())
        )
        xp.assimilate(HMM, *HMM.simulate(), liveplots=False)
    return np.diff(stamps)[1::2]


@pytest.mark.parametrize(
    ("size", "members", "cycles", "settings", "target"),
    [
        (1000, 20, 4, {}, "30×"),
        (40, 10, 30, {}, "20×"),
        (1000, 20, 4, {"infl": 1.04, "rot": True}, ""),
        (40, 10, 30, {"infl": 1.04, "rot": True}, ""),
    ],
)
def test_the_analysis_inside_dappers_letkf(
    host, monkeypatch, record, size, members, cycles, settings, target
):
    HMM, times = host.lorenz96(size, cycles), {host.ours: [], host.theirs: []}
    for _ in range(2):
        for package, found in times.items():
            xp = package.LETKF(members, loc_rad=4, **settings)
            found.extend(analysis_times(host, monkeypatch, xp, HMM)[1:])
    ours, theirs = map(np.median, times.values())
    extras = ", inflated and rotated" if settings else ""
    record(
        f"Analysis per cycle in DAPPER's LETKF, {size:,} variables, N = {members}{extras}",
        f"DAPPER {host.dapper.__version__}",
        theirs / ours,
        target,
        f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms, medians",
    )


@pytest.mark.parametrize(("size", "members"), [(1000, 20), (40, 10)])
def test_dappers_local_analyses(host, compare, size, members):
    HMM = host.lorenz96(size)
    E, Obs = HMM.X0.sample(members), HMM.Obs(0)
    arguments = Obs(E), Obs.noise.C, np.zeros(size), *Obs.localizer(4, "x2y", "GC")
    compare(
        f"local_analyses, {size:,} variables, N = {members}",
        lambda: host.ours.local_analyses(E.copy(), *arguments),
        lambda: host.theirs.local_analyses(E.copy(), *arguments),
        f"DAPPER {host.dapper.__version__}",
    )


@pytest.mark.parametrize(
    ("dtype", "overwrite", "target"),
    [(np.float64, False, "4×"), (np.float64, True, ""), (np.float32, False, "")],
)
def test_one_step_of_esmda(compare, dtype, overwrite, target):
    peer = pytest.importorskip("iterative_ensemble_smoother")
    rng = np.random.default_rng(0)
    X, Y = rng.random((200_000, 100), dtype), rng.standard_normal((5000, 100), dtype)

    def step(kind):
        smoother = kind(np.ones(5000, dtype), np.zeros(5000, dtype), seed=0)
        smoother.prepare_assimilation(Y=Y)
        smoother.assimilate_batch(X=X, overwrite=overwrite)

    compare(
        f"ES-MDA, 200,000 × 100, 5,000 observations, {X.dtype}" + ", overwriting" * overwrite,
        lambda: step(ESMDA),
        lambda: step(peer.ESMDA),
        "iterative_ensemble_smoother",
        target,
    )


@pytest.mark.parametrize(("size", "count", "members"), [(4, 2, 20), (400, 100, 50)])
def test_one_cycle_of_filterpy(compare, size, count, members):
    peer = pytest.importorskip("filterpy.kalman")

    def cycle(kind):
        f = kind(np.zeros(size), np.eye(size), count, 1, members, lambda x: x[:count], np.multiply)
        return lambda: (f.predict(), f.update(np.zeros(count)))

    compare(
        f"filterpy's cycle, {size} variables, {count} observations, N = {members}",
        cycle(EnsembleKalmanFilter),
        cycle(peer.EnsembleKalmanFilter),
        "filterpy",
    )
