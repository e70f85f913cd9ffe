"""Local problems that the kernel does not solve, as stacks of dense ones."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from fastenkf._kernels.local import Reach, Strata
from fastenkf._support.arrays import Array
from fastenkf._support.parallel import map_ranges
from fastenkf.localization.neighbours import count_neighbours, list_neighbours
from fastenkf.methods.transform.modes import Factors
from fastenkf.methods.transform.observation_space import ObservationSpace
from fastenkf.methods.transform.schemes import Scheme

_VALUES_PER_STACK = 1 << 16


def solve_stacks(
    scheme: Scheme, space: ObservationSpace, reach: Reach, sites: Array, stratum: Strata,
    deliver: Callable[[Array, Factors], None], rows: int, threads: int,
) -> Counter[str]:  # fmt: skip
    """Call `deliver(places in sites, their factors)` for the sites that have something to learn.

    `rows` is how many rows of the state it will hold for each.
    """
    lengths = count_neighbours(reach, sites, stratum)
    # A stack is padded to its longest list, so lists of like length go together.
    order = np.argsort(lengths, kind="stable")[np.count_nonzero(lengths == 0) :]
    members, longest = space.deviations.shape[1], int(lengths.max(initial=0))
    correlated = 0 if space.correlations is None else longest
    values = (members + rows + correlated) * (members + longest)

    def solve(start: int, stop: int) -> Counter[str]:
        own, counts = order[start:stop], Counter[str]()
        _, index, weights = list_neighbours(reach, sites[own], lengths[own[-1]], stratum)
        problems = space.take(index, weights).whitened()
        left, right = scheme.factors(problems, counts)
        informed = problems.deviations.any(axis=(1, 2))
        kept = slice(None) if informed.all() else informed
        deliver(own[kept], Factors(left[kept], right[kept]))
        return counts

    counts: Counter[str] = Counter()
    for found in map_ranges(solve, len(order), 1 + _VALUES_PER_STACK // values, threads):
        counts.update(found)
    return counts
