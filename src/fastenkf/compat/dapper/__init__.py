"""Stands in for `dapper.da_methods` of DAPPER 1.7 to 1.9. Importing this imports DAPPER.

Every name that is not replaced here, such as `Climatology` or `iEnKS`, is DAPPER's own.
"""

from typing import Any

import dapper.da_methods as _theirs
from dapper.da_methods import *  # noqa: F403

from fastenkf.compat.dapper.analyses import EnKF_analysis, local_analyses
from fastenkf.compat.dapper.extra_methods import PiEnKF, ResamplingLETKF, SpectralEnKF
from fastenkf.compat.dapper.methods import LETKF, EnKF, EnKF_N

__all__ = [
    "LETKF",
    "EnKF",
    "EnKF_N",
    "EnKF_analysis",
    "PiEnKF",
    "ResamplingLETKF",
    "SpectralEnKF",
    "local_analyses",
]
__all__ += [name for name in vars(_theirs) if name[0] != "_" and name not in __all__]


def __getattr__(name: str) -> Any:
    """The helpers beside DAPPER's analysis functions, such as `post_process`."""
    for home in (_theirs, _theirs.ensemble):
        if not name.startswith("__") and hasattr(home, name):
            return getattr(home, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
