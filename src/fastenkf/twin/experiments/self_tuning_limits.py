"""Self-tuning on models that are not chaotic, where it does not always win."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fastenkf import twin
from fastenkf._support.arrays import Array
from fastenkf.grid import Grid
from fastenkf.methods.letkf import LETKF
from fastenkf.models import ShallowWater
from fastenkf.models.random_fields import random_field
from fastenkf.twin.experiments.self_tuning import draw
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.recipes import paper_shallow_water

RADII, FACTORS = np.array([5, 10, 20]), [1.0, 1.03, 1.1]  # radii in grid steps


def shallow_water(is_rough: bool, size: int, cycles: int) -> twin.Setup:
    """The depth alone is observed, at every fourth point of each axis, and scored."""

    def smooth(rng: np.random.Generator, members: int) -> tuple[Array, Array]:
        states = np.zeros((1 + members, 3, size, size))
        states[:, 0] = 10_000 + random_field((size, size), 1 + members, alpha=2.5, std=50, rng=rng)
        return states[0], states[1:]

    seen, depth = np.zeros((3, size, size), bool), np.eye(3, dtype=bool)[0, :, None, None]
    seen[0, ::4, ::4] = True
    model, network = ShallowWater((size, size), dt=15.0), twin.Network(10.0, seen)
    setup = twin.Setup(
        model, smooth, network, cycles, steps=20, burn_in=cycles // 2, regions={"h": depth}
    )
    return replace(setup, start=paper_shallow_water(15.0, 20)[0].start) if is_rough else setup


def drift() -> twin.Setup:
    """A damped field that moves one cell a step. The members get the truth's kind of noise."""
    shape = 48, 64
    return twin.Setup(
        lambda states: 0.95 * np.roll(states, 1, axis=-1), np.zeros(shape),
        twin.Network(0.2, np.random.default_rng(0).random(shape) < 0.05), 60, burn_in=30,
        model_noise=lambda rng, count: random_field(shape, count, alpha=1.5, std=0.3, rng=rng),
        grid=Grid(shape, periodic=(False, True)),
    )  # fmt: skip


def run(quick: bool) -> Outcome:
    smooth = "Shallow water, smooth errors"
    setups = {smooth: shallow_water(False, *((24, 6) if quick else (64, 24)))}
    if not quick:
        setups["Shallow water, errors finer than the network"] = shallow_water(True, 64, 24)
        setups["Drift with model noise"] = drift()
    tuned, fixed, rows = {}, {}, {}
    for name, setup in setups.items():
        step = float((setup.grid or setup.model.grid).coordinates([1]).max())  # type: ignore[union-attr]
        scores = twin.sweep(setup, LETKF(1), 20, radius=step * RADII, inflation=FACTORS)
        fixed[name] = scores.rmse.values.ravel()
        tuned[name], plain, free = (
            twin.run(setup, method, 20, inflation=inflation).rmse.item()
            for method, inflation in ((LETKF("auto"), "auto"), (LETKF("auto"), None), (None, None))
        )
        rows[name] = [tuned[name], plain, fixed[name].min(), np.median(fixed[name]), free]
    columns = ["Self-tuned", "Only the radius", "Best of nine", "Their median", "Free"]
    return Outcome(
        [Table("RMSE of the LETKF; N = 20", columns, rows)],
        {
            "smooth errors fall to under half of the free run's": tuned[smooth]
            < rows[smooth][-1] / 2
        },
        partial(draw, tuned, fixed),
        size=(9.0, 2.0),
    )
