"""The states that a filter keeps beside its members, which the model has to forecast too."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf.analysis import Result
from fastenkf.methods.base import Method
from fastenkf.methods.morphing import MorphingEnKF
from fastenkf.methods.pi import PiEnKF


@dataclass(frozen=True)
class ExtendedPiEnKF(PiEnKF):
    """`PiEnKF` in Klimova's extended form, with `errors` left to the runner.

    They start as the first guess minus the members; the first guess is the setup's `start` if that
    is a state, and else the ensemble mean. They are forecast as M(x̄ + errors) − M(x̄), less each
    member's model noise, which doubles the model's work.

    Examples
    --------
    >>> setup = Setup(fe.models.Lorenz96(40, dt=0.05), np.full(40, 8.0), Network(1.0), cycles=5)
    >>> bool(run(setup, ExtendedPiEnKF(radius=10), 10, inflation=1.05).rmse < 1)
    True
    """


def at_start(method: Method | None, first_guess: Array, ensemble: Array) -> Method | None:
    if isinstance(method, ExtendedPiEnKF):
        return replace(method, errors=first_guess - ensemble)
    if isinstance(method, MorphingEnKF) and method.reference is not None:
        reference = as_floats("reference", method.reference, ensemble.dtype)
        if reference.shape != ensemble.shape[1:]:
            raise InputError(
                f"reference has shape {reference.shape}, but a state has {ensemble.shape[1:]}"
            )
        return replace(method, reference=reference)
    return method


def after_forecast(
    method: Method | None, advance: Callable[[Array], Array], previous: Array,
    advanced: Array, disturbed: Array,
) -> Method | None:  # fmt: skip
    """The members were `advanced` from `previous`, and then `disturbed` by the model noise."""
    if isinstance(method, ExtendedPiEnKF):
        mean, noise = previous.mean(axis=0), disturbed - advanced
        return replace(method, errors=advance(mean + method.errors) - advance(mean[None]) - noise)
    if isinstance(method, MorphingEnKF) and method.reference is not None:
        return replace(method, reference=advance(method.reference[None])[0])
    return method


def after_analysis(method: Method, result: Result) -> Method:
    if isinstance(method, ExtendedPiEnKF):
        return replace(method, errors=result.errors)
    if isinstance(method, MorphingEnKF):
        return replace(method, reference=result.reference)
    return method
