"""`--memory`: the run as one cycle of the library's."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from fastenkf._support.statistics import as_generator
from fastenkf.analysis import Result
from fastenkf.analysis.settings import Settings
from fastenkf.assimilation import storage
from fastenkf.assimilation.memory import Memory
from fastenkf.assimilation.own_states import without_states
from fastenkf.assimilation.step import run_cycle, split_inflation
from fastenkf.containers import Container
from fastenkf.engines.base import OpenEngine
from fastenkf.methods.base import Method


class Cycle:
    """The flags give the settings of every run. The file gives only what was learnt."""

    def __init__(self, path: Path, method: Method, options: dict[str, Any], seed: int) -> None:
        self._method, self._options = without_states(method), options
        self.inflation, self._tuned = split_inflation(options["inflation"])
        self.memory = Memory(as_generator(seed))
        self.warning: str | None = None
        if path.exists():
            self.memory = replace(storage.load(path, method).memory, earlier=[])

    def run(
        self, container: Container, settings: Settings, open_engine: OpenEngine, names: list[str]
    ) -> Result:
        """`names` are those of the observation sets."""
        result, self.memory, self.warning = run_cycle(
            self.memory, container, settings, open_engine, self._tuned, set_names=names
        )
        return result

    def write(self, path: Path) -> None:
        storage.write(path, storage.Saved(self._method, 0, self._options, self.memory))
