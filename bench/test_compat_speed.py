"""The adapters against the packages that they stand in for."""

import sys
import time

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from sizes import sized

from fastenkf.compat import esmda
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
        (1000, 20, 2, {"xN": 2.0}, ""),
    ],
)
def test_the_analysis_inside_dappers_letkf(
    host, monkeypatch, record, size, members, cycles, settings, target
):
    HMM, times = host.lorenz96(sized(size, 40), sized(cycles, 1)), {host.ours: [], host.theirs: []}
    for _ in range(sized(2, 1)):
        for package, found in times.items():
            xp = package.LETKF(members, loc_rad=4, **settings)
            found.extend(analysis_times(host, monkeypatch, xp, HMM)[1:])
    ours, theirs = map(np.median, times.values())
    extras = ", inflated and rotated" * ("rot" in settings) + ", with xN" * ("xN" in settings)
    record(
        f"Analysis per cycle in DAPPER's LETKF, {size:,} variables, N = {members}{extras}",
        f"DAPPER {host.dapper.__version__}",
        theirs / ours,
        target,
        f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms, medians",
    )


@pytest.mark.parametrize(("size", "members"), [(1000, 40), (40, 24)])
def test_the_analysis_inside_dappers_enkf_n(host, monkeypatch, record, size, members):
    HMM = host.lorenz96(sized(size, 40), sized(8, 1))
    ours, theirs = (
        np.median(analysis_times(host, monkeypatch, package.EnKF_N(members), HMM)[1:])
        for package in (host.ours, host.theirs)
    )
    record(
        f"Analysis per cycle in DAPPER's EnKF_N, {size:,} variables, N = {members}",
        f"DAPPER {host.dapper.__version__}",
        theirs / ours,
        detail=f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms, medians",
    )


@pytest.mark.parametrize(("size", "members"), sized([(1000, 20), (40, 10)], [(40, 10)]))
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
    X = rng.random((sized(200_000, 10), 100), dtype)
    Y = rng.standard_normal((sized(5000, 10), 100), dtype)

    def step(kind):
        smoother = kind(np.ones(len(Y), dtype), np.zeros(len(Y), dtype), seed=0)
        smoother.prepare_assimilation(Y=Y)
        smoother.assimilate_batch(X=X, overwrite=overwrite)

    compare(
        f"ES-MDA, 200,000 × 100, 5,000 observations, {X.dtype}" + ", overwriting" * overwrite,
        lambda: step(esmda.ESMDA),
        lambda: step(peer.ESMDA),
        "iterative_ensemble_smoother",
        target,
    )


def reservoir(side, count, length):
    """100 smooth fields, their values at `count` wells, and each cell's squared distances."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(side, side, 100)), (length, length, 0), mode="wrap")
    X, wells = fields.reshape(-1, 100) / fields.std(), rng.choice(side * side, count, replace=False)
    i, j = np.divmod(np.arange(len(X), dtype=float), side)
    return X, X[wells], lambda: (i[:, None] - i[wells]) ** 2 + (j[:, None] - j[wells]) ** 2


# The peer solves once for each mask or parameter, so it may do a `share` of a batch in which
# nearly all differ.
@pytest.mark.parametrize(
    ("name", "side", "count", "variant", "share"),
    [
        ("AdaptiveESMDA", 140, 1000, "", 0.1),
        ("AdaptiveESMDA", 140, 1000, "a callback", 0.1),
        ("AdaptiveESMDA", 140, 300, "correlated errors", 1),
        ("AdaptiveESMDA", 300, 50, "", 1),
        ("TaperedAdaptiveESMDA", 120, 200, "", 0.02),
        ("LocalizedESMDA", 140, 1000, "taper radius 20", 1),
        ("LocalizedESMDA", 140, 1000, "taper radius 200", 1),
    ],
)
def test_one_step_of_a_localized_esmda(
    compare, record, peak_bytes, name, side, count, variant, share
):
    peer = pytest.importorskip("iterative_ensemble_smoother")
    theirs = getattr(peer, name, None) or getattr(peer.esmda_adaptive, name)
    X, Y, squared_distances = reservoir(sized(side, 10), sized(count, 5), 3 if count > 50 else 10)
    covariance, options = np.full(len(Y), 0.25), {"n_jobs": 1}
    if variant == "correlated errors":
        covariance = 0.2 * np.eye(len(Y)) + 0.05
    elif variant == "a callback":
        options["correlation_callback"] = lambda correlations, _: np.abs(correlations) > 0.3
    elif variant:
        taper = np.maximum(1 - squared_distances() / float(variant.split()[-1]) ** 2, 0) ** 2
        options = {"localization_callback": lambda K: K * taper}

    def prepared(kind):
        smoother = kind(covariance, np.zeros(len(Y)), seed=0)
        smoother.prepare_assimilation(Y=Y)
        return smoother

    case = f"{name}, {len(X):,} × 100, {len(Y):,} observations" + f", {variant}" * bool(variant)
    compare(
        case,
        lambda: prepared(getattr(esmda, name)).assimilate_batch(X=X, **options),
        lambda: prepared(theirs).assimilate_batch(X=X[: round(share * len(X))], **options),
        "iterative_ensemble_smoother",
        "5×",
        rounds=2,
        share=share,
    )
    smoother = prepared(getattr(esmda, name))
    peak = peak_bytes(lambda: smoother.assimilate_batch(X=X, **options))
    record(f"Memory of {case}", "the parameters", peak / X.nbytes, "at most 1.5×")


@pytest.mark.parametrize(("members", "levels"), [(20, False), (40, False), (20, True)])
def test_the_local_analysis_of_nedas(compare, members, levels):
    host = pytest.importorskip("nedas_host")
    from NEDAS.grid import Grid

    side, layers = sized(24 if levels else 40, 6), 5 if levels else 2
    grid = Grid.regular_grid(None, 0, side, 0, side, 1.0, cyclic_dim="xy")
    records = {"hroi": [8.0], "vroi": [2.0 if levels else np.inf]}
    fields, obs = host.packed(
        grid, np.random.default_rng(0), side**2 // 4, members, layers, **records
    )
    fields["z"] += np.arange(layers)[:, None]
    compare(
        f"NEDAS's ETKF, {side}² points, {layers} {'levels' if levels else 'fields'}, N = {members}",
        lambda: host.analysis("fastenkf", grid, fields, obs),
        lambda: host.analysis("ETKF", grid, fields, obs),
        "NEDAS " + ("with" if "numba" in sys.modules else "without") + " Numba",
        "20×",
        rounds=2,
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
