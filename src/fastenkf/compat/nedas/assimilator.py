"""NEDAS's ETKF, with a whole partition solved at once instead of point by point."""

from __future__ import annotations

import copy
from typing import Any

from NEDAS.assim_tools.assimilators import ETKF
from NEDAS.assim_tools.assimilators.batch import BatchAssimilator

from fastenkf._support.parallel import thread_count
from fastenkf.compat.nedas.partition import analyze_partition


class _ByPartition(BatchAssimilator):
    def assimilation_algorithm(self, c: Any) -> None:
        state, obs = c.state, c.obs
        state.state_post = copy.deepcopy(state.state_prior)
        # Under MPI the ranks have the cores.
        threads = thread_count(None) if c.config.nproc == 1 else 1
        partitions = state.par_list[c.pid_mem]
        c.total_tasks = len(partitions)
        for done, number in enumerate(partitions):
            c.current_task, c.message = done, f"completed {done}/{len(partitions)} partitions"
            fields = state.pack_local_state_data(c, number, state.state_prior, state.state_z)
            if not fields["x"].size:
                continue
            observations = obs.pack_local_obs_data(c, number, obs.lobs, obs.lobs_prior)
            if observations["x"].size:
                tapers, rotation = c.localization_funcs, self.rotation_matrix
                analyze_partition(c.grid, tapers, fields, observations, rotation, threads)
                state.unpack_local_state_data(c, number, state.state_post, fields)
        c.current_task, c.message = len(partitions), f"completed {len(partitions)} partitions"


# NEDAS's class draws the rotation, and then calls the next class in line.
class ETKFAssimilator(ETKF.ETKFAssimilator, _ByPartition):
    """NEDAS's batch ETKF on our local kernel, with the same settings and random rotation.

    Examples
    --------
    >>> from NEDAS.assim_tools.assimilators import registry
    >>> registry["fastenkf"]
    'ETKFAssimilator'
    """

    def __init__(self, c: Any) -> None:
        # The default settings lie beside the file of NEDAS's class.
        self.__dict__.update(vars(ETKF.ETKFAssimilator(c)))
