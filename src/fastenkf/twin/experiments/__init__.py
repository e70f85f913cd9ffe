"""The experiments of `fastenkf twin`, one module each.

A module's name, with hyphens, is the experiment's, and the first line of its docstring is the
summary. Its `run(quick: bool) -> Outcome` does the work; the claims must also hold when `quick`.
"""

import pkgutil
from importlib import import_module
from types import ModuleType

from fastenkf._support.errors import check_choice


def names() -> list[str]:
    return sorted(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))


def load(name: str) -> ModuleType:
    check_choice("the experiment", name, names())
    return import_module(f"{__name__}.{name.replace('-', '_')}")
