"""An assimilator for NEDAS 1.3, which its configuration names as `type: fastenkf`.

Importing this imports NEDAS, and enters the assimilator in its registry.
"""

import sys

try:
    from NEDAS.assim_tools import assimilators
except ModuleNotFoundError as error:
    if error.name != "NEDAS":
        raise
    raise ModuleNotFoundError("this needs NEDAS: pip install NEDAS", name="NEDAS") from None

from fastenkf.compat.nedas import assimilator
from fastenkf.compat.nedas.assimilator import ETKFAssimilator
from fastenkf.compat.nedas.schemes import get_scheme

__all__ = ["ETKFAssimilator", "get_scheme"]

# NEDAS looks for the class in a module of its own package that has the type's name.
assimilators.registry["fastenkf"] = ETKFAssimilator.__name__
sys.modules[f"{assimilators.__name__}.fastenkf"] = assimilator
