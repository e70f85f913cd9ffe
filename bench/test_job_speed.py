"""The whole job, files in and files out, as a fresh process.

The file floor is a fresh process too. It copies each member, reads and rewrites its fields with
netCDF4, and syncs it. Here a ratio is our time over the floor's, so smaller is better.
"""

import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import job_cases
import pytest
from sizes import sized

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from Linux")

SHAPE, MEMBERS = sized((30, 180, 360), (2, 12, 24)), sized(40, 3)
LETKF = ["--method", "letkf", "--radius", "1000km"]
QUICK = [*LETKF, "--stride", "3", "--precision", "single"]
FLOOR = """
import os, shutil, sys, netCDF4
os.mkdir("out")
for path in sys.argv[1:]:
    copy = shutil.copyfile(path, os.path.join("out", os.path.basename(path)))
    with netCDF4.Dataset(copy, "r+") as file:
        for variable in file.variables.values():
            if variable.ndim > 1 and variable.dtype.kind in "fi":
                variable.set_auto_maskandscale(variable.dtype.kind == "i")
                variable[...] = variable[...]
    with open(copy, "rb+") as file:
        os.fsync(file.fileno())
"""
# A child's peak memory starts from its parent's, so a small process stands between.
TIMER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


class Cost(NamedTuple):
    seconds: float
    mebibytes: float


def costs(paths, *jobs, rounds=3):
    """Of each job, which is the command's flags or None for the floor. They take turns."""
    folder, found = paths[0].parent, [[] for _ in jobs]
    for _ in range(sized(rounds, 1)):
        for flags, own in zip(jobs, found, strict=True):
            command = ["-c", FLOOR, *paths]
            if flags is not None:
                command = ["-m", "fastenkf", "analyze", *paths, "--obs", "obs.csv", "-o", "out"]
                command += ["--threads", "1", *flags]
            if sized(True, False):
                os.sync()
            environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            timed = [sys.executable, "-S", "-c", TIMER, sys.executable, *command]
            printed = subprocess.check_output(timed, cwd=folder, env=environment)
            own.append(Cost(*map(float, printed.split())))
            shutil.rmtree(folder / "out") if (folder / "out").is_dir() else (
                folder / "out"
            ).unlink()
    return [Cost(min(c.seconds for c in own), max(c.mebibytes for c in own)) for own in found]


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)


@pytest.fixture
def against_floor(record):
    def add(case, ours, floor, target=""):
        detail = f"{ours.seconds:.2f} s in {ours.mebibytes:.0f} MiB against {floor.seconds:.2f} s"
        record(case, "time over the file floor", ours.seconds / floor.seconds, target, detail)

    return add


def test_the_ocean_job(folder, against_floor, record):
    paths = job_cases.ocean(folder, SHAPE, MEMBERS)
    floor, exact, quick, two = costs(paths, None, LETKF, QUICK, [*LETKF, "--threads", "2"])
    against_floor("Ocean job, LETKF", exact, floor, "≤ 2× in 400 MiB")
    against_floor("The same, --stride 3 --precision single", quick, floor, "≤ 1.4× in 300 MiB")
    detail = f"{two.seconds:.2f} s in {two.mebibytes:.0f} MiB"
    record("Ocean job, two threads", "one thread", exact.seconds / two.seconds, "1.5×", detail)


LAYOUTS = {
    "compressed": {"encoding": "compressed"},
    "packed": {"encoding": "packed"},
    "classic": {"classic": True},
    "one_file": {"in_one_file": True},
    "levels_last": {"order": ("lon", "lat", "depth")},
}


@pytest.mark.parametrize("layout", sized(LAYOUTS, ["compressed"]))
def test_other_files(folder, against_floor, layout):
    paths = job_cases.ocean(folder, SHAPE, MEMBERS, **LAYOUTS[layout])
    floor, ours = costs(paths, None, LETKF, rounds=1 if layout == "compressed" else 2)
    target = "≤ 1.5×" if layout == "compressed" else "≤ 2×"
    against_floor(f"Ocean job, {layout.replace('_', ' ')}", ours, floor, target)


def test_many_small_variables(folder, against_floor):
    paths = job_cases.wrf(folder, sized(147, 25), sized(8, 3))
    floor, ours = costs(paths, None, ["--method", "letkf", "--radius", "100km"])
    against_floor("Eight WRF files of 147 variables", ours, floor, "≤ 2×")


def test_memory_does_not_grow_with_the_layers(folder, record):
    """The same observations, at the surface, meet 30 layers and then 120."""
    jobs, found = {"LETKF": LETKF, "ETKF": ["--method", "etkf"], "spectral": []}, []
    jobs = sized(jobs, {"spectral": []})
    for layers in sized((30, 120), (2, 3)):
        paths = job_cases.ocean(folder, (layers, *SHAPE[1:]), sized(20, 3))
        header, *rows = (folder / "obs.csv").read_text().splitlines()
        (folder / "obs.csv").write_text("\n".join([header, *rows[: sized(2000, 20)]]))
        found.append(costs(paths, *jobs.values(), rounds=1))
    for name, shallow, deep in zip(jobs, *found, strict=True):
        detail = f"{deep.mebibytes:.0f} MiB against {shallow.mebibytes:.0f} MiB"
        ratio = deep.mebibytes / shallow.mebibytes
        record(f"Peak memory, {name}, 120 layers", "30 layers", ratio, "1×", detail)
