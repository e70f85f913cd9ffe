"""Lorenz 96 with every other point observed, where the spectral filter loses."""

from functools import partial

import numpy as np

from fastenkf.methods.letkf import LETKF
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.twin import sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels
from fastenkf.twin.recipes import standard_lorenz96


def run(quick: bool) -> Outcome:
    setup = standard_lorenz96(200 if quick else 600, 100, n=64, where=np.arange(64) % 2 == 0)
    filters = {"LETKF, radius 5": LETKF(5), "DCT": SpectralEnKF()}
    inflation = [1.0, 1.1] if quick else [1.0, 1.025, 1.05, 1.075, 1.1, 1.15]
    rmse = sweep(setup, filters, 5, inflation=inflation, seeds=1 if quick else 3).rmse.mean("seed")
    letkf, dct = rmse.min("inflation")
    return Outcome(
        [Table.of("RMSE; n = 64, N = 5, R = 1", rmse)],
        {
            "the tuned LETKF is below 0.6": letkf < 0.6,
            "the DCT is at best above 1, yet better than the climate's 3.6": 1 < dct < 3.6,
        },
        partial(draw_panels, panels={"Every other point observed, N = 5": rmse}),
        size=(6.0, 3.4),
    )
