"""Imports DAPPER without its side effects on the home folder and the BLAS, or skips."""

import os
import tempfile
from importlib.util import find_spec
from unittest.mock import patch

import pytest

if find_spec("dapper") is None:
    pytest.skip("DAPPER is not installed", allow_module_level=True)

import matplotlib.font_manager
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be restored)
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
_home = tempfile.TemporaryDirectory()
with patch.dict(os.environ, HOME=_home.name, USERPROFILE=_home.name), threadpool_limits():
    import dapper
    import dapper.da_methods.ensemble
    import dapper.mods.Lorenz96
    import dapper.tools.localization

    import fastenkf.compat.dapper as ours

theirs = dapper.da_methods.ensemble
nd_Id_localization = dapper.tools.localization.nd_Id_localization
__all__ = ["dapper", "lorenz96", "nd_Id_localization", "ours", "theirs"]


def lorenz96(size=40, cycles=8, Obs=None):
    """The setting of Sakov and Oke (2008) on a ring of `size`, started on the attractor."""
    mods, model = dapper.mods, dapper.mods.Lorenz96
    start = model.x0(size) + dapper.set_seed(1).normal(size=size)
    for _ in range(200):
        start = model.step(start, 0, 0.05)
    if Obs is None:
        localizer = nd_Id_localization((size,), (2,))
        Obs = {**mods.Id_Obs(size), "noise": 1, "localizer": localizer}
    if not dapper.__version__.startswith("1.7"):  # later versions take no dictionary
        Obs = Obs.get("time_dependent") or mods.Operator(**Obs)
    return mods.HiddenMarkovModel(
        {"M": size, "model": model.step, "noise": 0},
        Obs,
        mods.Chronology(0.05, dko=1, Ko=cycles, BurnIn=0.01 * cycles),
        mods.GaussRV(mu=start, C=0.1),
    )
