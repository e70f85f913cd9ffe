"""The streamed job equals the analysis in memory, however the files are laid out and cut."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from running import METHODS, STATIONS, direct, installed, refusal, small_ensemble, stored, succeeded

import fastenkf as fe
from fastenkf.engines import streaming
from fastenkf.io import deflated, member_file

FILTERS = {
    "spectral": fe.SpectralEnKF(),
    "letkf": fe.LETKF(1500),
    "pi": fe.PiEnKF(radius=1500),
    "etkf": fe.ETKF(),
    "enkf": fe.EnKF(),
    "denkf": fe.DEnKF(radius=1500),
}
PACKINGS = [
    {"_FillValue": None},
    {"_FillValue": -1e20},
    {"dtype": "f4", "_FillValue": 9999.0},
    {"dtype": "i2", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32767},
    {"dtype": "i4", "scale_factor": -1e-5, "add_offset": 270.0, "_FillValue": 2**31 - 1},
]
EXTRAS = [
    ([], {}),
    (["--inflation", "1.1"], {"inflation": 1.1}),
    (["--inflation", "rtpp=0.5"], {"inflation": fe.RTPP(0.5)}),
    (
        ["--inflation", "rtps=0.8", "--bounds", "u=4:"],
        {"inflation": fe.RTPS(0.8), "bounds": {"u": (4, None)}},
    ),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stations.csv").write_text(STATIONS)


def write_at_random(rng):
    """Two times of an ensemble with land, in some layout. Returns the files."""

    def choose(*options):
        return options[rng.integers(len(options))]

    forecast = small_ensemble(5)
    forecast["t"][:, 1, 2:4, 3:9] = forecast["t"][:, :, 0, 0] = np.nan
    forecast["sea"] = forecast.u[:, 0].drop_vars("plev").where(forecast.lon > 0)
    forecast = xr.concat(
        [forecast.copy(data={n: v + 1 for n, v in forecast.items()}), forecast], "time"
    )
    order = ["member", "time", "plev", "lat", "lon"]
    forecast = forecast.transpose(*choose(order, order, rng.permutation(order)))
    kind = choose("NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", "NETCDF4", "NETCDF4_CLASSIC")
    groups = choose([slice(None)], range(5), range(5), [slice(0, 2), slice(2, 5)])
    parts = [forecast.isel(member=group) for group in groups]
    encoding = {"t": dict(choose(*PACKINGS)), "u": {}, "sea": {"_FillValue": -999.0}}
    for name, own in encoding.items() if "NETCDF4" in kind else ():
        own |= choose({}, {"zlib": True}, {"zlib": True, "shuffle": False}, {"fletcher32": True})
        if choose(True, False):
            own["chunksizes"] = [choose(n, n, 1, 1 + n // 3) for n in parts[0][name].shape]
    first = parts[0].t.dims[0]
    records = choose([], [first]) if all(v.dims[0] == first for v in parts[0].values()) else []
    for k, part in enumerate(parts):
        part = part.assign_attrs(history=choose("", "", "a longer one"))
        part.to_netcdf(
            f"m{k}.nc", "w", kind, engine="netcdf4", encoding=encoding, unlimited_dims=records
        )
    return [f"m{k}.nc" for k in range(len(parts))]


def load(paths):
    joined = xr.concat(map(xr.load_dataset, paths), "member", data_vars="all")
    return joined.transpose("member", "time", "plev", "lat", "lon")


@pytest.mark.parametrize("seed", range(int(os.environ.get("FASTENKF_FUZZ", 18))))
def test_any_files_give_the_analysis_in_memory(seed, monkeypatch):
    rng, method = np.random.default_rng(seed), list(FILTERS)[seed % len(FILTERS)]
    paths, (flags, keywords) = write_at_random(rng), EXTRAS[rng.integers(len(EXTRAS))]
    monkeypatch.setattr(streaming, "BLOCK_BYTES", int(rng.choice([3000, 20_000, 10**6])))
    monkeypatch.setattr(member_file, "_PIECE", int(rng.choice([20, 10**6])))
    if seed % 2:
        monkeypatch.setattr(deflated, "deflate", None)
    succeeded(
        direct(
            *paths, "--obs", "stations.csv", "--method", method, *METHODS[method], *flags,
            "--time", 1, "--seed", 0, "--threads", rng.integers(1, 4), "-o", "out",
            "--mean", "mean.nc", "--spread", "spread.nc",
        )
    )  # fmt: skip
    outputs = [f"out/{path}" for path in paths] if len(paths) > 1 else ["out"]
    assert [stored(path)[0] for path in outputs] == [stored(path)[0] for path in paths]
    before, after = load(paths), load(outputs)
    xr.testing.assert_identical(after.isel(time=0), before.isel(time=0))
    forecast = before.isel(time=1)
    if stored(paths[0])[1]["t"].dtype == np.int16:  # which the command analyses in single precision
        forecast["t"] = forecast.t.astype("f4")
    sets = fe.io.read_observations("stations.csv", forecast)
    wanted = fe.analyze(forecast, sets, FILTERS[method], rng=0, **keywords).ensemble
    assert abs(wanted - forecast).max().to_array().min() > 0.05
    with xr.open_dataset(paths[0]) as first:
        step = abs(first.t.encoding.get("scale_factor", 0))
    for name in wanted:
        error = 1e-4 + (0.5 * step if name == "t" else 0)
        np.testing.assert_allclose(after[name][:, 1], wanted[name], rtol=0, atol=error)
    for path, exact in {
        "mean.nc": wanted.mean("member"),
        "spread.nc": wanted.std("member", ddof=1),
    }.items():
        xr.testing.assert_allclose(xr.load_dataset(path), exact, rtol=0, atol=2e-4)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_files_of_one_size_are_still_told_apart_by_all_but_their_values(kind):
    forecast = small_ensemble()
    others = {
        "grids differ": forecast.assign_coords(lat=forecast.lat + 1),
        "not 'K'": forecast.assign(t=forecast.t.assign_attrs(units="C")),
    }
    forecast.isel(member=0).to_netcdf("m0.nc", format=kind)
    for message, other in others.items():
        other.isel(member=1).to_netcdf("m1.nc", format=kind)
        assert os.path.getsize("m0.nc") == os.path.getsize("m1.nc")
        assert message in refusal(direct("m0.nc", "m1.nc", "--obs", "stations.csv", "-o", "out"))


@pytest.mark.parametrize("method", ["letkf", "etkf", "spectral"])
def test_memory_does_not_grow_with_layers_or_variables(method, monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1 << 20)
    rng, peaks = np.random.default_rng(0), []
    grid = {"lat": np.linspace(38, 52, 40), "lon": np.linspace(-10, 20, 50)}
    for names, layers in [("t", 8), ("t", 8), ("tuvw", 32)]:  # the first run loads modules
        values = ("member", "plev", *grid), 280 + rng.random((20, layers, 40, 50), "f4")
        forecast = xr.Dataset(
            dict.fromkeys(names, values), grid | {"plev": np.linspace(850, 500, layers)}
        )
        forecast.to_netcdf("f.nc")
        tracemalloc.start()
        run = direct(
            "f.nc",
            "--obs",
            "stations.csv",
            "--method",
            method,
            *METHODS[method],
            "--threads",
            1,
            "-o",
            "out.nc",
            "--overwrite",
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        succeeded(run)
    assert peaks[2] - peaks[1] < 0.05 * forecast.nbytes


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_there_may_be_more_members_than_file_handles():
    import resource

    forecast = small_ensemble(60)[["t"]]
    for k in range(60):
        forecast.isel(member=k).to_netcdf(f"m{k:02}.nc", encoding={"t": {"zlib": k % 2 == 0}})
    paths = sorted(map(str, Path().glob("m*.nc")))
    succeeded(
        installed(
            *paths, "--obs", "stations.csv", "--method", "etkf", "--threads", 2, "-o", "out",
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24)),
        )
    )  # fmt: skip
    wanted = fe.analyze(forecast, fe.io.read_observations("stations.csv", forecast), fe.ETKF())
    np.testing.assert_allclose(stored("out/m59.nc")[1]["t"], wanted.ensemble.t[59])


def test_a_variable_without_a_place_is_named_only_if_its_members_differ():
    forecast, arguments = small_ensemble(), ["--obs", "stations.csv", "--overwrite", "-o", "out"]
    for last, is_named in [(1.0, False), (2.0, True)]:
        for k, drag in enumerate([1.0, 1.0, last]):
            forecast.isel(member=k).assign(drag=("plev", [0.0, drag])).to_netcdf(f"m{k}.nc")
        run = succeeded(direct("m0.nc", "m1.nc", "m2.nc", *arguments))
        assert ("'drag' differs" in run.err) == is_named
