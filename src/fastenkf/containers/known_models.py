"""Which model wrote a dataset. WRF is the one with conventions of its own."""

import xarray as xr

from fastenkf.containers.conventions import Conventions
from fastenkf.containers.wrf import Wrf, is_wrf


def conventions_of(dataset: xr.Dataset) -> Conventions:
    """Reads names, dimensions and attributes, but no values."""
    return Wrf(dataset) if is_wrf(dataset) else Conventions()
