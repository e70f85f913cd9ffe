"""The formats of observation files, which are recognised by their content.

A format is one module with two functions. `recognises(source)` looks at the file's first bytes or
its NetCDF variables. `read(source)` yields what the file holds: `Table`s of stations, Datasets that
follow the CF conventions, or `Scene`s. Names, units, times and places are then worked out in the
same way for all. A format with fixed names gives its columns a `role` or a `meaning`.
"""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from fastenkf.io.observations.formats import argo, cf, dart, ghrsst, ioda, parquet, text
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.table import Scene, Table

# The first that recognises a file reads it.
FORMATS = (argo, ghrsst, ioda, cf, dart, parquet, text)


def read_parts(source: Source) -> Iterator[Table | xr.Dataset | Scene]:
    yield from next(one for one in FORMATS if one.recognises(source)).read(source)
