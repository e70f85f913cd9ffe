"""Long station tables: read, checked and placed on the grid, beside pandas merely parsing them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sizes import sized

ROWS = sized(1_000_000, 2_000)
# As source, so that a fresh process can run it for the peak memory.
READ_AND_PLACE = """
import xarray as xr
import fastenkf as fe

members = xr.load_dataset(f"{folder}/forecast.nc")
sets = fe.io.read_observations(f"{folder}/table.csv", members, window="3h")
predicted = fe.predict(members, sets)
"""
PEAK = "print(next(l.split()[1] for l in open('/proc/self/status') if l.startswith('VmHWM')))"
STYLES = {
    "plain": {},
    "with decimal commas and quotes": {"sep": ";", "decimal": ",", "quoting": 2},
    "of 17 digits": {},
}


def write_case(folder, style):
    rng, noon = np.random.default_rng(0), np.datetime64("2024-03-05T12", "s")
    coords = {"level": [850.0, 500.0], "lat": np.arange(-90.0, 91), "lon": np.arange(360.0)}
    field = (("member", *coords), rng.normal(280, 1, (2, 2, 181, 360)), {"units": "K"})
    xr.Dataset({"t": field, "td": field}, {**coords, "time": noon}).to_netcdf(
        folder / "forecast.nc"
    )
    minutes = np.datetime_as_string(noon + 60 * np.arange(-179, 180))
    table = pd.DataFrame(
        {
            "id": rng.choice([f"S{k:05}" for k in range(20_000)], ROWS),
            "time": rng.choice(minutes, ROWS),
            "variable": rng.choice(["t", "td"], ROWS),
            "lat": rng.uniform(-89, 89, ROWS),
            "lon": rng.uniform(-180, 180, ROWS),
            "level": rng.integers(500, 851, ROWS),
            "value": rng.normal(280, 1, ROWS),
            "std": 0.5,
        }
    )
    if style != "of 17 digits":
        table = table.round({"lat": 4, "lon": 4, "value": 2})
    table.to_csv(folder / "table.csv", index=False, **STYLES[style])


@pytest.mark.parametrize("style", STYLES)
def test_a_long_table_is_read_and_placed(tmp_path, compare, record, style):
    write_case(tmp_path, style)
    case, names = f"station table of {ROWS:,} rows, {style}", {"folder": str(tmp_path)}
    dialect = {key: value for key, value in STYLES[style].items() if key != "quoting"}
    compare(
        case, lambda: exec(READ_AND_PLACE, names),
        lambda: pd.read_csv(tmp_path / "table.csv", **dialect), "pandas.read_csv", "≥ 0.25", 2,
    )  # fmt: skip
    assert sum(np.isfinite(one[0]).sum() for one in names["predicted"]) == ROWS
    if sys.platform == "linux" and sized(True, False):
        code = f"folder = {str(tmp_path)!r}{READ_AND_PLACE}{PEAK}"
        peak = int(subprocess.check_output([sys.executable, "-c", code])) / 1024
        record(f"{case}, peak memory", "400 MiB", peak / 400, "≤ 1", f"{peak:.0f} MiB")
