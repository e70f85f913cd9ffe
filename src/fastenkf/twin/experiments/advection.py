"""Advection with 2 to 5 members, where the spectral filter beats a tuned LETKF."""

from functools import partial

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.grid import Grid
from fastenkf.methods.letkf import LETKF
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.twin import Network, Setup, sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels
from fastenkf.twin.recipes import paper_filter

POINTS, DAMPING = 128, 0.9


def spectrum() -> Array:
    k = np.fft.fftfreq(POINTS, 1 / POINTS)
    smooth, rough = np.exp(-((k / 3) ** 2) / 2), 1 / (1 + (k / 10) ** 2)
    return 0.8 * smooth / smooth.mean() + 0.2 * rough / rough.mean()


def kalman_filter_error() -> float:
    """The exact filter treats each Fourier mode alone, and soon reaches its steady state."""
    variance = climate = spectrum()
    for _ in range(200):
        forecast = DAMPING**2 * variance + (1 - DAMPING**2) * climate
        variance = forecast / (1 + forecast)
    return float(np.sqrt(variance.mean()))


def tuned_letkf(setup: Setup, members: int, seeds: int, quick: bool) -> xr.DataArray:
    """The error at the radius and inflation that do best on the first two seeds."""
    radius, inflation = ([6, 12], [1.1]) if quick else ([4, 6, 9, 13], [1.0, 1.1, 1.2, 1.4])
    trials = sweep(
        setup, LETKF(1), members, radius=radius, inflation=inflation, seeds=min(seeds, 2)
    )
    radius, inflation = trials.rmse.mean("seed").to_series().idxmin()
    scores = sweep(setup, LETKF(1), [members], radius=radius, inflation=inflation, seeds=seeds)
    return scores.rmse.mean("seed")


def run(quick: bool) -> Outcome:
    amplitude = np.sqrt(spectrum())

    def fields(rng: np.random.Generator, count: int) -> Array:
        return np.fft.ifft(amplitude * np.fft.fft(rng.standard_normal((count, POINTS)))).real

    setup = Setup(
        lambda x: DAMPING * np.roll(x, 1, axis=-1),
        lambda rng, members: (fields(rng, 1)[0], fields(rng, members)),
        Network(1.0),
        cycles=120,
        burn_in=20,
        model_noise=lambda rng, count: np.sqrt(1 - DAMPING**2) * fields(rng, count),
        grid=Grid(POINTS, periodic=True),
    )
    sizes, seeds = ([2, 5], 1) if quick else ([2, 3, 5], 10)
    tuned = xr.concat([tuned_letkf(setup, n, seeds, quick) for n in sizes], "members")
    spectral = {"The paper's DCT": paper_filter("dct"), "DCT, defaults": SpectralEnKF()}
    paper, default = (
        sweep(setup, spectral, sizes, seeds=seeds).rmse.mean("seed").drop_vars("method")
    )
    exact = xr.full_like(tuned, kalman_filter_error())
    labels = ["Tuned LETKF", *spectral, "Exact Kalman filter"]
    rmse = xr.concat([tuned, paper, default, exact], "method").assign_coords(method=labels)
    return Outcome(
        [Table.of("RMSE in cycles 21 to 120; n = 128, all observed, R = 1", rmse)],
        {
            "the untuned DCT is below 0.50 with 2 members": default.loc[2] < 0.50,
            "it beats the tuned LETKF at every size": (default < tuned).all(),
        },
        partial(draw_panels, panels={"Damped advection": rmse}, references=labels[-1:]),
        size=(6.5, 3.4),
    )
