"""Morphing: a misplaced blob and ring, and a storm followed over cycles.

After Mandel et al. (2010), who describe the method and give no figures.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from fastenkf import morphing
from fastenkf._support.arrays import Array
from fastenkf.analysis.call import analyze
from fastenkf.methods.enkf import EnKF
from fastenkf.methods.morphing import MorphingEnKF
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.observations import FieldObs
from fastenkf.twin.outcome import Outcome, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHAPE, MEMBERS, NOISE = (128, 128), 5, 0.05
REFERENCE, TRUTH = (58, 60), (66, 66)
RECTANGLE = np.s_[32:100, 36:104]
PAPER = SpectralEnKF(smoothing=1)
WHOLE, PART = "Morphing + spectral", "The same, data on a rectangle"
FILTERS = {
    "Forecast": None,
    "EnKF": EnKF(),
    "Spectral": PAPER,
    "Morphing + EnKF": MorphingEnKF(EnKF()),
    WHOLE: MorphingEnKF(PAPER),
    PART: MorphingEnKF(PAPER),
}
# The cycled storm, in pixels per cycle. The model has its course wrong.
START, TRUE_VELOCITY, MODEL_VELOCITY = np.array([(40, 32), (5.0, 6.0), (1.0, 7.0)])
CYCLED_FILTERS = {"Free": None, "Spectral": SpectralEnKF(), "Morphing": MorphingEnKF()}


def distance(centre: Any) -> Array:
    y, x = np.indices(SHAPE)
    return np.hypot(y - centre[0], x - centre[1])


def blob(centre: Any) -> Array:
    return np.exp(-(distance(centre) ** 2) / 72)


def ring(centre: Any) -> Array:
    return np.exp(-((distance(centre) - 16) ** 2) / 18)


def rmse(estimate: Array, truth: Array) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def position_error(image: Array) -> float:
    """The distance of the truth from the centre of mass of what exceeds a fifth of the peak."""
    centre = ndimage.center_of_mass(np.maximum(image - image.max() / 5, 0))
    return float(np.hypot(*np.subtract(centre, TRUTH)))


def one_analysis(feature: Any, seed: int) -> dict[str, Array]:
    """Each filter's estimate: the ensemble mean, or with morphing the new reference."""
    rng = np.random.default_rng(seed)
    reference = feature(REFERENCE)
    forecast = morphing.random_ensemble(
        reference, MEMBERS, position_std=6.0, residual_std=0.02, rng=rng
    )
    data = feature(TRUTH) + NOISE * rng.standard_normal(SHAPE)
    part = np.full(SHAPE, np.nan)
    part[RECTANGLE] = data[RECTANGLE]
    estimates = {}
    for name, method in FILTERS.items():
        observed = FieldObs(part if name == PART else data, std=NOISE)
        if method is None:
            estimates[name] = forecast.mean(axis=0)
        elif isinstance(method, MorphingEnKF):
            given = replace(method, reference=reference)
            estimates[name] = analyze(forecast, observed, given, rng=rng).reference
        else:
            estimates[name] = analyze(forecast, observed, method, rng=rng).ensemble.mean(axis=0)
    return estimates


def storm(centre: Array) -> Array:
    """Rain, which is observed, and the ring of cloud around it, which is not."""
    return np.stack([blob(centre), ring(centre)])


def advance(state: Array) -> Array:
    return morphing.warp(state, np.broadcast_to(-MODEL_VELOCITY[:, None, None], (2, *SHAPE)))


def cycle(method: Any, cycles: int, seed: int) -> tuple[Array, Array]:
    """The errors `(cycles, 2)` of the mean rain and cloud, and the last mean."""
    rng = np.random.default_rng(seed)
    reference = storm(START)
    ensemble, errors = np.stack([reference] * MEMBERS), []
    model_error = partial(morphing.random_ensemble, position_std=2.0, residual_std=0.005, rng=rng)
    for step in range(1, cycles + 1):
        truth = storm(START + step * TRUE_VELOCITY)
        ensemble = np.concatenate([model_error(advance(member), 1) for member in ensemble])
        if method is not None:
            if isinstance(method, MorphingEnKF):
                method = replace(method, reference=_named(advance(reference)))
            data = FieldObs(truth[0] + NOISE * rng.standard_normal(SHAPE), NOISE, variable="rain")
            result = analyze(_named(ensemble), data, method, bounds=(0, None), rng=rng)
            ensemble = _stacked(result.ensemble)
            reference = reference if result.reference is None else _stacked(result.reference)
        errors.append(list(map(rmse, ensemble.mean(axis=0), truth)))
    return np.array(errors), ensemble.mean(axis=0)


