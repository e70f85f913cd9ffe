"""Where the ensemble is held between its files and the analysis: here, or on a `cluster`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf.analysis import Result
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations.sets import ObservationSet
from fastenkf.io.packing import Bounds


class Storage:
    """The whole ensemble in this process's memory."""

    is_lazy = False

    def read(
        self, forecast: EnsembleFiles, names: Collection[str], sets: Sequence[ObservationSet]
    ) -> dict[str, Any]:
        return forecast.read(names)

    def varies(self, members: Any) -> bool:
        """Whether the members of a variable differ."""
        return any(not np.array_equal(one, members[0], equal_nan=True) for one in members[1:])

    def write(
        self, forecast: EnsembleFiles, targets: Sequence[Path], result: Result,
        names: Sequence[str], bounds: Mapping[str, Bounds],
    ) -> Counter[str]:  # fmt: skip
        """Store these variables in the copies of the files, and count the clipped values."""
        arrays = {name: result.ensemble[name].data for name in names}
        return forecast.write(targets, arrays, bounds=bounds)
