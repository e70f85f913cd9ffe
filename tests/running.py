"""Ways to run `fastenkf analyze`, and small files to run it on."""

import contextlib
import csv
import io
import shutil
import subprocess
import sysconfig
from typing import NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from fastenkf.cli import main

COMMAND = shutil.which("fastenkf", path=sysconfig.get_path("scripts")) or "fastenkf"
METHODS = {
    "spectral": [],
    "letkf": ["--radius", "1500km"],
    "pi": ["--radius", "1500km"],
    "etkf": [],
    "enkf": [],
    "denkf": ["--radius", "1500km"],
}
STATIONS = (
    "variable,lat,lon,level,value,std\nt,45.5,10.25,850,281.5,0.5\nt,41,-3.5,500,279.25,0.25\n"
)


class Run(NamedTuple):
    status: int
    out: str
    err: str


def installed(*arguments, **options):
    """Through the installed command, in a process of its own."""
    command = [COMMAND, "analyze", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    return Run(done.returncode, done.stdout, done.stderr)


def direct(*arguments):
    """Through the command's entry point, which saves the second that a process takes to start."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(["analyze", *map(str, arguments)])
    return Run(status, out.getvalue(), err.getvalue())


def succeeded(run):
    assert run.status == 0, run.err
    return run


def refusal(run):
    """The one message of a run that was refused."""
    assert run.status == 2, run
    assert run.err.count("\n") == 1, run.err
    return run.err


def small_ensemble(members=4):
    """Two variables on two levels of a 2° grid over Europe."""
    rng = np.random.default_rng(1)
    dims, shape = ("member", "plev", "lat", "lon"), (members, 2, 8, 16)
    return xr.Dataset(
        {
            "t": (
                dims,
                rng.normal(280, 1, shape),
                {"units": "K", "standard_name": "air_temperature"},
            ),
            "u": (dims, rng.normal(5, 2, shape).astype("f4"), {"units": "m s-1"}),
        },
        {
            "plev": ("plev", [850.0, 500.0], {"units": "hPa"}),
            "lat": np.arange(52.0, 36, -2),
            "lon": np.arange(-10.0, 22, 2),
        },
    )


def stored(path):
    """All that a NetCDF file holds: its description, and the values as they are stored."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        variables = file.variables.items()
        description = [file.data_model, str(file.__dict__), str(list(file.dimensions.values()))]
        description += [
            (n, v.dtype, v.dimensions, str(v.__dict__), v.filters()) for n, v in variables
        ]
        return description, {name: np.asarray(variable[...]) for name, variable in variables}


def changed(before, after):
    """The variables whose stored bytes differ between files that are otherwise the same."""
    (description, old), (new_description, new) = stored(before), stored(after)
    assert description == new_description
    return {name for name in old if old[name].tobytes() != new[name].tobytes()}


def read_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
