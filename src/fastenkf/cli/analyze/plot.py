"""Maps of the forecast, the observations and the increment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.analysis import Result
from fastenkf.analysis.diagnostics import ObservationDiagnostics
from fastenkf.cli.analyze.morphing_plot import draw_morphing
from fastenkf.cli.output import new_figure
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.roles import units_of
from fastenkf.grid import axes_of, on_sphere
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.template import MEMBER
from fastenkf.observations import PointObs

_MOST_ROWS = 6
_MOST_MARKS = 200  # more stations would hide the increment


class Picture:
    """A row of maps per observation set. Made before the analysis overwrites the forecast."""

    def __init__(
        self, ensemble: xr.Dataset, layouts: Mapping[str, Layout], sets: Sequence[ObservationSet]
    ) -> None:
        self.rows = [_Row(ensemble, layouts[one.variable], one) for one in sets[:_MOST_ROWS]]

    def save(self, path: Path, result: Result) -> None:
        import matplotlib

        # Units and names come from the files, and a dollar sign in them is no formula.
        with matplotlib.rc_context({"text.parse_math": False}):
            self._drawn(result).savefig(path)

    def _drawn(self, result: Result) -> Any:
        if result.displacement is not None:
            figure = new_figure(15, 4.2)
            self.rows[0].draw_morphing(figure, result)
        else:
            figure = new_figure(15, 3.8 * max(1, len(self.rows)))
            found = result.diagnostics.observations
            for number, row in enumerate(self.rows):
                panels = [figure.add_subplot(len(self.rows), 3, 3 * number + k) for k in (1, 2, 3)]
                row.draw(panels, result.ensemble, found[number])
        return figure


class _Row:
    """The most observed layer of one set's variable."""

    def __init__(self, ensemble: xr.Dataset, layout: Layout, one: ObservationSet) -> None:
        self.layout, self.one = layout, one
        self.units = units_of(ensemble[one.variable])
        self.labels = [str(name) for name in layout.plane.axis_names]
        self.layer, self.shown = self._choose_layer()
        self.forecast = self._mean(ensemble)
        self.title = one.variable
        if layout.levels is not None:
            self.title += f" at {layout.level_name} {layout.levels.flat[self.layer]:g}"

    def draw(self, panels: list[Any], analysis: xr.Dataset, found: ObservationDiagnostics) -> None:
        increment = self._mean(analysis) - self.forecast
        innovation = (self.one.values - found.forecast.ravel())[self.shown]
        used = self.one.status(found)[self.shown] == "used"
        self._field(panels[0], self.forecast, f"{self.title}: forecast mean", {})
        self._field(panels[2], increment, "analysis − forecast", _about_zero(increment))
        title, colours = "observed − forecast", _about_zero(innovation[used])
        if not isinstance(self.one.observations, PointObs):
            self._field(panels[1], np.where(used, innovation, np.nan), title, colours)
            return
        positions = np.asarray(self.one.observations.coords)[self.shown]
        x, y = self._projected(positions, innovation)
        size = float(np.clip(12_000 / max(1, used.sum()), 1, 40))
        panels[1].scatter(x[~used], y[~used], 12, "black", marker="x", lw=0.6)
        dots = panels[1].scatter(x[used], y[used], size, innovation[used], lw=0, **colours)
        title += "" if used.all() else "; × dropped"
        panels[1].set(title=title, xlim=panels[0].get_xlim(), facecolor="0.75")
        panels[1].figure.colorbar(dots, label=self.units)
        if positions.shape[1] > 1:
            if used.sum() <= _MOST_MARKS:
                panels[2].scatter(x[used], y[used], 6, "black", lw=0)
            for panel in panels[1:]:
                panel.set(xlim=panels[0].get_xlim(), ylim=panels[0].get_ylim())
                panel.set(xlabel=self.labels[-1], ylabel=self.labels[-2])

    def draw_morphing(self, figure: Any, result: Result) -> None:
        grid = self.layout.grid
        rows = grid.coordinates([0, grid.size - grid.shape[-1]])[:, 0]
        assert result.displacement is not None
        draw_morphing(
            figure,
            forecast=self.forecast.reshape(grid.shape),
            data=self.one.values[self.shown].reshape(grid.shape),
            analysis=self._mean(result.ensemble).reshape(grid.shape),
            displacement=result.displacement,
            title=self.title,
            y_down=bool(rows[0] >= rows[1]),
        )

    def _choose_layer(self) -> tuple[int, Array]:
        """The layer, and the indices of the observations that are nearest to it."""
        given, layout = self.one.observations, self.layout
        nearest = np.zeros(len(self.one.values), int)
        if layout.levels is not None and given.level is not None:
            levels, order = layout.levels.ravel(), np.argsort(layout.levels.ravel())
            between = (levels[order][1:] + levels[order][:-1]) / 2
            nearest[:] = order[np.searchsorted(between, np.asarray(given.level))]
        elif not isinstance(given, PointObs):
            nearest = np.arange(len(nearest)) // layout.grid.size
        layer = int(np.bincount(nearest[~np.isnan(self.one.values)], minlength=1).argmax())
        return layer, np.flatnonzero(nearest == layer)

    def _mean(self, ensemble: xr.Dataset) -> Array:
        where = np.unravel_index(self.layer, self.layout.layer_shape)
        index = dict(zip(self.layout.layer_dims, where, strict=True))
        layer = ensemble[self.one.variable].isel(index).astype(np.float64)
        return layer.mean(MEMBER, skipna=False).values.ravel()

    def _field(self, panel: Any, values: Array, title: str, colours: dict[str, Any]) -> None:
        grid = self.layout.grid
        x, y = self._projected(grid.coordinates(), values)
        panel.set(title=title, facecolor="0.75")
        if len(self.labels) < 2:
            panel.plot(x, y)
            panel.set(ylabel=self.units, facecolor="white")
            return
        if len(grid.shape) == 1:
            drawn = panel.scatter(x, y, 12, values, lw=0, **colours)
        else:
            # Of three dimensions, the middle slice.
            planes = [array.reshape(-1, *grid.shape[-2:]) for array in (x, y, values)]
            middle = [plane[len(plane) // 2] for plane in planes]
            drawn = panel.pcolormesh(
                *middle,
                shading="gouraud" if axes_of(grid) is None else "nearest",
                rasterized=True,
                **colours,
            )
        panel.set(xlabel=self.labels[-1], ylabel=self.labels[-2])
        panel.figure.colorbar(drawn, label=self.units)

    def _projected(self, positions: Array, values: Array) -> tuple[Array, Array]:
        """Where to draw: the last two coordinates, or the only one against `values`."""
        grid, x = self.layout.grid, positions[:, -1]
        if on_sphere(grid):
            own = grid.coordinates()[:, 1]
            if axes_of(grid) is None:
                own = own[0] + (own - own[0] + 180) % 360 - 180
            west = (own.min() + own.max()) / 2 - 180
            x = (x - west) % 360 + west
        return x, positions[:, -2] if positions.shape[1] > 1 else values


def _about_zero(values: Array) -> dict[str, Any]:
    """Colours that are white at zero, and are not washed out by a few outliers."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = float(np.quantile(sizes, 0.995)) if sizes.size else 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
