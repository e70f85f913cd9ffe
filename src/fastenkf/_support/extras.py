"""Packages that only some formats need."""

from importlib import import_module
from typing import Any

from fastenkf._support.errors import InputError


def import_extra(module: str, extra: str, what: str) -> Any:
    """The module, or an error that says how to install it for `what`."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # the latter if a wrapper lacks its C library
        raise InputError(
            f"{what} needs {module} ({error}): pip install 'fastenkf[{extra}]'"
        ) from None
