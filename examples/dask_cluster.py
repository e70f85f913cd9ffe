"""A LETKF analysis, tile by tile, on two worker processes or on the scheduler that is given.

python dask_cluster.py [tcp://node1:8786]
"""

import sys

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client

import fastenkf as fe


def main(address=None):
    local = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": None}
    with Client(address) if address else Client(**local):
        # In place of xr.open_dataset("forecast.nc", chunks={"lat": 30}): members that are smooth.
        lat, lon = np.arange(-89.0, 90, 2), np.arange(0.0, 360, 2)
        phases = da.random.default_rng(0).uniform(0, 2 * np.pi, (20, 1, 1))
        waves = da.cos(np.radians(da.from_array(lat, 30)))[:, None] * da.sin(
            np.radians(lon) + phases
        )
        forecast = xr.DataArray(280 + 5 * waves, {"lat": lat, "lon": lon}, ("member", "lat", "lon"))

        places = np.random.default_rng(1).uniform([-80, 0], [80, 360], (300, 2))
        truth = 280 + 4 * np.cos(np.radians(places[:, 0])) * np.sin(np.radians(places[:, 1]))
        result = fe.analyze(forecast, fe.PointObs(places, truth, std=0.5), fe.LETKF(radius=3000))

        # result.ensemble is lazy. One pass over it gives both its mean and the diagnostics.
        (mean,) = result.diagnostics.compute_with(result.ensemble.mean("member"))
    fit = result.diagnostics.observations[0]
    print(f"RMS misfit {fit.rms_before:.2f} -> {fit.rms_after:.2f} K")
    print(f"Warmest mean {float(mean.max()):.1f} K, truly 284.0 K")


if __name__ == "__main__":
    main(*sys.argv[1:])
