"""The extended π-algorithm, whose error ensemble has to be forecast along with the members."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fastenkf.arrays import Array
from fastenkf.methods.pi import PiEnKF


@dataclass(frozen=True)
class ExtendedPi(PiEnKF):
    """`PiEnKF` in Klimova's extended form, with `errors` left to the runner.

    They start as the first guess minus the members; the first guess is the setup's `start` if that
    is a state, and else the ensemble mean. They are forecast as M(x̄ + errors) − M(x̄), less each
    member's model noise, which doubles the model's work.
    """

    def _forecast(
        self, advance: Callable[[Array], Array], mean: Array, errors: Array, noise: Array
    ) -> PiEnKF:
        """The filter for the next analysis, from the mean and the errors of the last."""
        return replace(self, errors=advance(mean + errors) - advance(mean[None]) - noise)
