"""Small experiments for NEDAS, or a skip without it."""

import signal
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

pytest.importorskip("NEDAS", minversion="1.3")

from NEDAS.assim_tools import assimilators, localization
from NEDAS.core.scheme import _seed_numba_rng

from fastenkf.compat import nedas as ours


def configuration(model, folder, assimilator="fastenkf", **changes):
    """A few cycles of one of NEDAS's own models, with synthetic observations."""
    name, hours, settings, observed = {
        "lorenz96": ("state", 6, {}, {"nobs": 30, "hroi": 8}),
        "vort2d": (
            "velocity",
            1,
            {"nx": 16, "ny": 16, "dx": 3e5, "dt": 3600, "Rmw": 9e5},
            {"nobs": 40, "hroi": 1e6},
        ),
    }[model]
    paths = {"ens_init_dir": "{work_dir}/initial", "truth_dir": "{work_dir}/truth"}
    obs = {
        "name": name,
        "dataset_src": "synthetic",
        "model_src": model,
        "err": {"type": "normal", "std": 0.5},
    }
    obs |= {"vroi": "inf", "troi": "inf"} | observed | changes.pop("obs", {})
    settings = settings | paths | {"ens_run_strategy": "scheduler"} | changes.pop("settings", {})
    return {
        "work_dir": str(folder),
        "io_mode": "online",
        "nens": 10,
        "seed": 1,
        "quiet": True,
        "interactive": False,
        "run_diagnose": False,
        "time_start": "2001-01-01T00:00:00Z",
        "time_end": f"2001-01-01T{3 * hours:02}:00:00Z",
        "cycle_period": hours,
        "grid_def": {"type": model},
        "state_def": [
            {"name": name, "model_src": model, "var_type": "field", "err_type": "normal"}
        ],
        "model_def": {model: settings},
        "obs_def": [obs],
        "dataset_def": {
            "synthetic": {"model_src": model, "obs_window_min": -hours, "obs_window_max": 0}
        },
        "assimilator_def": {"type": assimilator},
        "transform_def": None,
        "diag": None,
    } | changes


def run(settings):
    """The scheme, after it has run."""
    # Its handler of SIGTERM would outlive it and kill the whole process group, and its vortex
    # model would seed NumPy from the clock.
    np.random.seed(0)  # noqa: NPY002
    with patch.object(signal, "signal"), patch.object(np.random, "seed"):
        scheme = ours.get_scheme(**settings)
        scheme()
    return scheme


def packed(grid, rng, count, members=8, layers=2, **records):
    """A partition's fields and observations, as NEDAS hands them to an assimilator."""
    x, y = grid.x.ravel(), grid.y.ravel()
    records = {"hroi": [4.0], "vroi": [np.inf], "troi": [np.inf]} | records
    sets, at = len(records["hroi"]), rng.integers(len(x), size=count)
    state = rng.normal(3, 1, (members, layers, len(x)))
    fields = {"x": x, "y": y, "z": np.zeros((layers, len(x))), "t": np.zeros(layers)}
    fields |= {"var_id": np.arange(layers) % 2, "state_prior": state}
    obs = {"impact_on_variable": np.ones((sets, 2)), "obs_rec_id": np.arange(count) % sets}
    obs |= {name: np.array(one, float) for name, one in records.items()}
    obs |= {"x": x[at] + rng.uniform(0, 0.5, count), "y": y[at] + rng.uniform(0, 0.5, count)}
    obs |= {"z": rng.uniform(0, layers, count), "t": rng.uniform(-3, 3, count)}
    obs |= {"obs": rng.normal(3, 1, count), "err_std": rng.uniform(0.5, 2, count)}
    return fields, obs | {"obs_prior": state[:, 0, at] + 0.1 * rng.normal(size=(members, count))}


def analysis(
    kind, grid, fields, obs, tapers=("gaspari_cohn", "gaspari_cohn", "exponential"), **settings
):
    """The assimilator of type `kind` on one partition, in as much of a context as it needs."""
    fields = fields | {"state_prior": fields["state_prior"].copy()}
    whole = (0, grid.nx, 1, 0, grid.ny, 1) if grid.x.ndim == 2 else np.arange(grid.x.size)
    axes = "horizontal", "vertical", "temporal"
    functions = map(localization.get_localization_func_component, tapers)
    c = SimpleNamespace(
        config=SimpleNamespace(assimilator_def={"type": kind} | settings, niter=1, nproc=1),
        comm=SimpleNamespace(Get_rank=lambda: 0, bcast=lambda value, root: value),
        localization_funcs=dict(zip(axes, functions, strict=True)),
        state=SimpleNamespace(
            state_prior=None, state_z=None, partitions=[whole], par_list={0: [0]},
            pack_local_state_data=lambda *_: fields, unpack_local_state_data=lambda *_: None,
        ),
        obs=SimpleNamespace(
            lobs=None, lobs_prior=None, info=SimpleNamespace(records={}),
            pack_local_obs_data=lambda *_: obs,
        ),
        grid=grid, iter=0, pid_mem=0, nens=len(fields["state_prior"]),
    )  # fmt: skip
    assimilator = assimilators.get_assimilator(c)
    _seed_numba_rng(0)  # the rotation's generator, which is NumPy's if there is no Numba
    assimilator.assimilation_algorithm(c)
    return fields["state_prior"]
