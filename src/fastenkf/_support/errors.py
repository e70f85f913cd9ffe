"""The error for bad input, and the checks of single settings that raise it."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """The input cannot be analysed as given. The message names the cause."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def check_positive(name: str, value: object, *, allow_infinite: bool = False) -> float:
    number = check_number(name, value)
    if number <= 0 or (math.isinf(number) and not allow_infinite):
        wanted = "positive" if allow_infinite else "positive and finite"
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    return number


def check_count(name: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
