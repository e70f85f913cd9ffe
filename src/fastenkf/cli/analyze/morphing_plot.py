"""The picture of a morphing analysis: forecast, data, analysis and displacement."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastenkf._support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARROWS_ACROSS = 16


def draw_morphing(
    figure: Figure, *, forecast: Array, data: Array, analysis: Array, displacement: Array,
    title: str, y_down: bool = True,
) -> None:  # fmt: skip
    """Fill an empty figure from images `(ny, nx)`, NaN in their gaps, and `result.displacement`."""
    axes = figure.subplots(1, 4, sharex=True, sharey=True)
    images = {"Forecast mean": forecast, "Data": data, "Analysis mean": analysis}
    low, high = np.nanpercentile(np.stack(list(images.values())), [0.1, 99.9])
    for axis, (name, image) in zip(axes, images.items(), strict=False):
        shown = axis.imshow(image, vmin=low, vmax=high, interpolation="nearest")
        axis.set(title=name, facecolor="0.8")
    figure.colorbar(shown, ax=axes[:3], label=title, shrink=0.8, pad=0.01)

    size = axes[3].imshow(np.hypot(*displacement), vmin=0, cmap="Oranges")
    figure.colorbar(size, ax=axes[3], label="pixels", shrink=0.8)
    step = max(1, max(data.shape) // _ARROWS_ACROSS)
    sparse = np.s_[:, step // 2 :: step, step // 2 :: step]
    (y, x), (dy, dx) = np.indices(data.shape)[sparse], displacement[sparse]
    # A pixel's displacement points to where its content came from; an arrow shows the way it took.
    axes[3].quiver(x + dx, y + dy, -dx, -dy, angles="xy", scale_units="xy", scale=1, width=0.004)
    rows = (-0.5, len(data) - 0.5)
    axes[3].set(title="Displacement", ylim=rows[::-1] if y_down else rows)
