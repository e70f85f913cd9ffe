"""Reports that come more than once, in one file or in several."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from fastenkf._support.arrays import Array
from fastenkf.io.observations.cells import numbered
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.observations import FieldObs, PointObs

# Numbers are rounded away from the halves, on which typed decimals would lie.
_NEARLY_HALF = 0.5137
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def repeated_rows(keys: Sequence[Array]) -> Array:
    """The rows that equal an earlier one in every key."""
    mixed = np.zeros(len(keys[0]), np.uint64)
    for key in keys:
        mixed ^= np.add(key, 0.0, dtype=np.float64).view(np.uint64)  # −0 becomes 0
        mixed *= _MIXER
        mixed ^= mixed >> np.uint64(29)
    ordered = np.sort(mixed)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    suspects = np.flatnonzero(pd.Series(mixed).isin(shared)) if len(shared) else np.empty(0, int)
    return np.delete(suspects, numbered(key[suspects] for key in keys)[1])


def drop_repeats_between(sets: Sequence[ObservationSet], in_degrees: bool) -> None:
    """Drops from the sets of one variable what an earlier one holds too.

    Files differ in precision, units and columns. So numbers are rounded, and stations and times
    are compared only where both files give them; where one lacks times, the errors must agree.
    """
    images = [one for one in sets if isinstance(one.observations, FieldObs)]
    for k, later in enumerate(images):
        for earlier in images[:k]:
            later.drop(_shared_pixels(earlier, later), "repeat")
    stations = [one for one in sets if isinstance(one.observations, PointObs)]
    columns = {one: (one.ids is not None, one.seconds is not None) for one in stations}
    for ours, theirs in combinations_with_replacement(sorted(set(columns.values())), 2):
        group = [one for one in stations if columns[one] in (ours, theirs)]
        if len(group) < 2:
            continue
        by_id, by_time = ours[0] and theirs[0], ours[1] and theirs[1]
        rows = [np.flatnonzero(~np.isnan(one.observations.values)) for one in group]
        names: dict[str, int] = {}
        keys = [
            _keys(one, own, in_degrees, names if by_id else None, by_time)
            for one, own in zip(group, rows, strict=True)
        ]
        codes, firsts = numbered(np.concatenate(key) for key in zip(*keys, strict=True))
        owners = np.repeat(np.arange(len(group)), [len(own) for own in rows])
        first_owners = owners[firsts[codes]]
        is_repeat = first_owners != owners
        if ours != theirs:
            sides = np.array([columns[one] == ours for one in group])
            is_repeat &= sides[first_owners] != sides[owners]
        parts = np.split(is_repeat, np.cumsum([len(own) for own in rows])[:-1])
        for one, own, part in zip(group, rows, parts, strict=True):
            one.drop(own[part], "repeat")


def _keys(
    one: ObservationSet, rows: Array, in_degrees: bool, names: dict[str, int] | None, by_time: bool
) -> list[Array]:
    given = one.observations
    assert isinstance(given, PointObs)

    def per_row(numbers: object) -> Array:
        is_number = numbers is not None and not isinstance(numbers, str)
        return np.broadcast_to(np.asarray(numbers if is_number else 0.0), one.values.shape)[rows]

    axes = list(np.asarray(given.coords)[rows].T)
    if in_degrees:
        keys = [np.floor(1000 * axis + _NEARLY_HALF) % 360_000 for axis in axes]
    else:
        keys = list(map(_rounded, axes))
    keys += [_rounded(per_row(given.level)), _rounded(one.values[rows])]
    keys.append(per_row(one.seconds) if by_time else _rounded(per_row(given.std)))
    if names is not None and one.ids is not None:
        numbers = [names.setdefault(label.lstrip("0"), len(names)) for label in one.ids.labels]
        keys.append(np.array(numbers, np.int64)[one.ids.codes[rows]])
    return keys


def _rounded(numbers: Array) -> Array:
    """To about six digits, which single precision holds."""
    size = np.maximum(np.abs(numbers, dtype=np.float64), 1e-200)
    step = 10 ** (np.floor(np.log10(size) + 1e-4) - 5)
    return (np.floor(numbers / step + _NEARLY_HALF) * step).astype(np.float32)


def _shared_pixels(earlier: ObservationSet, later: ObservationSet) -> Array:
    """Where two images of one time overlap, if they agree throughout."""
    ours, theirs = (np.ravel(one.observations.values) for one in (earlier, later))
    times = [one.seconds for one in (earlier, later) if one.seconds is not None]
    if (
        ours.shape != theirs.shape
        or earlier.observations.level != later.observations.level
        or (len(times) == 2 and not np.array_equal(times[0], times[1], equal_nan=True))
    ):
        return np.empty(0, int)
    both = np.flatnonzero(~np.isnan(ours + theirs))
    return both if np.allclose(ours[both], theirs[both], 1e-6, 0) else both[:0]
