"""Reproduce a published twin experiment, or list them."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from fastenkf._support.errors import InputError
from fastenkf.cli.output import check_picture, new_figure, whole_file

_CLAIM_FAILS = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", nargs="?", metavar="NAME", help="the experiment; without it, list them")
    add("--quick", action="store_true", help="fewer seeds, cycles and settings")
    add("--plot", type=Path, metavar="FILE", help="draw the experiment's figure")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def run(arguments: argparse.Namespace) -> int:
    from fastenkf.twin import experiments

    if arguments.name is None:
        if arguments.plot:
            raise InputError("--plot needs the name of an experiment; 'fastenkf twin' lists them")
        names = experiments.names()
        for name in names:
            summary = (experiments.load(name).__doc__ or "").partition("\n")[0]
            print(f"{name:{max(map(len, names))}}  {summary}")
        return 0
    experiment = experiments.load(arguments.name)
    with ExitStack() as stack:
        if arguments.plot:
            check_picture(arguments.plot)
            scratch = stack.enter_context(whole_file(arguments.plot, overwrite=arguments.overwrite))
        outcome = experiment.run(arguments.quick)
        print(outcome)
        if arguments.plot:
            figure = new_figure(*outcome.size)
            outcome.draw(figure)
            figure.savefig(scratch)
    return 0 if all(outcome.claims.values()) else _CLAIM_FAILS
