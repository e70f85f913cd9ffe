"""Rewrites a variable that is a function of others, once their analysis is in the files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastenkf.containers.conventions import Follower
from fastenkf.io.streams import Stream, Streams

_VALUES_AT_ONCE = 1 << 19


def rewrite(follower: Follower, streams: Mapping[str, Stream], threads: int) -> None:
    """A term that is not written is taken from the forecast."""
    terms = {name: streams[name] for name in follower.terms}
    written = Streams(
        {name: replace(one, sources=one.targets or one.sources) for name, one in terms.items()},
        threads,
    )
    sources = terms[follower.name].sources
    all_layers, size = np.arange(len(sources[0].offsets)), sources[0].points
    width = max(1, _VALUES_AT_ONCE // len(sources))
    depth = max(1, width // size)
    for first in range(0, len(all_layers), depth):
        for start in range(0, size, width):
            layers, points = all_layers[first : first + depth], range(size)[start : start + width]
            shape = len(sources), len(layers), len(points)
            arrays = {name: np.empty(shape, one.dtype) for name, one in terms.items()}
            memos = {name: written.read(name, layers, points, arrays[name]) for name in terms}
            values = follower.compute(arrays)
            written.write(follower.name, layers, points, values, memos[follower.name])