def _named(states: Array) -> dict[str, Array]:
    return {"rain": states[..., 0, :, :], "cloud": states[..., 1, :, :]}


def _stacked(states: dict[str, Array]) -> Array:
    return np.stack([states["rain"], states["cloud"]], axis=-3)


def is_one_feature(image: Array) -> bool:
    return ndimage.label(image > 0.5)[1] == 1 and 0.95 <= image.max() <= 1.05


def run(quick: bool) -> Outcome:
    seeds, cycles = (2, 4) if quick else (10, 10)
    rows: dict[str, list[float]] = {name: [] for name in FILTERS}
    claims = {}
    for feature in (blob, ring):
        runs = [one_analysis(feature, seed) for seed in range(seeds)]
        for name, row in rows.items():
            row.append(float(np.median([position_error(one[name]) for one in runs])))
            row.append(float(np.median([rmse(one[name], feature(TRUTH)) for one in runs])))
        for name, data in ((WHOLE, "everywhere"), (PART, "on a rectangle")):
            position, error = rows[name][-2:]
            claims[
                f"with data {data}, morphing leaves one {feature.__name__} of peak 0.95 to 1.05, "
                "within 0.6 px and an RMSE of 0.01"
            ] = position < 0.6 and error < 0.01 and all(is_one_feature(one[name]) for one in runs)

    cycled = {name: cycle(method, cycles, 0) for name, method in CYCLED_FILTERS.items()}
    late = {name: errors[cycles // 2 :].mean(axis=0) for name, (errors, _) in cycled.items()}
    claims[
        "cycled, morphing has under half the spectral filter's error in the unobserved cloud"
    ] = late["Morphing"][1] < 0.5 * late["Spectral"][1]
    columns = ["Blob, px", "Blob, RMSE", "Ring, px", "Ring, RMSE"]
    tables = [
        Table(f"One analysis: position error and RMSE, medians of {seeds} seeds", columns, rows),
        Table(
            f"A moving storm: RMSE over cycles {cycles // 2 + 1} to {cycles}",
            ["Rain (observed)", "Cloud (unobserved)"],
            {name: errors.tolist() for name, errors in late.items()},
        ),
    ]
    return Outcome(tables, claims, partial(draw, runs[0], cycled), size=(10.0, 5.2))


def draw(rings: dict[str, Array], cycled: dict[str, tuple[Array, Array]], figure: Figure) -> None:
    top, bottom = figure.subplots(2, 4)
    cycles = len(cycled["Free"][0])

    def show(axis: Any, title: str, image: Array, truth: Array) -> None:
        axis.imshow(image, vmin=0, vmax=1, cmap="Blues")
        axis.contour(truth, [0.5], colors="tab:red", linewidths=0.7)
        axis.set(title=title, xticks=[], yticks=[])

    for axis, name in zip(top, ("Forecast", "EnKF", "Spectral", WHOLE), strict=True):
        show(axis, name, rings[name], ring(TRUTH))
    for axis, (name, (errors, mean)) in zip(bottom, cycled.items(), strict=False):
        show(axis, name, mean[1], ring(START + cycles * TRUE_VELOCITY))
        bottom[3].plot(np.arange(1, cycles + 1), errors[:, 1], marker=".", label=name)
    top[0].set_ylabel("One analysis; truth in red")
    bottom[0].set_ylabel(f"Unobserved cloud, cycle {cycles}")
    bottom[3].set(xlabel="Cycle", title="RMSE of the cloud", ylim=(0, 0.28))
    bottom[3].legend(loc="upper left", frameon=False)
