"""`analyze` and `predict`: check, place the observations, solve, apply, finish."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fastenkf._support.arrays import Array
from fastenkf.analysis.diagnostics import Diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result:
    """What `analyze` returns. It prints as a short table.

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
    smoothed
        From an `Assimilation` with a `lag`: the earlier ensembles, corrected, oldest first.

    Examples
    --------
    >>> members = np.array([[-1.0], [0.0], [1.0]])
    >>> fe.analyze(members, fe.FieldObs([2.0], std=1.0), fe.ETKF())
    Analysis: 1 observations used, 0 dropped
    <BLANKLINE>
    set  used  misfit RMS  bias    chi-square  dropped
    0    1     2 -> 1      2 -> 1  2
    <BLANKLINE>
    variable  spread
    state     1 -> 0.707
    """

    ensemble: Any = field(repr=False)
    diagnostics: Diagnostics
    reference: Any = field(default=None, repr=False)
    displacement: Array | None = field(default=None, repr=False)
    errors: Any = field(default=None, repr=False)
    smoothed: Sequence[Any] = field(default=(), repr=False)

    def plot(self) -> Figure:
        """A Matplotlib figure with maps of forecast, observations, increment and spread.

        Each of the first six observation sets has a row, on the layer that it sees most of.

        Examples
        --------
        >>> runs = fe.random_field((16, 24), 9, rng=0)
        >>> result = fe.analyze(runs[1:], fe.FieldObs(runs[0], std=0.4), fe.LETKF(5))
        >>> result.plot().savefig("maps.png")
        """
        from fastenkf.analysis.pictures import draw_maps

        reports = self.diagnostics.observations  # first, since it runs a lazy analysis
        return draw_maps(self.diagnostics._maps, reports, self.displacement)

    def __repr__(self) -> str:
        return repr(self.diagnostics)

    def _repr_html_(self) -> str | None:
        return self.diagnostics._repr_html_()
