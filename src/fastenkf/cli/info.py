"""Show the version, the SIMD level that runs, and the number of threads."""

import argparse

from fastenkf._support.info import build_info


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def run(arguments: argparse.Namespace) -> int:
    for name, value in build_info().items():
        print(f"{name.replace('_', ' '):<15}", *(value if isinstance(value, tuple) else [value]))
    return 0
