"""What a lazy analysis costs on one thread, beside the same analysis in memory.

The lazy time includes the diagnostics, and no reading or writing of files.
"""

import dask
import dask.array as da
import numpy as np
import pytest
from sizes import sized

import fastenkf as fe

MEMBERS = sized(100, 4)


def stations(grid, count, rng):
    coords = rng.uniform(0, grid.shape[0] - 1, (count, 2))
    return fe.PointObs(coords, rng.random(count), 0.3, level=0)


def image(grid, _, rng):
    return fe.FieldObs(rng.random(grid.shape), 0.3, level=0)


@pytest.mark.parametrize(
    ("case", "method", "observe", "shape", "chunks"),
    [
        ("ETKF, 100 layers", fe.ETKF(), stations, (100, 64, 64), (-1, -1, 16, -1)),
        ("LETKF, 100 layers, 100 local", fe.LETKF(8), stations, (100, 64, 64), (-1, -1, 16, -1)),
        ("spectral, 8 layers", fe.SpectralEnKF(), image, (8, 256, 256), (-1, 1, -1, -1)),
        (
            "spectral, 8 layers, by 20 members",
            fe.SpectralEnKF(),
            image,
            (8, 256, 256),
            (20, 1, -1, -1),
        ),
    ],
    ids=["global", "local", "spectral", "spectral in groups"],
)
def test_the_cost_of_working_in_blocks(best_time, record, case, method, observe, shape, chunks):
    shape = sized(shape, (2, 16, 16))
    rng, grid = np.random.default_rng(0), fe.Grid(shape[1:])
    forecast, observed = rng.random((MEMBERS, *shape), np.float32), observe(grid, 2048, rng)

    def seconds(chunks):
        ensemble = forecast
        if chunks:
            ensemble = da.from_array(forecast, chunks, name=False).map_blocks(np.copy).persist()

        def analyse():
            result = fe.analyze(ensemble, observed, method, grid=grid, rng=0, threads=1)
            return result.diagnostics.spread_after

        return best_time(analyse, rounds=3)

    with dask.config.set(scheduler="synchronous"):
        lazy, by_member, eager = seconds(chunks), seconds((1, -1, -1, -1)), seconds(None)
    costs = [1e9 * one / forecast.size for one in (lazy, eager)]
    detail = "{:.3g} against {:.3g} ns per member and value".format(*costs)
    target = {fe.ETKF: "0.8×", fe.SpectralEnKF: "0.7×"}.get(type(method), "")
    record(f"Dask, {case}, N={MEMBERS}", "the same in memory", eager / lazy, target, detail)
    record(f"Dask, {case}, a chunk per member", "the chunks above", lazy / by_member, "0.6×")
