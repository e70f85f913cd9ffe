"""What a lazy analysis costs on one thread, beside the same analysis in memory.

The lazy time includes the diagnostics, and no reading or writing of files.
"""

import dask
import dask.array as da
import numpy as np
import pytest

import fastenkf as fe

MEMBERS = 100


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
        ("spectral, 8 layers", fe.SpectralEnKF(), image, (8, 256, 256), (20, 1, -1, -1)),
    ],
    ids=["global", "local", "spectral"],
)
def test_the_cost_of_working_in_blocks(best_time, record, case, method, observe, shape, chunks):
    rng, grid = np.random.default_rng(0), fe.Grid(shape[1:])
    forecast, observed = rng.random((MEMBERS, *shape), np.float32), observe(grid, 2048, rng)

    def analyse(ensemble):
        result = fe.analyze(ensemble, observed, method, grid=grid, rng=0, threads=1)
        return result.diagnostics.spread_after

    with dask.config.set(scheduler="synchronous"):
        blocks = da.from_array(forecast, chunks, name=False).map_blocks(np.copy).persist()
        lazy = best_time(lambda: analyse(blocks), rounds=2)
    eager = best_time(lambda: analyse(forecast), rounds=2)
    costs = [1e9 * seconds / forecast.size for seconds in (lazy, eager)]
    detail = "{:.3g} against {:.3g} ns per member and value".format(*costs)
    record(f"Dask, {case}, N={MEMBERS}", "the same in memory", eager / lazy, "", detail)
