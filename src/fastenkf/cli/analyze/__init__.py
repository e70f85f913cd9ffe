"""Correct an ensemble in NetCDF files with observations."""

import argparse

from fastenkf.cli.analyze.options import add_arguments

__all__ = ["add_arguments", "run"]


def run(arguments: argparse.Namespace) -> int:
    # Here, so that the other commands and --help start without xarray.
    from fastenkf.cli.analyze.job import run_job

    run_job(arguments)
    return 0
