"""Long station tables: read, checked and placed on the grid, beside pandas merely parsing them."""

import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from sizes import sized

ROWS = sized(1_000_000, 2_000)
# As source, so that a fresh process can run it for the peak memory.
FORECAST = """
import numpy as np
import xarray as xr
import fastenkf as fe

coords = {"level": [850.0, 500.0], "lat": np.arange(-90.0, 91), "lon": np.arange(360.0)}
values = np.random.default_rng(0).normal(280, 1, (2, 2, 181, 360))
field = ("member", *coords), values, {"units": "K"}
members = xr.Dataset({"t": field, "td": field}, {**coords, "time": np.datetime64("2024-03-05T12")})
"""
READ_AND_PLACE = """
predicted = fe.predict(members, fe.io.read_observations(table, members, window="3h"))
"""
PEAK = "print(next(l.split()[1] for l in open('/proc/self/status') if l.startswith('VmHWM')))"
STYLES = {
    "plain": {},
    "with decimal commas and quotes": {"sep": ";", "decimal": ",", "quoting": 2},
    "of 17 digits": {},
}


def one_thread():
    """Newer versions of pandas parse on several."""
    is_threaded = hasattr(pd.options.mode, "max_threads")
    return pd.option_context("mode.max_threads", 1) if is_threaded else nullcontext()


def write_case(folder, style):
    rng, noon = np.random.default_rng(0), np.datetime64("2024-03-05T12", "s")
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
    case, names = f"station table of {ROWS:,} rows, {style}", {"table": str(tmp_path / "table.csv")}
    dialect = {key: value for key, value in STYLES[style].items() if key != "quoting"}
    exec(FORECAST, names)
    with one_thread():
        compare(
            case, lambda: exec(READ_AND_PLACE, names),
            lambda: pd.read_csv(names["table"], **dialect), "pandas.read_csv", "≥ 0.25", 3,
        )  # fmt: skip
    assert sum(np.isfinite(one[0]).sum() for one in names["predicted"]) == ROWS
    if sys.platform == "linux" and sized(True, False):
        code = f"table = {names['table']!r}{FORECAST}{READ_AND_PLACE}{PEAK}"
        peak = int(subprocess.check_output([sys.executable, "-c", code])) / 1024
        record(f"{case}, peak memory", "400 MiB", peak / 400, "≤ 1", f"{peak:.0f} MiB")
