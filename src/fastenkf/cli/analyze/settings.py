"""The flags that set the keywords of `analyze`, whatever the filter."""

from __future__ import annotations

import argparse
import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

from fastenkf._support.errors import InputError
from fastenkf.analysis.inflation import RTPP, RTPS
from fastenkf.cli.analyze.flag_values import finite, name_list, named, positive

INPUTS = ()
OUTPUTS = ("memory",)


# fmt: off
def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--memory", type=Path, metavar="FILE",
        help="for cycling: what earlier runs learnt; read if it exists, written with the analysis")
    add("--inflation", action="append", default=[], type=_inflation,
        metavar="[NAME=]FACTOR|auto|rtps=W|rtpp=W",
        help="multiply the forecast deviations, or relax to the prior spread or perturbations; "
        "several kinds combine (default: auto with --memory, else none)")
    add("--bounds", action="append", default=[], type=named(_range), metavar="[NAME=]LOW:HIGH",
        help="limits on the analysis, such as rain=0:")
    add("--log", action="extend", default=[], type=name_list, metavar="A,B",
        help="positive variables to analyse as logarithms")
    add("--parameters", action="extend", default=[], type=name_list, metavar="A,B",
        help="variables without a place to estimate too, such as the model's constants")
    add("--failed", choices=("raise", "skip"), default="raise",
        help="skip: replace members that hold NaN or infinity by draws from the analysis")
    add("--qc", type=positive, metavar="SIGMAS",
        help="drop observations further from the forecast than this many standard deviations")
    add("--seed", type=int, help="of the random draws (default: from the forecast)")
    add("--threads", type=int, metavar="N", help="default: all cores; with Dask, 1 per task")
# fmt: on


def analysis_keywords(arguments: argparse.Namespace, fields: Collection[str]) -> dict[str, Any]:
    """For the analysis of these fields and the parameters. The job adds seed and threads."""
    steps: dict[str, list[Any]] = defaultdict(list)
    for name, own in arguments.inflation:
        if "auto" in own and not arguments.memory:
            raise InputError("--inflation auto is learnt over many runs, so it needs --memory FILE")
        kinds = set(map(_kind, own))
        steps[name] = [one for one in steps[name] if _kind(one) not in kinds] + own

    def by_name(given: dict[str, Any]) -> dict[str, Any]:
        chosen = {name: given.get(name, given.get("")) for name in fields}
        chosen |= {name: given.get(name) for name in arguments.parameters}
        return {name: one for name, one in chosen.items() if one}

    return {
        "inflation": by_name({"": arguments.memory and ["auto"], **steps}),
        "bounds": by_name(dict(arguments.bounds)), "qc": arguments.qc, "failed": arguments.failed,
        "log": [name for name in arguments.log if name in (*fields, *arguments.parameters)],
    }  # fmt: skip


def _kind(step: Any) -> type:
    """A later flag replaces an earlier one of the same kind."""
    return float if step == "auto" else type(step)


def _range(text: str) -> tuple[float | None, float | None]:
    low, colon, high = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, LOW: or :HIGH")
    return finite(low) if low else None, finite(high) if high else None


def _inflation(text: str) -> tuple[str, list[Any]]:
    """A variable, or "" for all, and its steps."""
    found = re.match(r"(?!\s*rtp[sp]\s*=)([^=,]*)=", text, re.IGNORECASE)
    name, steps = (found[1], text[found.end() :]) if found else ("", text)
    return name.strip(), [_inflation_step(one.strip().lower()) for one in steps.split(",")]


def _inflation_step(text: str) -> float | str | RTPS | RTPP:
    if text == "auto":
        return text
    kind, weight = named(finite)(text)
    try:
        kinds: dict[str, type[RTPS | RTPP]] = {"rtps": RTPS, "rtpp": RTPP}
        return kinds[kind](weight) if kind else positive(text)
    except KeyError:
        message = f"{text!r} is not FACTOR, auto, rtps=W or rtpp=W"
        raise argparse.ArgumentTypeError(message) from None
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
