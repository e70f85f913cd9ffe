"""The look that the experiments' figures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastenkf._support.arrays import Array

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_AXIS_LABELS = {"cycle": "analysis cycle", "members": "ensemble size N"}
_MARKERS, _DASHES = "osD^v<>Ph", ("--", ":")


def draw_panels(
    figure: Figure,
    panels: dict[str, xr.DataArray],
    label: str = "RMSE",
    references: Sequence[str] = ("Free",),
) -> None:
    """A titled panel per `(method, x)` array, with a line per method, and one legend for all.

    `references` are drawn in black. A cross ends a line that blows up from there on.
    """
    all_axes, lines = figure.subplots(1, len(panels), squeeze=False)[0], {}
    for axes, (title, values) in zip(all_axes, panels.items(), strict=True):
        x = values[values.dims[1]]
        for k, (method, line) in enumerate(zip(values.method.values, values.values, strict=True)):
            style: dict[str, Any] = {"color": f"C{k}", "marker": _MARKERS[k], "markersize": 4}
            if method in references:
                style = {"color": "black", "ls": _DASHES[references.index(method)], "zorder": 3}
            (lines[method],) = axes.plot(x, line, fillstyle="none", **style)
            if np.isinf(line[-1]):
                last = np.flatnonzero(np.isfinite(line))[-1:]
                (lines["blows up next"],) = axes.plot(x[last], line[last], "kx", markersize=9)
        axes.set(title=title, xlabel=_AXIS_LABELS.get(str(x.name), x.name))
        axes.grid(alpha=0.25)
        _scale_axes(axes, x, values.values[np.isfinite(values.values)])
    all_axes[0].set_ylabel(label)
    names = sorted(lines, key=lambda name: name == "blows up next")
    all_axes[-1].legend(
        [lines[name] for name in names],
        names,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )


def _scale_axes(axes: Any, x: xr.DataArray, y: Array) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    if y.max() > 8 * y.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if y.max() < 500 * y.min() else (1,))
        )
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_locator(NullLocator())
    if x.name == "members":
        axes.set_xscale("log")
        axes.set_xticks(x.values, x.values)
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
