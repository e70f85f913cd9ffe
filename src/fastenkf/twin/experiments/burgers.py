"""Klimova: Burgers' equation, every π variant beside the LETKF."""

from dataclasses import replace
from functools import partial

import numpy as np

from fastenkf.grid import Grid
from fastenkf.methods.letkf import LETKF
from fastenkf.methods.pi import PiEnKF
from fastenkf.models import Burgers
from fastenkf.twin import ExtendedPiEnKF, Network, Setup, sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels


def run(quick: bool) -> Outcome:
    wave, band = 10 * np.sin(np.radians(2.5 * np.arange(144))), np.arange(144) // 36
    network = Network(0.1, lambda cycle: band == (cycle - 1) % 4)
    local = Setup(Burgers(), wave, network, cycles=8, steps=6, burn_in=7)
    # With each band at one position, its nodes see all of its data and the other nodes none.
    by_band = replace(local, grid=Grid.points(10.0 * band))
    pi = {
        "π": PiEnKF(),
        "π perturbed": PiEnKF("perturbed"),
        "π symmetric": PiEnKF("perturbed-symmetric"),
        "π extended": ExtendedPiEnKF(),
    }
    filters = {"Free": None, "LETKF": LETKF(3), **pi}
    runs = {
        title: sweep(setup, filters, 25, radius=3, taper="box", seeds=3 if quick else 20)
        for title, setup in {"Band updated": by_band, "Local, ±3 nodes": local}.items()
    }
    rows = {title: scores.rmse.median("seed").to_series() for title, scores in runs.items()}
    whole, near = rows.values()
    return Outcome(
        [Table("Median RMSE at 48 h; N = 25", list(filters), rows)],
        {
            "the local LETKF is below 0.10": near["LETKF"] < 0.10,
            "every π variant is below 0.70 by bands": whole[list(pi)].max() < 0.70,
            "every local π variant is below 0.13": near[list(pi)].max() < 0.13,
        },
        partial(
            draw_panels,
            panels={title: scores.rmse_by_cycle.median("seed") for title, scores in runs.items()},
        ),
    )
