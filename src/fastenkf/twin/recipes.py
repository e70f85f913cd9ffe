"""The setups and filters that several experiments share."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.methods.base import Method
from fastenkf.methods.enkf import EnKF
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.models import Lorenz96, ShallowWater
from fastenkf.twin.setup import Network, Setup

Start = Callable[[np.random.Generator, int], tuple[Array, Array]]


def paper_filter(basis: str, partial: str = "exact") -> SpectralEnKF:
    """The spectral filter as Kasanický et al. (2015) give it."""
    return SpectralEnKF(basis, smoothing=1, center=False, partial=partial)


def paper_filters(*bases: str) -> dict[str, Method | None]:
    """The free run, the EnKF, and the paper's filter in each basis."""
    spectral = {b.upper() if b.isalpha() else b: paper_filter(b) for b in bases}
    return {"Free": None, "EnKF": EnKF(), **spectral}


def climate_start(model: Lorenz96) -> Start:
    """The truth and the members as independent states of the model's climate."""

    def start(rng: np.random.Generator, members: int) -> tuple[Array, Array]:
        states = model.step(rng.normal(0.0005, 0.1, (1 + members, model.n)), round(10 / model.dt))
        return states[0], states[1:]

    return start


def paper_lorenz96(n: int, cycles: int, where: Array | None = None, noisy: bool = False) -> Setup:
    """Lorenz 96 as in Kasanický et al. (2015): one analysis per unit of time, with R = 0.04."""
    model, network = Lorenz96(n), Network(0.2, where, noisy=noisy)
    return Setup(model, climate_start(model), network, cycles, steps=100, burn_in=cycles // 2)


def standard_lorenz96(cycles: int, burn_in: int, n: int = 40, where: Array | None = None) -> Setup:
    """An analysis every 0.05 units of time with R = 1, from members close to the truth."""
    model = Lorenz96(n, dt=0.05)

    def start(rng: np.random.Generator, members: int) -> tuple[Array, Array]:
        truth, _ = climate_start(model)(rng, 0)
        return truth, truth + rng.standard_normal((members, n))

    return Setup(model, start, Network(1.0, where), cycles, burn_in=burn_in)


def paper_shallow_water(dt: float, most_members: int) -> tuple[Setup, Setup]:
    """The basin of Kasanický et al. (2015), with everything and with the depth alone observed.

    The background's first wave is displaced from the truth's. It is perturbed after four hours,
    and analysed five times, a minute apart, from five hours on.
    """
    model, minute = ShallowWater((64, 64), dt=dt), round(60 / dt)
    truth = model.step(_raised_water(16, 16), 299 * minute)
    snapshots = [model.step(_raised_water(20, 22), 240 * minute)]
    for _ in range(120):
        snapshots.append(model.step(snapshots[-1], minute))
    deviations = (snapshots - np.mean(snapshots, axis=0)) / np.sqrt(120)
    variables = dict(zip(("h", "hu", "hv"), np.eye(3, dtype=bool)[..., None, None], strict=True))

    @cache
    def ensemble(seed: int) -> Array:
        rng = np.random.default_rng(seed)
        noise = [_tapered_draw(deviations, rng) for _ in range(most_members)]
        return model.step(snapshots[0] + noise, 59 * minute)

    def observing(where: Array | None) -> Setup:
        return Setup(
            model,
            lambda rng, members: (truth, ensemble(int(rng.integers(2**63)))[:members]),
            Network(np.sqrt(1000.0), where, noisy=False),
            cycles=5, steps=minute, burn_in=4, regions=variables,
        )  # fmt: skip

    return observing(None), observing(variables["h"])


def _raised_water(column: int, row: int) -> Array:
    x = np.linspace(-1, 1, 32)
    state = np.zeros((3, 64, 64))
    state[0] = 10_000
    state[0, row : row + 32, column : column + 32] += 1000 * np.exp(-5 * (x[:, None] ** 2 + x**2))
    return state


def _tapered_draw(deviations: Array, rng: np.random.Generator) -> Array:
    """A draw from the deviations' covariance, tapered by M ⊗ A ⊗ A, without forming it."""
    cells = np.arange(64)
    along = np.linalg.cholesky(np.exp(-np.abs(cells[:, None] - cells))).astype(np.float32)
    between = np.linalg.cholesky(0.9 + 0.1 * np.eye(3)).astype(np.float32)
    fields = along @ rng.standard_normal(deviations.shape, np.float32) @ along.T
    mixed = between @ fields.reshape(len(deviations), 3, -1)
    return np.einsum("kvyx,kvyx->vyx", deviations, mixed.reshape(deviations.shape))
