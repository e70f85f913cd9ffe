"""Correct an ensemble in files with observations."""

import argparse
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any, ClassVar

from fastenkf.cli.analyze.options import add_arguments

__all__ = ["add_arguments", "load", "run"]


class _Hiding(PathFinder):
    """Finds modules as usual, but takes the `hidden` packages for not installed."""

    hidden: ClassVar[set[str]] = set()

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if name in cls.hidden else super().find_spec(name, path, target)


def load(arguments: argparse.Namespace) -> None:
    """Import the job without the packages that pandas and xarray load just because they are there.

    Those would take as long as the analysis of a small ensemble. They must stay out of
    `sys.modules`, where xarray takes even a None for a package that is loaded.
    """
    uses_dask = arguments.workers is not None or arguments.scheduler is not None
    unwanted = {"pint", "sparse", "cupy", "numexpr", "bottleneck", *["dask"] * (not uses_dask)}
    _Hiding.hidden = unwanted | {"pyarrow"}
    sys.meta_path[:] = [_Hiding if one is PathFinder else one for one in sys.meta_path]
    import_module("pandas")
    _Hiding.hidden = unwanted  # a table may need pyarrow
    import_module("fastenkf.cli.analyze.job")


def run(arguments: argparse.Namespace) -> int:
    # Here, so that the other commands and --help start without xarray.
    from fastenkf.cli.analyze.job import run_job

    run_job(arguments)
    return 0
