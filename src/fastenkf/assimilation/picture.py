"""A cycle's history as one figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.figures import new_figure
from fastenkf.assimilation.history import Record, as_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKED = 60  # more cycles than this are drawn as running means


def draw_history(records: Sequence[Record]) -> Figure:
    if not records:
        raise InputError("there is nothing to draw before the first cycle")
    figure, history = new_figure(10, 6), as_columns(records)
    panels = figure.subplot_mosaic("iiiicc;rrffhh")
    history["inflation"][history["used"] == 0] = np.nan
    window = 1 + (len(records) - 1) // _MOST_MARKED

    def line(panel: str, name: str, label: str, color: str, smooth: bool = False) -> None:
        axes, values, cycles = panels[panel], history[name], np.arange(1, len(records) + 1)
        if smooth and window > 1:
            axes.plot(cycles, values, color=color, alpha=0.2, linewidth=0.6)
            values = _running_mean(
                values, window, power=2 if name in ("innovation", "expected") else 1
            )
        known = np.isfinite(values)
        marker = "." if known.sum() <= _MOST_MARKED else None
        axes.plot(cycles[known], values[known], color=color, marker=marker, label=label)

    line("i", "innovation", "innovation", "C0", True)
    line("i", "expected", "expected", "black", True)
    line("i", "spread", "spread", "C2", True)
    line("c", "used", "used", "C0", True)
    line("c", "dropped", "dropped", "C3", True)
    line("r", "radius", "radius", "C0")
    line("f", "inflation", "inflation", "C0")
    means = f", mean of {window} cycles" * (window > 1)
    panels["i"].set(title=f"Innovations (RMS{means})", ylabel="observation errors")
    titles = {"c": "Observations per cycle", "r": "Radius", "f": "Inflation of the deviations"}
    for key in "icrf":
        _frame(panels[key], titles.get(key), len(records), from_zero=key != "f")
    for key in "ic":
        panels[key].set_ylim(top=1.2 * panels[key].get_ylim()[1])
        panels[key].legend(ncols=3, loc="upper center", frameon=False, columnspacing=1)
    for key, name, why in (("r", "radius", "no radius"), ("f", "inflation", "no single factor")):
        if np.isnan(history[name]).all():
            panels[key].set_yticks([])
            panels[key].text(0.5, 0.5, why, ha="center", transform=panels[key].transAxes)
    _draw_ranks(panels["h"], history["rank_histogram"].sum(axis=0))
    return figure


def _frame(axes: Any, title: str | None, cycles: int, from_zero: bool) -> None:
    axes.set(title=title or axes.get_title(), xlabel="cycle", xlim=(0.5, cycles + 0.5))
    axes.locator_params("x", integer=True, min_n_ticks=1, nbins=5)
    axes.grid(alpha=0.25)
    if from_zero:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def _draw_ranks(axes: Any, counts: Array) -> None:
    axes.bar(np.arange(len(counts)), counts / max(1, counts.sum()), width=0.9)
    axes.axhline(1 / len(counts), color="black", linestyle="--", linewidth=1)
    axes.set(title="Rank histogram", xlabel="members below the observation", ylabel="share")
    axes.locator_params("x", integer=True, nbins=6)


def _running_mean(values: Array, window: int, power: int) -> Array:
    known, ones = np.isfinite(values), np.ones(window)
    total = np.convolve(np.where(known, values, 0) ** power, ones, "same")
    count = np.convolve(known, ones, "same")
    return (total / np.where(count > 0, count, np.nan)) ** (1 / power)
