"""Memory, Dask and the command agree, for random combinations of filter, options and layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from running import direct, succeeded

import fastenkf as fe
from fastenkf.cli.analyze.filters import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:variable 'k' differs")

MEMBERS, STATIONS = 8, 40
# Flags, with the keywords that they stand for. One of each group is drawn.
NONE = "", {}
LOCAL = [
    [("--radius 900", {"radius": 900}), ("--radius auto", {"radius": "auto"})],
    [NONE, ("--stride 2", {"stride": 2}), ("--stride auto", {"stride": "auto"})],
    [NONE, ("--precision single", {"precision": "single"})],
    [NONE, ("--vertical-radius 0.5lnp", {"vertical_radius": "0.5lnp"})],
]
OPTIONS = [
    [NONE, ("--log q", {"log": ["q"]})],
    [NONE, ("--parameters k", {"parameters": ["k"]})],
    [NONE, ("--failed skip", {"failed": "skip"})],
    [NONE, ("--qc 2", {"qc": 2})],
    [
        NONE,
        ("--memory memory.nc", {"inflation": "auto"}),
        ("--inflation 1.1 --inflation rtpp=0.5", {"inflation": [1.1, fe.RTPP(0.5)]}),
        ("--inflation t=1.2 --inflation q=rtps=0.7", {"inflation": {"t": 1.2, "q": fe.RTPS(0.7)}}),
    ],
]


def draw(groups, rng):
    chosen = [group[rng.integers(len(group))] for group in groups]
    flags = " ".join(words for words, _ in chosen).split()
    return flags, {key: value for _, own in chosen for key, value in own.items()}


def random_ensemble(rng):
    shape, dtype = (rng.integers(9, 20), rng.integers(10, 24)), rng.choice(["f4", "f8"])
    fields = fe.random_field(shape, 5 * MEMBERS, rng=rng).reshape(MEMBERS, 5, *shape)
    fields = (fields + 0.2 * rng.normal(size=(MEMBERS, 5, 1, 1))).astype(dtype)
    if rng.random() < 0.5:
        fields[..., 2:4, 3:6] = np.nan
    flat, direction = (
        ("member", "lat", "lon"),
        {"units": "degree", "standard_name": "wind_from_direction"},
    )
    return xr.Dataset(
        {
            "t": (("member", "lev", "lat", "lon"), 280 + fields[:, :3], {"units": "K"}),
            "q": (flat, np.exp(fields[:, 3])),
            "wind": (flat, (5 + 20 * fields[:, 4]) % 360, direction),
            "k": ("member", rng.lognormal(size=MEMBERS)),
        },
        {
            "lev": ("lev", [850.0, 700, 500], {"units": "hPa"}),
            "lat": np.linspace(30, 50, shape[0])[:: rng.choice([1, -1])],
            "lon": np.linspace(-10, 20, shape[1]),
        },
    )


def through_files(ensemble, flags, rng):
    if rng.random() < 0.5:
        ensemble.to_netcdf("all.nc", format=rng.choice(["NETCDF4", "NETCDF3_64BIT"]))
        succeeded(direct("all.nc", "-o", "out.nc", *flags))
        return xr.load_dataset("out.nc")
    names, encoding = [f"m{k}.nc" for k in range(MEMBERS)], {"t": {"zlib": rng.random() < 0.5}}
    for k, name in enumerate(names):
        ensemble.isel(member=k).to_netcdf(name, encoding=encoding)
    succeeded(direct(*names, "-o", "out", *flags))
    return xr.concat([xr.load_dataset(f"out/{name}") for name in names], "member")


@pytest.mark.parametrize("seed", range(18))
def test_memory_dask_and_the_command_agree(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, name = (
        np.random.default_rng(seed),
        ["spectral", "etkf", "letkf", "enkf", "denkf", "pi"][seed % 6],
    )
    own_flags, settings = draw(LOCAL if seed % 6 > 1 else [], rng)
    method, (flags, options) = getattr(fe, METHODS[name])(**settings), draw(OPTIONS, rng)
    ensemble = random_ensemble(rng)
    if "failed" in options:
        ensemble.q[3, 5, 7] = np.inf
    lat, lon, level, value = (
        rng.uniform((30, -10, 500, 278), (50, 20, 850, 282), (STATIONS, 4)).round(3).T
    )
    table = {"variable": "t", "lat": lat, "lon": lon, "level": level, "value": value, "std": 0.5}
    pd.DataFrame(table).to_csv("stations.csv", index=False)
    seen = fe.PointObs(np.c_[lat, lon], value, 0.5, variable="t", level=level)

    def analyse(forecast):
        if "--memory" in flags:
            return fe.Assimilation(method, rng=0, **options).analyze(forecast, seen).ensemble
        return fe.analyze(forecast, seen, method, rng=0, **options).ensemble

    expected = analyse(ensemble)
    turned = ensemble.transpose(*map(str, rng.permutation(["member", "lev", "lat"])), "lon")
    lazy = analyse(
        turned.chunk(member=int(rng.choice([1, 3, 8])), lat=int(rng.integers(3, 20)), lev=2)
    )
    flags += [*own_flags, "--method", name, "--obs", "stations.csv", "--seed", 0]
    tolerance = 2e-3 if ensemble.t.dtype == "f4" or "precision" in settings else 1e-6
    for found in (lazy.compute(), through_files(turned, flags, rng)):
        for key, values in expected.items():
            error = (found[key] - values).transpose(*values.dims)
            error = ((error + 180) % 360 - 180) / 20 if key == "wind" else error
            assert_allclose(error, 0 * values, atol=tolerance, err_msg=f"{key} with {flags}")
