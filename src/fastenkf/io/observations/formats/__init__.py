"""The formats of observation files, which are recognised by their content.

A format is one module with two functions. `recognises(source)` looks at the file's first bytes or
its NetCDF variables. `read(source)` yields what the file holds, as `Table`s of stations or as
Datasets that follow the CF conventions. Names, units, times and places are then worked out in the
same way for all.
"""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from fastenkf.io.observations.formats import cf, text
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.table import Table

# The first that recognises a file reads it.
FORMATS = (cf, text)


def read_parts(source: Source) -> Iterator[Table | xr.Dataset]:
    yield from next(one for one in FORMATS if one.recognises(source)).read(source)
