"""What each cycle leaves on record."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastenkf._support.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


class Record(NamedTuple):
    used: int
    dropped: int
    failed: int
    innovation: float
    expected: float
    spread: float
    bias: float
    chi2: float
    radius: float
    inflation: float
    rank_histogram: Array


MEANINGS = {
    "used": "observations used",
    "dropped": "observations dropped",
    "failed": "members replaced",
    "innovation": "root mean square of observation minus forecast, in observation errors",
    "expected": "the innovation that spread and observation error explain",
    "spread": "spread of the inflated forecast at the observations, in observation errors",
    "bias": "mean of observation minus forecast, in observation errors",
    "chi2": "mean squared innovation over its expected value",
    "radius": "localization radius",
    "inflation": "factor on the forecast deviations",
    "rank_histogram": "observations with this many members below them",
}


def root_mean(squares: Array) -> float:
    return math.sqrt(squares.mean()) if len(squares) else math.nan


def as_columns(records: Sequence[Record]) -> dict[str, Array]:
    columns = {
        name: np.array([one[k] for one in records], np.int64 if k < 3 else np.float64)
        for k, name in enumerate(Record._fields[:-1])
    }
    ranks = [one.rank_histogram for one in records]
    table = np.zeros((len(ranks), max(map(len, ranks), default=0)), np.int64)
    for row, counts in zip(table, ranks, strict=True):
        row[: len(counts)] = counts
    return columns | {"rank_histogram": table}


def from_columns(columns: dict[str, Array]) -> list[Record]:
    each = (columns[name].tolist() for name in Record._fields[:-1])
    return list(map(Record._make, zip(*each, columns["rank_histogram"], strict=True)))


def as_dataset(records: Sequence[Record]) -> xr.Dataset:
    import xarray as xr

    columns = as_columns(records)
    cycles, ranks = columns["rank_histogram"].shape
    return xr.Dataset(
        {
            name: (("cycle", "rank")[: values.ndim], values, {"long_name": MEANINGS[name]})
            for name, values in columns.items()
        },
        {"cycle": np.arange(1, cycles + 1), "rank": np.arange(ranks)},
    )
