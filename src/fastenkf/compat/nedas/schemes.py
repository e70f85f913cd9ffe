"""NEDAS's schemes, with this file as their home.

NEDAS starts an MPI job by running the file of its scheme's class. That must be this one, for the
new processes to know our assimilator.
"""

from __future__ import annotations

from typing import Any

import NEDAS
import NEDAS.__main__ as command
from NEDAS.schemes import filter as filtering
from NEDAS.schemes import forecast

import fastenkf.compat.nedas  # noqa: F401  (registers the assimilator when this runs as a script)


class FilterAnalysisScheme(filtering.FilterAnalysisScheme):
    pass


class ForecastScheme(forecast.ForecastScheme):
    pass


def get_scheme(*arguments: Any, **settings: Any) -> Any:
    """`NEDAS.get_scheme`, for a configuration that names the assimilator `fastenkf`.

    Examples
    --------
    >>> scheme = get_scheme(config_file="config.yml")  # doctest: +SKIP
    >>> scheme()  # doctest: +SKIP
    """
    scheme = NEDAS.get_scheme(*arguments, **settings)
    for ours in (FilterAnalysisScheme, ForecastScheme):
        if type(scheme) is ours.__base__:
            scheme.__class__ = ours
    return scheme


def main() -> None:
    command.get_scheme = get_scheme
    command.main()


if __name__ == "__main__":
    main()
