"""The look that the experiments' figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_AXIS_LABELS = {"cycle": "analysis cycle", "members": "ensemble size N"}
_MARKERS = "osD^v<>PXh"


def draw_panels(figure: Figure, panels: dict[str, xr.DataArray], label: str = "RMSE") -> None:
    """A titled panel per `(method, x)` array, with a line per method, and one legend for all."""
    from matplotlib.ticker import LogFormatter, MaxNLocator

    methods = list(dict.fromkeys(m for one in panels.values() for m in one.method.values))
    all_axes, lines = figure.subplots(1, len(panels), squeeze=False)[0], {}
    for axes, (title, values) in zip(all_axes, panels.items(), strict=True):
        x = values[values.dims[1]]
        for method, line in zip(values.method.values, values.values, strict=True):
            k = methods.index(method)
            style = {"color": f"C{k % 10}", "marker": _MARKERS[k % 10] * (len(x) <= 30)}
            if method == "Free":
                style = {"color": "black", "linestyle": "--"}
            (lines[method],) = axes.plot(x, line, markersize=4, fillstyle="none", **style)
        axes.set(title=title, xlabel=_AXIS_LABELS.get(str(x.name), x.name))
        axes.grid(alpha=0.25)
        finite = values.values[np.isfinite(values.values)]
        if finite.max() > 8 * finite.min():
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
        if x.name == "members":
            axes.set_xscale("log")
            axes.set_xticks(x.values, x.values)
            axes.set_xticks([], minor=True)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    all_axes[0].set_ylabel(label)
    all_axes[-1].legend(
        lines.values(), lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
