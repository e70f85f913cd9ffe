"""Synthetic jobs for the command: member files and a table of observations."""

import netCDF4
import numpy as np
import pandas as pd
import wrf_runs
import xarray as xr

FILL = -1e20
ENCODINGS = {
    "plain": {"_FillValue": FILL},
    "compressed": {"_FillValue": FILL, "zlib": True, "complevel": 1},
    "packed": {"_FillValue": -32767, "dtype": "i2", "scale_factor": 0.001, "add_offset": 15.0},
}


def ocean(
    folder, shape=(30, 180, 360), members=40, encoding="plain", classic=False, order=None,
    in_one_file=False,
):  # fmt: skip
    """Temperature, salinity and sea level, seen by a satellite and by 400 profiles.

    Three tenths of the surface are land, and the sea has a floor. Returns the members' files.
    """
    rng, (layers, rows, columns) = np.random.default_rng(0), shape
    coords = {
        "depth": ("depth", np.geomspace(5, 4000, layers), {"units": "m", "positive": "down"}),
        "lat": np.linspace(-75, 75, rows),
        "lon": np.linspace(0, 360, columns, endpoint=False),
    }

    def waves(count, *sizes):
        """A random field of unit variance, with about `count` waves along each axis."""
        field = rng.standard_normal([2 * count] * len(sizes), "f4")
        for size in sizes:
            phases = np.outer(np.arange(count), np.arange(size)) * (2 * np.pi / size)
            field = np.tensordot(field, np.float32([*np.cos(phases), *np.sin(phases)]), (0, 0))
        return field / field.std()

    floor = 1.5 * layers * (waves(5, rows, columns) + 0.55)
    sea = np.where(np.arange(1, layers + 1)[:, None, None] <= floor, np.float32(0), np.nan)

    def state():
        heat, dims = waves(20, *shape), tuple(coords)
        fields = {
            "temp": (dims, 12 + 0.8 * heat + sea, {"units": "degC"}),
            "salt": (dims, 35 + 0.1 * (heat + waves(20, *shape)) + sea, {"units": "1e-3"}),
            "eta": (dims[1:], 0.1 * heat[0] + sea[0], {"units": "m"}),
        }
        return xr.Dataset(fields, coords).astype("f4")

    truth, tables, profile = state(), [], slice(1, None, 2)
    for name, count, levels, std in [
        ("temp", 2 * rows * columns // 3, [0], 0.3),
        ("temp", 400, profile, 0.2),
        ("salt", 400, profile, 0.05),
    ]:
        places = {"lat": rng.uniform(-74, 74, count), "lon": rng.uniform(0, 350, count)}
        seen = truth[name][levels].interp({axis: ("at", one) for axis, one in places.items()})
        table = (seen + rng.normal(0, std, seen.shape)).to_dataframe("value").dropna()
        tables.append(table.reset_index("depth").assign(variable=name, std=std))
    pd.concat(tables).round(4).to_csv(folder / "obs.csv", index=False)

    states = (state() for _ in range(members))
    paths = [folder / f"member{k:03}.nc" for k in range(1 if in_one_file else members)]
    datasets = [xr.concat(states, "member")] if in_one_file else states
    for path, one in zip(paths, datasets, strict=True):
        one = one.transpose(*order or [...], missing_dims="ignore")
        own = {name: dict(ENCODINGS[encoding]) for name in one}
        for name in one if encoding == "compressed" else ():
            own[name]["chunksizes"] = [
                n if d in ("lat", "lon") else 1 for d, n in one[name].sizes.items()
            ]
        one.to_netcdf(path, format="NETCDF3_64BIT" if classic else "NETCDF4", encoding=own)
    return paths


def wrf(folder, variables=147, members=8):
    """Files of about 1 MB with WRF's names, filled up with small variables, and one station."""
    rng, ensemble = np.random.default_rng(0), wrf_runs.members(members)
    for k in range(variables - len(ensemble.variables) - 1):
        like = ensemble[("T", "T2", "T2", "ZS")[k % 4]]
        # Half are constants, as terrain and the coefficients of the levels are.
        values = rng.random(like.shape[k % 4 > 1 :], "f4") + np.zeros(like.shape, "f4")
        ensemble[f"X{k}"] = like.dims, values, {"units": "1"}
    paths = wrf_runs.write(ensemble, folder)
    with netCDF4.Dataset(paths[0]) as file:
        lat, lon, value = (file[name][0, 5, 5] for name in ("XLAT", "XLONG", "T2"))
    (folder / "obs.csv").write_text(f"variable,lat,lon,value,std\nT2,{lat},{lon},{value},0.5\n")
    return paths
