"""Hands morphing's reference and the π-algorithm's errors to the next cycle.

A cycle cannot run the model on them. The reference is kept as it is, since registration takes up
the move. The errors are truth minus member, so they change by minus the change in each member's
deviation: what is kept are the *offsets*, errors plus deviations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.analysis.steps import Analysis
from fastenkf.assimilation.memory import Memory
from fastenkf.containers import Container
from fastenkf.methods.base import Counts, Method, Update, WrappedUpdate
from fastenkf.methods.state import Block

# The filter's setting, and the output of the analysis that is kept for it.
CARRIED = {"reference": "reference", "errors": "offsets"}


def with_remembered(method: Any, memory: Memory, container: Container) -> Method:
    """The filter with the remembered states in place of those that it lacks."""
    for what, arrays in memory.states.items():
        if what in method._states():
            continue
        members = len(next(iter(container.fields.values())).values)
        fits = what == "reference" or len(next(iter(arrays.values()))) == members
        if not fits or not arrays.keys() >= set(map(str, container.fields)):
            raise InputError(
                f"{memory.origin} holds {what} for other members or variables than the forecast's; "
                f"give {what} anew",
                argument=what,
            )
        own = {name: arrays[str(name)] for name in container.fields}
        method = replace(method, **{what: container.restore(own, single=what == "reference")})
    return method


def without_states(method: Any) -> Method:
    given = CARRIED.keys() & method._states().keys()
    return replace(method, **dict.fromkeys(given)) if given else method  # type: ignore[no-any-return]


def forecast_errors(analysis: Analysis) -> None:
    """Turn the offsets, which stand in for the problem's errors, into those."""
    problem = analysis.problem
    for variable, errors in zip(problem.variables, problem.states["errors"], strict=True):
        block = problem.forecast.read(variable.region())
        errors -= block.forecast - block.moments.mean


def states_left(analysis: Analysis) -> dict[str, dict[str, Array]]:
    """Copies in memory, since the caller may change the result, or the files that it reads."""
    left = {}
    for what, output in CARRIED.items():
        if (states := analysis.outputs.get(output)) is not None:
            single = what == "reference"
            fields = zip(analysis.container.fields.items(), states, strict=True)
            left[what] = {
                str(name): np.array(one).reshape(*[-1][single:], *field.values.shape[1:])
                for (name, field), one in fields
            }
    return left


class WithOffsets(WrappedUpdate):
    def __init__(self, inner: Update) -> None:
        super().__init__(inner)
        self.outputs = {**inner.outputs, "offsets": inner.outputs["errors"]}

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        counts = self.inner.apply(blocks)
        for block in blocks:
            deviations = block.analysis - block.analysis.mean(axis=0, dtype=np.float64)
            block.outputs["offsets"] = block.outputs["errors"] + deviations
        return counts
