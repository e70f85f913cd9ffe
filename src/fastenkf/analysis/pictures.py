"""Maps of an analysis: forecast, observations, increment and spread."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf._support.figures import new_figure
from fastenkf.analysis.diagnostics import ObservationDiagnostics, Status
from fastenkf.analysis.maps import Map
from fastenkf.grid import axes_of, coordinate_count, is_mesh, on_sphere
from fastenkf.methods.state import as_indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL = 3.8  # inches across
_MOST_MARKS = 200  # more stations would hide the increment
_ARROWS_ACROSS = 16


def draw_maps(
    maps: Sequence[Map], reports: Sequence[ObservationDiagnostics], displacement: Array | None
) -> Figure:
    """A row for each map. That of a morphing analysis shows whole fields, and the displacement."""
    if not maps:
        raise InputError("there is nothing to draw, because no observation was usable")
    rows = [_Row(one, reports[one.number]) for one in maps]
    columns = 4 if displacement is None else 5
    heights = [_PANEL * 0.85 * row.shape + 1.3 for row in rows]
    figure = new_figure(_PANEL * columns, sum(heights))
    panels = figure.subplots(len(rows), columns, squeeze=False, height_ratios=heights)
    for row, own in zip(rows, panels, strict=True):
        if displacement is None:
            row.draw(own)
        else:
            row.draw_morphing(own, displacement)
    return figure


class _Row:
    def __init__(self, one: Map, report: ObservationDiagnostics) -> None:
        variable = one.variable
        self.map, self.grid, self.labels = one, variable.grid, variable.labels
        self.forecast, self.spread_before, self.analysis, self.spread = one.fields()
        self.is_line = coordinate_count(self.grid) == 1
        self.x, self.y = self._projected(self.grid.coordinates())
        self.title = variable.name
        if variable.levels is not None:
            self.title += f" at {self.labels.level or 'level'} {variable.levels[one.layer]:g}"

        status = report._status.ravel()
        usable = np.flatnonzero(~Status.is_dropped(status) | (status == Status.QC))[one.rows]
        self.used = status[usable] != Status.QC
        self.innovation = one.values - one.predicted

        # A degree of longitude is shorter than one of latitude, except on a map of the globe.
        self.aspect = 1.0
        if on_sphere(self.grid) and np.ptp(self.y) < 120:
            self.aspect = 1 / max(np.cos(np.radians(self.y.mean())), 0.2)
        ratio = self.aspect * np.ptp(self.y) / (np.ptp(self.x) or 1)
        self.keeps_aspect = 0.1 < ratio < 10
        self.shape = float(np.clip(ratio, 0.3, 1.6)) if self.keeps_aspect else 0.6

    def draw(self, panels: Sequence[Any]) -> None:
        increment = self.analysis - self.forecast
        self._field(panels[0], self.forecast, f"{self.title}: forecast mean")
        self._innovations(panels[1], panels[0])
        self._field(panels[2], increment, "analysis − forecast", **_about_zero(increment))
        self._spread(panels[3])
        if self.map.coords is not None and not self.is_line and self.used.sum() <= _MOST_MARKS:
            x, y = self._projected(self.map.coords[self.used])
            panels[2].scatter(x, y, 6, "black", lw=0)

    def draw_morphing(self, panels: Sequence[Any], displacement: Array) -> None:
        images = {
            f"{self.title}: forecast mean": self.forecast,
            "observed": self._on_grid(self.map.values),
            "analysis mean": self.analysis,
        }
        low, high = np.nanpercentile(list(images.values()), [0.1, 99.9])
        for panel, (title, image) in zip(panels, images.items(), strict=False):
            self._field(panel, image, title, vmin=low, vmax=high)
        self._spread(panels[3])
        size = np.hypot(*displacement).ravel()
        self._field(panels[4], size, "displacement", units="pixels", vmin=0, cmap="Oranges")
        # A pixel's displacement points to where its content came from; an arrow shows the way.
        step = max(1, max(self.grid.shape) // _ARROWS_ACROSS)
        some = np.s_[step // 2 :: step, step // 2 :: step]
        x, y = (one.reshape(self.grid.shape) for one in (self.x, self.y))
        dx, dy = ((np.array(np.gradient(one)) * displacement).sum(axis=0)[some] for one in (x, y))
        arrows = x[some] + dx, y[some] + dy, -dx, -dy
        panels[4].quiver(*arrows, angles="xy", scale_units="xy", scale=1, width=0.004)

    def _spread(self, panel: Any) -> None:
        if self.is_line:
            panel.plot(self.x, self.spread_before, color="0.6", label="forecast")
            panel.legend()
        # The scale is the forecast's, so that the map shows where the spread has fallen.
        top = np.nanquantile(self.spread_before, 0.995) or 1.0
        self._field(panel, self.spread, "analysis spread", vmin=0, vmax=top, cmap="magma")

    def _innovations(self, panel: Any, beside: Any) -> None:
        title, used = "observed − forecast", self.used
        colours = _about_zero(self.innovation[used])
        if self.map.pixels is not None:
            self._field(
                panel, self._on_grid(np.where(used, self.innovation, np.nan)), title, **colours
            )
            return
        if self.map.coords is None:
            panel.plot(self.innovation, ".")
            panel.set(title=title, xlabel="observation")
            return
        x, y = self._projected(self.map.coords)
        size, title = (
            np.clip(8000 / max(1, used.sum()), 1, 40),
            title + "; × dropped" * (not used.all()),
        )
        if self.is_line:
            y, dots = self.innovation, panel.scatter(x[used], self.innovation[used], size)
        else:
            dots = panel.scatter(x[used], y[used], size, self.innovation[used], lw=0, **colours)
            panel.set(ylim=beside.get_ylim())
        panel.scatter(x[~used], y[~used], 12, "black", marker="x", lw=0.6)
        panel.set(xlim=beside.get_xlim())
        self._frame(panel, title, dots, self.labels.units)

    def _on_grid(self, values: Array) -> Array:
        assert self.map.pixels is not None
        image = np.full(self.grid.size, np.nan)
        image[as_indices(self.map.pixels) % self.grid.size] = values
        return image

    def _field(
        self, panel: Any, values: Array, title: str, units: str = "", **colours: Any
    ) -> None:
        if self.is_line:
            order = np.argsort(self.x)
            drawn = panel.plot(self.x[order], values[order])
        elif is_mesh(self.grid):
            size = np.clip(30_000 / self.grid.size, 1, 30)
            drawn = panel.scatter(self.x, self.y, size, values, lw=0, **colours)
        else:
            # Of three dimensions, the middle slice.
            planes = [one.reshape(-1, *self.grid.shape[-2:]) for one in (self.x, self.y, values)]
            drawn = panel.pcolormesh(
                *(plane[len(plane) // 2] for plane in planes), rasterized=True, **colours,
                shading="gouraud" if axes_of(self.grid) is None else "nearest",
            )  # fmt: skip
        self._frame(panel, title, drawn, units or self.labels.units)

    def _frame(self, panel: Any, title: str, drawn: Any, units: str) -> None:
        names = self.labels.axes or (
            ("latitude", "longitude") if on_sphere(self.grid) else ("", "")
        )
        panel.set(title=_plain(title), xlabel=_plain(names[-1]))
        if self.is_line:
            panel.set(ylabel=_plain(units))
            return
        panel.set(ylabel=_plain(names[-2]) if len(names) > 1 else "", facecolor="0.75")
        panel.set(aspect=self.aspect if self.keeps_aspect else "auto")
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())  # later marks must not move them
        panel.figure.colorbar(drawn, label=_plain(units), location="bottom", aspect=30, shrink=0.9)

    def _projected(self, positions: Array) -> tuple[Array, Array]:
        """Where to draw: the last two coordinates."""
        x = positions[:, -1]
        if on_sphere(self.grid):
            own = self.grid.coordinates()[:, 1]
            if axes_of(self.grid) is None:
                own = own[0] + (own - own[0] + 180) % 360 - 180
            west = (own.min() + own.max()) / 2 - 180
            x = x - 360 * np.floor((x - west) / 360.0001)
        return x, np.zeros(len(x)) if self.is_line else positions[:, -2]


def _plain(text: str) -> str:
    """Text from a file, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")


def _about_zero(values: Array) -> dict[str, Any]:
    """Colours that are white at zero, and are not washed out by a few outliers."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = float(np.quantile(sizes, 0.995)) if sizes.size else 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
