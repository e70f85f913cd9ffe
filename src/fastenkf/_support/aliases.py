"""Module paths of earlier releases, which programs import and pickles hold."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "fastenkf.api": "fastenkf.analysis.call",
    "fastenkf.covariances": "fastenkf.analysis.covariances",
    "fastenkf.diagnostics": "fastenkf.analysis.diagnostics",
    "fastenkf.errors": "fastenkf._support.errors",
    "fastenkf.inflation": "fastenkf.analysis.inflation",
    "fastenkf.info": "fastenkf._support.info",
    "fastenkf.problem": "fastenkf.methods.problem",
    "fastenkf.random_fields": "fastenkf.models.random_fields",
}


class MovedModules:
    """An import hook, so that an old path costs nothing until it is used."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
