"""Reproduce a published twin experiment, or list them."""

import argparse
from pathlib import Path

from fastenkf.cli.output import new_figure, whole_file
from fastenkf.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", nargs="?", metavar="NAME", help="the experiment; without it, list them")
    add("--quick", action="store_true", help="fewer seeds, cycles and settings")
    add("--plot", type=Path, metavar="FILE", help="draw the experiment's figure")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def run(arguments: argparse.Namespace) -> None:
    from fastenkf.twin import experiments

    if arguments.name is None:
        if arguments.plot:
            raise InputError("--plot needs the name of an experiment; 'fastenkf twin' lists them")
        names = experiments.names()
        for name in names:
            summary = (experiments.load(name).__doc__ or "").partition("\n")[0]
            print(f"{name:{max(map(len, names))}}  {summary}")
        return
    experiment = experiments.load(arguments.name)
    if arguments.plot is None:
        print(experiment.run(arguments.quick))
        return
    figure = new_figure(1, 1, arguments.plot)
    with whole_file(arguments.plot, overwrite=arguments.overwrite) as scratch:
        outcome = experiment.run(arguments.quick)
        figure.set_size_inches(outcome.size)
        outcome.draw(figure)
        figure.savefig(scratch)
    print(outcome)
