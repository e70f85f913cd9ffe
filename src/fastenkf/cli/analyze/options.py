"""The flags of `fastenkf analyze`: those of its files here, and the others in `PARTS`.

A part is a module with `add_arguments(parser)`, and with `INPUTS` and `OUTPUTS`, the names of its
flags that give files to read and to write. It imports xarray only inside its functions, so that
`--help` starts quickly.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

from fastenkf.cli.analyze import filters, observation_flags, settings
from fastenkf.cli.analyze.flag_values import name_list

PARTS = (observation_flags, settings, filters)
INPUTS = ("forecast", "grid", *(flag for part in PARTS for flag in part.INPUTS))
OUTPUTS = ("mean", "spread", "plot", "obs_out", *(flag for part in PARTS for flag in part.OUTPUTS))
_EXAMPLE = """example:
  fastenkf analyze member*.nc --obs stations.csv --method letkf --radius 500km -o analysed"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "fastenkf analyze FORECAST... --obs FILE -o OUT [options]"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.description = f"{parser.description}\n\n{_EXAMPLE}"
    # Else argparse takes a value such as "-2:35" or "-1e30" for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument(
        "forecast", nargs="+", type=Path, metavar="FORECAST",
        help="NetCDF, Zarr or GRIB: one file with a member dimension, or one per member",
    )  # fmt: skip
    _add_output(parser.add_argument_group("output").add_argument)
    _add_forecast(parser.add_argument_group("forecast").add_argument)
    for part in PARTS:
        part.add_arguments(parser)
    larger = parser.add_argument_group("several processes or machines, with Dask")
    _add_cluster(larger.add_mutually_exclusive_group().add_argument)


# fmt: off
def _add_output(add: Callable[..., object]) -> None:
    add("-o", "--output", required=True, type=Path, metavar="OUT",
        help="the analysis: a file, or a folder if there is one file per member")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--mean", type=Path, metavar="FILE", help="write the mean of the analysed members")
    add("--spread", type=Path, metavar="FILE", help="write their standard deviation")
    add("--plot", type=Path, metavar="FILE", help="draw maps of the increment and the stations")
    add("--obs-out", type=Path, metavar="FILE",
        help="write a CSV with value, forecast, analysis and status of each observation")


def _add_forecast(add: Callable[..., object]) -> None:
    add("--time", help="an index from 0, or a date such as 2017-01-01T12")
    add("--variables", action="extend", type=name_list, metavar="A,B",
        help="the variables to update (default: all that differ between members)")
    add("--grid", type=Path, metavar="FILE",
        help="coordinates, levels and masks that the model keeps apart, as in NEMO's mesh_mask.nc")
    add("--member-dim", metavar="NAME", help="the dimension along which the members lie")


def _add_cluster(add: Callable[..., object]) -> None:
    add("--workers", type=int, metavar="N", help="start this many worker processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="use a running cluster, such as tcp://node1:8786")
# fmt: on
