"""What happens to a variable's values before and after the filter, in any engine."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array, as_floats, first_index
from fastenkf._support.errors import InputError
from fastenkf._support.gaps import masked_are_nan, set_masked, zero_gaps
from fastenkf._support.statistics import Moments, moments
from fastenkf.analysis.bounds import clip
from fastenkf.analysis.inflation import RTPP, RTPS, scale_deviations
from fastenkf.analysis.scales import Logarithm, Scale
from fastenkf.methods.state import Block, Region


@dataclass(frozen=True)
class Treatment:
    factor: float = 1.0
    relaxations: tuple[RTPS | RTPP, ...] = ()
    bounds: tuple[float, float] | None = None
    scale: Scale | None = None
    threads: int = 1
    is_kept: bool = False  # it may be observed, but the analysis is the forecast
    padding: Array | None = field(default=None, compare=False)  # grid points that count as masked

    @property
    def keeps_forecast(self) -> bool:
        relaxes_members = any(isinstance(one, RTPP) for one in self.relaxations)
        return self.is_kept or self.scale is not None or relaxes_members

    def prepare(self, region: Region, stored: Any, owned: bool = False) -> Block:
        variable = region.variable
        values = as_floats(f"variable {variable.name!r}", stored)
        values = values.reshape(len(values), *region.shape)
        if self.padding is not None:
            points = slice(None) if region.points is None else region.points % variable.grid.size
            values, owned = np.where(self.padding.ravel()[points], np.nan, values), False

        def place(at: tuple[int, ...]) -> tuple[int, ...]:
            flat = region.flat_indices().reshape(region.shape)[at]
            return tuple(
                map(int, np.unravel_index(flat, variable.layer_shape + variable.grid.shape))
            )

        zeroed = zero_gaps(values, self.threads) if owned and self.scale is None else None
        found, masked = zeroed or inspect_members(variable.name, values, self.threads, place)
        if self.scale is not None:
            if isinstance(self.scale, Logarithm):
                _check_positive(variable.name, values, place)
            values, owned = self.scale.forward(values), False
            found, masked = inspect_members(variable.name, values, self.threads, place)
        if masked is not None or self.factor != 1:
            if not owned and np.may_share_memory(values, stored):
                values = values.copy()
            if masked is not None and not zeroed:
                set_masked(values, masked, 0, self.threads)
            if self.factor != 1:
                scale_deviations(values, found.mean, self.factor - 1, self.threads)
                found = moments(values, self.threads)
        return Block(region, values, values, found, masked, stored=None if owned else stored)

    def settle(self, block: Block) -> Moments:
        """Relax and bound the analysis, and return its moments."""
        if self.is_kept:
            block.keep_forecast()
            return block.moments
        found = block.analysed or moments(block.analysis, self.threads)
        for relaxation in self.relaxations:
            relaxation._relax(block, found, self.threads)
            found = moments(block.analysis, self.threads)
        if not math.isfinite(found.variance.max()):
            raise _overflow(block)
        if self.bounds and self.scale is None:
            clip(block.analysis, *self.bounds)
            found = moments(block.analysis, self.threads)
        if block.masked is not None:
            set_masked(found.variance[None], block.masked, 0)
        return found

    def release(self, block: Block) -> None:
        """Go back to the quantity itself, and give the masked points their stored values."""
        if self.scale is not None:
            self._leave_scale(self.scale, block)
        for name, states in block.outputs.items():
            states = block.outputs[name] = states.astype(block.analysis.dtype)
            if self.bounds and name == "reference":
                clip(states, *self.bounds)
            if block.masked is not None:
                np.copyto(states, np.nan, where=block.masked)
        if block.masked is None:
            return
        if block.stored is None:
            set_masked(block.analysis, block.masked, np.nan, self.threads)
        else:
            shape = block.stored.shape
            where = block.masked.reshape(shape[1:])
            np.copyto(block.analysis.reshape(shape), np.asarray(block.stored), where=where)

    def _leave_scale(self, scale: Scale, block: Block) -> None:
        stored = as_floats(block.name, block.stored).reshape(block.forecast.shape)
        # The way there and back would cost a point that no observation reaches its last bits.
        unchanged = (block.analysis == block.forecast) & (self.factor == 1)
        block.analysis[...] = np.where(unchanged, stored, scale.inverse(block.analysis, stored))
        if np.isinf(block.analysis).any():
            raise _overflow(block)
        if self.bounds:
            clip(block.analysis, *self.bounds)
        if "reference" in block.outputs:
            block.outputs["reference"] = scale.inverse(block.outputs["reference"])


class Treatments(tuple[Treatment, ...]):
    """One for each variable."""

    def prepare(self, region: Region, stored: Any, owned: bool = False) -> Block:
        return self[region.variable.number].prepare(region, stored, owned)

    @property
    def scales(self) -> dict[int, Scale]:
        return {number: one.scale for number, one in enumerate(self) if one.scale is not None}

    def common_factor(self) -> float:
        """The inflation of predictions that the caller made, from variables that are unknown."""
        factors = {one.factor for one in self if not one.is_kept}
        if len(factors) > 1:
            raise InputError(
                "the inflation factors differ between variables, and these predictions may be of "
                "any; give one factor for all, or relax with RTPS",
                argument="inflation",
            )
        return factors.pop()


def inspect_members(
    name: str, members: Array, threads: int = 1,
    place: Callable[[tuple[int, ...]], tuple[int, ...]] = tuple,
) -> tuple[Moments, Array | None]:  # fmt: skip
    """The moments of `(members, *shape)`, and the points that are NaN in every member, if any.

    The moments are zero at those points. Any other value that is not finite is an error, which
    gives the `place` of its index.
    """
    found = moments(members, threads)
    if math.isfinite(found.variance.max(initial=0)):
        return found, None
    masked = ~np.isfinite(found.variance)
    if not masked_are_nan(members, masked, threads):
        at = first_index(masked & ~np.isnan(np.fmax.reduce(members)))
        raise _not_finite(name, np.moveaxis(members, 0, -1)[at], place(at))
    for moment in found:
        set_masked(moment[None], masked, 0)
    return found, masked


def _check_positive(
    name: str, members: Array, place: Callable[[tuple[int, ...]], tuple[int, ...]]
) -> None:
    wrong = (members <= 0) & members.any(axis=0)
    if wrong.any():
        member, *at = index = first_index(wrong)
        raise InputError(
            f"variable {name!r} is {members[index]:g} in member {member} at index "
            f"{place(tuple(at))}, which has no logarithm; a lower bound of 0 allows zeros",
            argument="log", variable=name, member=member,
        )  # fmt: skip


def _overflow(block: Block) -> InputError:
    return InputError(
        f"the analysis of {block.name!r} overflowed {block.analysis.dtype}: "
        "its values or the observations are too large for their errors",
        variable=block.name,
    )


def _not_finite(name: str, values: Array, index: tuple[int, ...]) -> InputError:
    if np.isfinite(values).all():
        return InputError(
            f"variable {name!r} is too large to analyse at index {index}: "
            f"it reaches {np.abs(values).max():g}",
            variable=name,
        )
    number = int(np.argmin(np.isfinite(values)))
    return InputError(
        f"variable {name!r} is {values[number]} in member {number} at index {index}; "
        "a point must be finite in every member, or NaN in every member",
        kind="not finite", variable=name, member=number,
    )  # fmt: skip
