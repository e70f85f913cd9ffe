"""Writes the API reference from the docstrings: `python docs/make_api.py`."""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import fastenkf
from fastenkf.analysis.diagnostics import Diagnostics, ObservationDiagnostics
from fastenkf.analysis.lazy_diagnostics import LazyDiagnostics

PAGE = Path(__file__).with_name("api.md")
SUBPACKAGES = [
    "transforms",
    "morphing",
    "models",
    "twin",
    "io",
    "compat.dapper",
    "compat.filterpy",
    "compat.esmda",
]
REPORTS = Diagnostics, ObservationDiagnostics, LazyDiagnostics
HEADING = """# API reference

Generated from the docstrings by `python docs/make_api.py`. Only the names on this page are public.
The examples assume `import numpy as np` and `import fastenkf as fe`.
"""


def signature(name: str, target: Any) -> str:
    """The call without annotations, which the text gives in words."""
    if inspect.isclass(target) and issubclass(target, Exception):
        return name
    fields = dataclasses.fields(target) if dataclasses.is_dataclass(target) else ()
    defaults = {one.name: one.default_factory() for one in fields if callable(one.default_factory)}
    parameters = [
        one.replace(annotation=one.empty, default=defaults.get(one.name, one.default))
        for one in inspect.signature(target).parameters.values()
        if one.name != "self" and not one.name.startswith("_")
    ]
    return name + re.sub(
        r"<(?:built-in )?\w+ '?([\w.]+)[^>]*>", r"\1", str(inspect.Signature(parameters))
    )


def markdown(docstring: str) -> str:
    """NumPy-style sections as lists."""
    text, *sections = re.split(r"\n+(\w[\w ]*)\n-{3,}\n", docstring)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            text += f"\n\n```pycon\n{body.strip()}\n```"
            continue
        entries = re.findall(r"^(\S.*)((?:\n+ +.*)*)", body, re.MULTILINE)
        lines = [f"- `{name}`: {unwrapped(rest)}" if rest else name for name, rest in entries]
        text += f"\n\n{title}:\n\n" + "\n".join(lines)
    return text


def unwrapped(description: str) -> str:
    """One line, and one more for each item of a list in it."""
    return "\n  - ".join(" ".join(part.split()) for part in re.split(r"\n +- ", description))


def own_members(kind: type) -> dict[str, Any]:
    """Documented public methods and properties, less those inherited from other packages."""
    bases = [base for base in reversed(kind.__mro__) if base.__module__.startswith("fastenkf")]
    members = {name: one for base in bases for name, one in vars(base).items() if name[0] != "_"}
    return {
        name: getattr(kind, name)
        for name, one in members.items()
        if (inspect.isfunction(one) or isinstance(one, (classmethod, property))) and one.__doc__
    }


def entry(name: str, target: Any) -> str:
    returned_only = target in (fastenkf.Result, *REPORTS)
    call = "" if returned_only or name == "Transform" else f"`{signature(name, target)}`\n\n"
    parts = [f"### {name}\n\n{call}{markdown(inspect.cleandoc(target.__doc__))}"]
    for member, one in own_members(target).items() if inspect.isclass(target) else ():
        call = member if isinstance(one, property) else signature(member, one)
        parts.append(f"**`{name}.{call}`**: {markdown(inspect.cleandoc(one.__doc__))}")
    return "\n\n".join(parts)


def own_names(module: Any) -> list[str]:
    """The public names, less those that are handed on from another package."""
    homes = {name: getattr(getattr(module, name), "__module__", "") for name in module.__all__}
    return [name for name, home in homes.items() if home.startswith("fastenkf")]


def reference() -> str:
    parts = [HEADING + "\n## fastenkf"]
    for name in fastenkf._HOMES:
        parts.append(entry(name, getattr(fastenkf, name)))
        if name == "Result":
            parts += [entry(one.__name__, one) for one in REPORTS]
    for package in SUBPACKAGES:
        module = import_module(f"fastenkf.{package}")
        parts.append(f"## {module.__name__}\n\n{inspect.cleandoc(module.__doc__ or '')}")
        parts += [entry(name, getattr(module, name)) for name in own_names(module)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
