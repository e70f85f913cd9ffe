"""The error for bad input, and the checks of single settings that raise it."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """The input cannot be analysed as given. The message names the cause.

    Attributes
    ----------
    kind
        "memory" if the work would not fit, "not finite" for a value of the ensemble that is NaN
        or infinite in only some members, and otherwise "input".
    argument, variable, member, observation_set
        What is at fault, where that is known, and otherwise None: the name of an argument or a
        variable, and the number of a member or an observation set.
    cause
        The message without the name of the observation set.

    Examples
    --------
    >>> try:
    ...     fe.LETKF(radius=-1)
    ... except fe.InputError as error:
    ...     print(error.argument)
    radius
    """

    def __init__(
        self, *args: object, kind: str = "input", argument: str | None = None,
        variable: str | None = None, member: int | None = None,
    ) -> None:  # fmt: skip
        super().__init__(*args)
        self.kind, self.argument, self.variable, self.member = kind, argument, variable, member
        self.observation_set: int | None = None
        self.cause = str(self)


def in_observation_set(error: InputError, number: int | None, label: str) -> InputError:
    """`error`, as the fault of the observation set that `label` names."""
    error.observation_set, error.args = number, (f"{label}: {error.cause}",)
    return error


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise _refusal(name, f"one of {', '.join(map(repr, choices))}", value)


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or math.isnan(value):
        raise _refusal(name, "a number", value)
    return float(value)


def check_positive(name: str, value: object, *, allow_infinite: bool = False) -> float:
    number = check_number(name, value)
    if number <= 0 or (math.isinf(number) and not allow_infinite):
        wanted = "positive" if allow_infinite else "positive and finite"
        raise _refusal(name, wanted, value)
    return number


def check_count(name: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise _refusal(name, f"a whole number of at least {least}", value)
    return int(value)


def _refusal(name: str, wanted: str, value: object) -> InputError:
    return InputError(f"{name} must be {wanted}, not {value!r}", argument=name)
