"""`analyze` and `predict`: check, place the observations, solve, apply, finish."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from fastenkf._support.arrays import Array
from fastenkf.analysis.diagnostics import Diagnostics


@dataclass(frozen=True, eq=False)
class Result:
    """What `analyze` returns.

    Attributes
    ----------
    ensemble
        The analysis, with the type, shape and dtype of the forecast.
    diagnostics
        The observations used and dropped, the fit before and after, and the solver's counts.
    reference, displacement
        From `MorphingEnKF`: the reference for the next cycle, and the map T, `(2, ny, nx)` in
        pixels, by which the analysis moved the features: analysis ≈ forecast∘(I+T).
    errors
        From the extended `PiEnKF`: the analysed error ensemble.
    """

    ensemble: Any = field(repr=False)
    diagnostics: Diagnostics
    reference: Any = field(default=None, repr=False)
    displacement: Array | None = field(default=None, repr=False)
    errors: Any = field(default=None, repr=False)
