"""Readers of the values that several flags take."""

import argparse
import math
from collections.abc import Callable
from typing import TypeVar

from fastenkf._support.units import split_quantity

T = TypeVar("T")


def name_list(text: str) -> list[str]:
    if not (names := text.replace(",", " ").split()):
        raise argparse.ArgumentTypeError("it names no variable")
    return names


def named(read: Callable[[str], T]) -> Callable[[str], tuple[str, T]]:
    """Reads "NAME=VALUE", or a lone value, whose name is then empty."""

    def read_named(text: str) -> tuple[str, T]:
        name, _, value = text.rpartition("=")
        return name.strip(), read(value.strip())

    return read_named


def finite(text: str) -> float:
    number, units = quantity(text)
    if units or not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain, finite number")
    return number


def positive(text: str) -> float:
    if (number := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"it must be positive, not {text}")
    return number


def quantity(text: str) -> tuple[float, str]:
    if (quantity := split_quantity(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return quantity
