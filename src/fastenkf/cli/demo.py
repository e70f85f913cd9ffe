"""Correct a synthetic ensemble with a noisy image, and draw the result."""

import argparse
import time
from pathlib import Path

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.analysis.call import analyze
from fastenkf.cli.output import check_picture, new_figure, whole_file
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.models.random_fields import random_field
from fastenkf.observations import FieldObs

_SHAPE, _MEMBERS, _DATA_STD = (512, 512), 8, 1.0
_PICTURE = Path("fastenkf-demo.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"where to save the picture (default: {_PICTURE})"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(arguments: argparse.Namespace) -> int:
    rng = np.random.default_rng(1)
    weather = random_field(_SHAPE, alpha=2.5, rng=rng)
    runs = weather + random_field(_SHAPE, _MEMBERS + 1, alpha=1.6, rng=rng)
    truth, forecast = runs[0], runs[1:]
    image = truth + _DATA_STD * rng.standard_normal(_SHAPE)

    observations, method = FieldObs(image, _DATA_STD), SpectralEnKF()
    analyze(forecast[:2, :8, :8], FieldObs(image[:8, :8], 1.0), method)  # loads FFTW
    start = time.perf_counter()
    analysis = analyze(forecast, observations, method, rng=rng).ensemble
    seconds = time.perf_counter() - start

    panels = {"forecast": forecast.mean(axis=0), "data": image, "analysis": analysis.mean(axis=0)}
    errors = {name: float(np.sqrt(np.mean((one - truth) ** 2))) for name, one in panels.items()}
    print(f"Spectral EnKF: {_MEMBERS} members of {_SHAPE[0]}x{_SHAPE[1]}, one noisy image")
    print(f"  RMSE of the data      {errors['data']:.3f}")
    print(f"  RMSE before           {errors['forecast']:.3f}")
    print(f"  RMSE after            {errors['analysis']:.3f}")
    print(f"  time of the analysis  {1e3 * seconds:.0f} ms")
    _draw({"truth": truth, **panels}, errors, arguments)
    return 0


def _draw(
    panels: dict[str, Array], errors: dict[str, float], arguments: argparse.Namespace
) -> None:
    path = arguments.plot or _PICTURE
    try:
        check_picture(path)
    except InputError as error:
        if arguments.plot:
            raise
        print(f"No picture: {error}")
        return
    figure, limit = new_figure(13, 3.5), np.abs(panels["truth"]).max()
    all_axes = figure.subplots(1, len(panels))
    for axes, (name, field) in zip(all_axes, panels.items(), strict=True):
        picture = axes.imshow(field, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
        axes.set_title(f"{name}, RMSE {errors[name]:.2f}" if name in errors else name)
        axes.set_axis_off()
    figure.colorbar(picture, ax=all_axes, shrink=0.85)
    # The default name is the demo's own, so that the demo can be run twice.
    with whole_file(path, overwrite=arguments.overwrite or not arguments.plot) as scratch:
        figure.savefig(scratch, dpi=100)
    print(f"Picture saved as {path}")
