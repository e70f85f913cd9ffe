"""The morphing transform of any layers, v = (u + r)∘(I+T), given the members' maps T."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.grid import Grid
from fastenkf.methods.derived import Derivation
from fastenkf.methods.forecast import DerivedForecast, Forecast
from fastenkf.methods.morphing.canvas import Canvas
from fastenkf.methods.morphing.new_features import Additions
from fastenkf.methods.state import Block, Region, Variable
from fastenkf.morphing import warps

T = TypeVar("T")
# The number of the member that serves as the reference u, or a state `(1, layers, points)` each.
ReferenceState: TypeAlias = int | list[Array]


class Morphing(Derivation):
    """Derives the residuals r, and after `move_to` carries their analysis back."""

    def __init__(
        self, homes: Sequence[Variable], canvas: Canvas, reference: ReferenceState, maps: Array,
        threads: int,
    ) -> None:  # fmt: skip
        grid = Grid(canvas.shape)
        self.variables = [replace(home, grid=grid) for home in homes]
        self.outputs = {"reference": 1}
        self._canvas, self._reference, self._threads = canvas, reference, threads
        self._before = self._after = maps
        self._inverses = self._each_member(lambda k, spare: warps.smooth_inverse(maps[k], spare))
        # The residuals that the solve has read, with the forecast that they are of.
        self._known: dict[tuple[int, bytes], tuple[Array, Block]] = {}

    def remembering(self, forecast: Forecast) -> Forecast:
        """The residuals of `forecast`, each made once."""

        def read(region: Region) -> Block:
            if _key(region) not in self._known:
                home = forecast.read(
                    forecast.variables[region.variable.number].region(region.layers)
                )
                self._known[_key(region)] = home.forecast, self.derive(home)
            return self._known[_key(region)][1]

        return DerivedForecast(self.variables, read)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known": {}}

    def move_to(self, analysed: Array, additions: Additions) -> Array:
        """Take the analysed maps and any new features. Returns the displacement of the mean."""
        self._additions = additions
        self._after, self._mean_after = analysed, _mean_map(analysed)
        before = _mean_map(self._before)
        inverse = warps.invert(before, self._threads)
        return self._canvas.crop(_shift(before, inverse, self._mean_after, self._threads))

    def derive(self, block: Block) -> Block:
        """r = v∘(I+T)⁻¹ − u"""
        source, known = self._known.get(_key(block.region), (None, None))
        if known is not None and source is block.forecast:
            return known.with_new_analysis()
        paint = self._canvas.painter(block.masked)
        u = paint(reference_in(block, self._reference))
        residuals = np.empty((len(block.forecast), *u.shape), u.dtype)

        def pull_back(number: int, threads: int) -> None:
            v = paint(block.forecast[number])
            np.subtract(warps.warp(v, self._inverses[number], threads), u, out=residuals[number])

        self._each_member(pull_back)
        return Block.of(self.region(block.region), residuals).with_new_analysis()

    def carry_back(self, block: Block, derived: Block) -> None:
        """Write (u + rᵃ)∘(I+Tᵃ), in the form v∘(I+T)⁻¹∘(I+Tᵃ) + (rᵃ − r)∘(I+Tᵃ).

        That interpolates a member once instead of twice, and not at all where it does not move.
        """
        canvas, paint = self._canvas, self._canvas.painter(block.masked)
        u = paint(reference_in(block, self._reference))
        for k, layer in enumerate(block.region.layers.tolist()):
            if (key := (block.region.variable.number, layer)) in self._additions:
                pixels, gains = self._additions[key]
                np.add.at(derived.analysis[:, k].T, pixels, gains.T)
        mean = u + derived.analysis.mean(axis=0).reshape(u.shape)
        reference = canvas.crop(warps.warp(mean, self._mean_after, self._threads))
        block.outputs["reference"] = reference.reshape(1, len(u), -1)

        def push_forward(number: int, threads: int) -> None:
            after = self._after[number]
            shift = _shift(self._before[number], self._inverses[number], after, threads)
            moved = warps.warp(paint(block.forecast[number]), shift, threads)
            change = derived.analysis[number] - derived.forecast[number]
            moved += warps.warp(change.reshape(u.shape), after, threads)
            block.analysis[number] = canvas.crop(moved).reshape(len(u), -1)

        self._each_member(push_forward)

    def _each_member(self, task: Callable[[int, int], T]) -> list[T]:
        return for_each(len(self._before), task, self._threads)


def reference_in(block: Block, reference: ReferenceState) -> Array:
    """The reference in a block's region, `(layers, points)`."""
    if isinstance(reference, int):
        return block.forecast[reference]
    return block.region.cut(reference[block.region.variable.number][0])


def for_each(count: int, task: Callable[[int, int], T], threads: int) -> list[T]:
    """`task(number, threads)` for each of `count` images, which share the threads."""
    spare = max(1, threads // count)
    return map_ranges(lambda number, _: task(number, spare), count, 1, threads)


def _key(region: Region) -> tuple[int, bytes]:
    return region.variable.number, region.layers.tobytes()


def _shift(before: Array, inverse: Array, after: Array, threads: int) -> Array:
    """The displacement of (I+before)⁻¹∘(I+after), exactly zero where the two agree."""
    detour = warps.warp(inverse, after, threads) - warps.warp(inverse, before, threads)
    return after - before + detour


def _mean_map(maps: Array) -> Array:
    mean = maps.mean(axis=0)
    warps.unfold(mean)
    return mean
