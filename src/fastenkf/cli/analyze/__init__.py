"""Correct an ensemble in files with observations."""

import argparse
import sys
from importlib import import_module

from fastenkf.cli.analyze.options import add_arguments

__all__ = ["add_arguments", "load", "run"]


def load(arguments: argparse.Namespace) -> None:
    """Import the job without the packages that pandas and xarray load just because they are there.

    Those would take as long as the analysis of a small ensemble. To Python, a module that is None
    is not installed.
    """
    uses_dask = arguments.workers is not None or arguments.scheduler is not None
    for name in ("pint", "sparse", "cupy", "numexpr", "bottleneck", *["dask"] * (not uses_dask)):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    if sys.modules.setdefault("pyarrow", None) is None:  # type: ignore[arg-type]
        import_module("pandas")
        del sys.modules["pyarrow"]  # a table may need it
    import_module("fastenkf.cli.analyze.job")


def run(arguments: argparse.Namespace) -> int:
    # Here, so that the other commands and --help start without xarray.
    from fastenkf.cli.analyze.job import run_job

    run_job(arguments)
    return 0
