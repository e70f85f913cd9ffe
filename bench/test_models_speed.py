"""The compiled models against the plain NumPy versions that the tests check them with."""

import numpy as np
import plain_models
import pytest
from sizes import sized

from fastenkf.models import Burgers, Lorenz96, ShallowWater


def compare_steps(compare, name, model, plain, states, steps, against, target):
    steps = sized(steps, 1)
    compare(
        f"{name}, {'×'.join(map(str, states.shape))}, {states.dtype}, steps={steps}",
        lambda: model.step(states, steps, threads=1),
        lambda: plain(states, steps),
        against,
        target,
    )


@pytest.mark.parametrize(
    ("shape", "dtype", "steps", "target"),
    [
        ((40, 4096), "float64", 100, "25×"),
        ((40, 4096), "float32", 100, ""),
        ((1, 4099), "float64", 100, ""),
        ((10, 40), "float64", 1, ""),
    ],
)
def test_lorenz96(compare, shape, dtype, steps, target):
    states = np.random.default_rng(0).normal(2, 3, shape).astype(dtype)
    model, plain, against = Lorenz96(shape[1]), plain_models.lorenz96, "NumPy RK4 with roll"
    compare_steps(compare, "Lorenz 96", model, plain, states, steps, against, target)


@pytest.mark.parametrize(
    ("shape", "dtype", "target"),
    [
        ((20, 3, 64, 64), "float64", "12×"),
        ((20, 3, 64, 64), "float32", ""),
        ((1, 3, 61, 67), "float64", ""),
        ((20, 3, 7, 7), "float64", ""),
    ],
)
def test_shallow_water(compare, shape, dtype, target):
    states = np.random.default_rng(0).normal(0, 50, shape).astype(dtype)
    states[:, 0] += 1e4
    model, plain = ShallowWater(shape[2:]), plain_models.shallow_water
    compare_steps(compare, "Shallow water", model, plain, states, 100, "NumPy slices", target)


def test_burgers(compare):
    model, states = Burgers(), np.random.default_rng(0).normal(0, 3, (25, 144))

    def plain(u, steps):
        return plain_models.burgers(u, steps, model.length / model.n, model.viscosity, model.dt)

    compare_steps(compare, "Burgers", model, plain, states, 48, "NumPy with roll", "")
