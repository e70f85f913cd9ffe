"""The flags that set the keywords of `analyze`, whatever the filter."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection
from typing import Any

from fastenkf.analysis.inflation import RTPP, RTPS
from fastenkf.cli.analyze.flag_values import finite, named, positive

INPUTS = ()
OUTPUTS = ()


# fmt: off
def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--inflation", type=_inflation, metavar="FACTOR|rtps=W|rtpp=W",
        help="multiply the forecast deviations, or relax to the prior spread or perturbations")
    add("--bounds", action="append", default=[], type=named(_range), metavar="[NAME=]LOW:HIGH",
        help="limits on the analysis, such as rain=0:")
    add("--qc", type=positive, metavar="SIGMAS",
        help="drop observations further from the forecast than this many standard deviations")
    add("--seed", type=int, help="of the random draws (default: from the forecast)")
    add("--threads", type=int, metavar="N", help="default: all cores; with Dask, 1 per task")
# fmt: on


def analysis_keywords(arguments: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    """For the analysis of the variables `names`. The job adds the seed."""
    limits = dict(arguments.bounds)
    bounds = {name: pair for name in names if (pair := limits.get(name, limits.get("")))}
    return {
        "inflation": arguments.inflation, "qc": arguments.qc, "bounds": bounds,
        "threads": arguments.threads,
    }  # fmt: skip


def _range(text: str) -> tuple[float | None, float | None]:
    low, colon, high = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, LOW: or :HIGH")
    return finite(low) if low else None, finite(high) if high else None


def _inflation(text: str) -> float | RTPS | RTPP:
    name, weight = named(finite)(text)
    kinds: dict[str, Callable[[float], float | RTPS | RTPP]] = {
        "": float,
        "rtps": RTPS,
        "rtpp": RTPP,
    }
    try:
        return kinds[name.lower()](weight)
    except KeyError:
        raise argparse.ArgumentTypeError(f"{text!r} is not FACTOR, rtps=W or rtpp=W") from None
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
