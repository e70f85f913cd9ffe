"""DART, IODA, Argo, GHRSST and Parquet are read rightly, or refused in one message."""

# ruff: noqa: F811
import gzip
import io
import struct
import warnings
from contextlib import suppress

import gsw
import netCDF4
import numpy as np
import pandas as pd
import pytest
import wrf_runs
import xarray as xr
from numpy.testing import assert_allclose
from observation_cases import LON, NOON, read, saved, three_members, usable  # noqa: F401

import fastenkf as fe

PRESSURES = {"plev": ("plev", [850.0, 500.0, 200.0], {"units": "hPa"})}
DEPTHS = {"depth": ("depth", [5.0, 500.0, 2500.0], {"units": "m", "positive": "down"})}
AIR = three_members(levels=PRESSURES).assign(t2m=three_members().t)
NOON_IN_DART = (43_200, 154_561)


def ocean(**attrs):
    temp = three_members(10.0, "temp", DEPTHS, **{"units": "degC", **attrs})
    return temp.assign(three_members(35.0, "salt", DEPTHS, units="1e-3"))


def by_name(sets):
    return {one.name: one for one in sets}


def dart(reports, order=None, real="d"):
    """A sequence of `(type, value, qc, level, kind of level, variance)` at 42° N, 7° E at noon."""
    types = list(dict.fromkeys(one[0] for one in reports))
    count = len(reports)
    records = [("obs_sequence",), ("obs_type_definitions",), (len(types),)]
    records += [(k + 1, f"{name:31}") for k, name in enumerate(types)]
    records += [(2, 1, count, count), ("truth",), ("observations",), ("Data QC",), (1, count)]
    text = ["\n".join(" ".join(map(str, one)) for one in records[:-5])]
    text += [f" num_copies: 2 num_qc: 1\n num_obs: {count} max_num_obs: {count}"]
    text += ["truth\nobservations\nData QC\n first: 1 last: 2"]
    for k, (name, value, qc, level, vertical, variance) in enumerate(reports):
        place, kind = (np.radians(7), np.radians(42), float(level), vertical), types.index(name) + 1
        extra = [(1.0, 2.0, 3.0), (7,)] * ("RADIAL" in name)
        own = [(0.0,), (float(value),), (float(qc),), (-1, -1, -1), place, (kind,), *extra]
        own += [NOON_IN_DART, (float(variance),)]
        records += own
        lines = [" ".join(map(str, one)) for one in own]
        text += [f" OBS {k + 1}", *lines[:4], "obdef\nloc3d", lines[4], "kind", *lines[5:]]
    if order is None:
        return "\n".join(text).encode() + b"\n"

    def packed(item):
        kind = "i" if isinstance(item, int) else real
        return item.encode() if isinstance(item, str) else struct.pack(order + kind, item)

    contents = [b"".join(map(packed, one)) for one in records]
    return b"".join(packed(len(one)) + one + packed(len(one)) for one in contents)


REPORTS = [
    ("RADIOSONDE_TEMPERATURE", 281, 1, 85_000, 2, 4),
    ("DOPPLER_RADIAL_VELOCITY", 3, 1, 900, 3, 1),
    ("RADIOSONDE_TEMPERATURE", 282, 9, 50_000, 2, 4),
    ("RADIOSONDE_TEMPERATURE", -888888, 1, 40_000, 2, 4),
    ("RADIOSONDE_TEMPERATURE", 283, 1, 2, 1, 9),
    ("RADIOSONDE_TEMPERATURE", 284, 1, 1500, 3, 9),
    ("LAND_SFC_TEMPERATURE", 285, 0, 120, -1, 0.25),
]


@pytest.mark.parametrize("form", [(), ("<",), (">",), ("<", "f")])
def test_dart(read, form):
    layer, sonde, ground = read(dart(REPORTS, *form), forecast=AIR, window=1)
    assert [usable(one) for one in (layer, sonde, ground)] == [[283], [281], [285]]
    assert [one.variable for one in (sonde, ground)] == ["t", "t2m"]
    assert_allclose(sonde.observations.coords[0], [42, 7], 1e-6)
    assert [one.observations.level[0] for one in (layer, sonde)] == [500, 850]
    assert [one.observations.std[0] for one in (layer, sonde, ground)] == [3, 2, 0.5]
    assert (sonde.dropped["flagged"].tolist(), sonde.dropped["missing"].tolist()) == ([1], [2])
    assert read.notes[0].endswith(
        "1 of 'DOPPLER_RADIAL_VELOCITY', 1 of 'RADIOSONDE_TEMPERATURE at such levels'"
    )
    assert usable(read(dart(REPORTS, *form), forecast=AIR, keep={"qc": ["9"]})[1]) == [282]


def test_dart_in_the_sea_has_depths_and_may_have_salinity_in_kg_per_kg(read):
    reports = [("FLOAT_SALINITY", 0.0351, 0, 2000, 3, 1e-8), ("TEMPERATURE", 3, 0, 2000, 3, 1)]
    salt, temp = read(dart(reports), forecast=ocean())
    assert_allclose(
        [usable(salt), salt.observations.std, salt.observations.level], [[35.1], [0.1], [2000]]
    )
    assert usable(temp) == [pytest.approx(2.84, abs=0.005)]
    with pytest.raises(fe.InputError, match="FLOAT_SALINITY, TEMPERATURE at such levels, but none"):
        read(dart(reports), forecast=AIR)


def test_dart_gives_wrf_its_surface_pressure_at_the_elevation(read):
    reports = [("METAR_ALTIMETER", 1013, 0, 120, -1, 4), ("LAND_SFC_PRESSURE", 9e4, 0, 950, 3, 4)]
    found = [one.observations for one in read(dart(reports), forecast=wrf_runs.members(2))]
    assert [(one.variable, one.values[0], one.std[0], one.level[0]) for one in found] == [
        ("altimeter_setting", 101_300, 200, 120),
        ("surface_air_pressure", 90_000, 2, 950),
    ]


def test_darts_own_files(read, data):
    forecast = AIR.assign(u=three_members(0.0, "u", PRESSURES, units="m s-1").u)
    text, binary = (
        by_name(read((data / f"formats/obs_seq.final.{form}").read_bytes(), forecast=forecast))
        for form in ("ascii", "binary")
    )
    assert "2 of 'ACARS_V_WIND_COMPONENT'" in read.notes[-1]
    for name, one in text.items():
        for key in ("coords", "values", "std", "level"):
            assert_allclose(*(getattr(s.observations, key) for s in (one, binary[name])), 1e-12)
    first = text["ACARS_TEMPERATURE"].observations
    assert_allclose(
        [*first.coords[0], first.level[0], first.values[0]], [40.01, 274.46, 239.5, 230.16]
    )
    pressure = three_members(1e5, "ps", units="Pa")
    (found,) = read((data / "formats/obs_seq.out.gsi").read_bytes(), forecast=pressure)
    assert found.observations.std[0] == pytest.approx(11151.907444**0.5)
    ring = xr.Dataset({"x": (("member", "point"), np.ones((3, 40)))})
    content = (data / "formats/obs_seq.final.1d").read_bytes()
    (found,) = read(content, forecast=ring, mapping={"RAW_STATE_VARIABLE": "x"})
    assert found.observations.coords[-1] == pytest.approx(40 * 0.968176043)


def ioda(path, is_old=False):
    names = {"airTemperature": "air_temperature", "pressure": "air_pressure"} if is_old else {}
    groups = {
        "MetaData": {
            "latitude": [42] * 5,
            "longitude": [7] * 5,
            "pressure": [85e3, 7e4, 6e4, 5e4, 4e4],
        },
        "ObsValue": {"airTemperature": [281, 282, -3.3687953e38, 284, 285], "ozone": [1] * 5},
        "ObsError": {"airTemperature": [0.5, 1, 1, 9.96921e36, 1]},
        "PreQC": {"airTemperature": [2, 9, 0, 0, 0]},
    }
    with netCDF4.Dataset(path, "w") as file:
        dim = file.createDimension("nlocs" if is_old else "Location", 5).name
        for group, variables in groups.items():
            for name, values in variables.items():
                name = f"{names.get(name, name)}@{group}" if is_old else f"{group}/{name}"
                file.createVariable(name, "i4" if group == "PreQC" else "f4", dim)[:] = values
        if is_old:
            file.date_time = 2024030512
            file.createVariable("time@MetaData", "f4", dim)[:] = [-0.2775, 0, 0, 0, 2]
        else:
            clock = file.createVariable("MetaData/dateTime", "i8", dim)
            clock.units, clock[:] = "seconds since 2024-03-05T12:00:00Z", [-999, 0, 0, 0, 7200]
            file.createDimension("Channel", 2)
            file.createVariable("ObsValue/brightnessTemperature", "f4", (dim, "Channel"))[:] = 250
    return path.read_bytes()


@pytest.mark.parametrize("is_old", [False, True])
def test_ioda(read, tmp_path, is_old):
    content = ioda(tmp_path / "ioda", is_old)
    (found,) = read(content, forecast=AIR, window=3600, std={})
    given = found.observations
    assert (usable(found), given.level[0], given.std[0], found.seconds[0]) == (
        [281],
        850,
        0.5,
        -999,
    )
    reasons = {why: rows.tolist() for why, rows in found.dropped.items() if len(rows)}
    assert reasons == {"flagged": [1], "missing": [2], "no error": [3], "other time": [4]}
    assert ("" if is_old else "10 of 'brightnessTemperature', ") + "5 of 'ozone'" in read.notes[0]
    assert usable(*read(content, forecast=AIR, keep={"PreQC": ["0"]})) == [284, 285]


def argo():
    """Three profiles of two levels: in real time, in delayed mode, and at a bad position."""
    dims = ("N_PROF", "N_LEVELS")

    def flags(*texts):
        return np.array([list(text) for text in texts], "S1")

    profiles = {
        "DATA_MODE": (dims[0], flags("RDR")[0]),
        "POSITION_QC": (dims[0], flags("114")[0]),
        "JULD_QC": (dims[0], flags("111")[0]),
        "JULD": (dims[0], [27092.5] * 3, {"units": "days since 1950-01-01 00:00:00 UTC"}),
        "LATITUDE": (dims[0], [41.0, 42, 43]),
        "LONGITUDE": (dims[0], [7.0] * 3),
    }
    for name, raw, adjusted in (
        ("PRES", [10, 2000], 1000),
        ("TEMP", [20, 3], 5),
        ("PSAL", [35, 34], 36),
    ):
        profiles[name] = dims, np.float32([raw] * 3)
        profiles[f"{name}_ADJUSTED"] = (
            dims,
            np.float32([[np.nan] * 2, [adjusted] * 2, [np.nan] * 2]),
        )
        profiles[f"{name}_QC"] = dims, flags("31" if name == "TEMP" else "11", "11", "11")
        profiles[f"{name}_ADJUSTED_QC"] = dims, flags("  ", "24" if name == "PRES" else "11", "  ")
    return profiles


def written(variables, path):
    """Without the dimension that xarray would add to characters."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, one in xr.Dataset(variables).variables.items():
            for dim in set(one.dims) - set(file.dimensions):
                file.createDimension(dim, one.sizes[dim])
            file.createVariable(name, one.dtype, one.dims).setncatts(one.attrs)
            file[name][:] = one.values
    return path.read_bytes()


@pytest.mark.parametrize(
    ("attrs", "convert"),
    [
        ({}, gsw.pt0_from_t),
        ({"long_name": "Conservative Temperature"}, gsw.CT_from_t),
        ({"standard_name": "sea_water_temperature"}, lambda salinity, t, pressure: t),
        ({"units": "K"}, lambda *given: gsw.pt0_from_t(*given) + 273.15),
    ],
)
def test_argo(read, tmp_path, attrs, convert):
    forecast = ocean(**attrs)
    forecast["temp"] += 273.15 * (attrs.get("units") == "K")
    temp, salt = read(written(argo(), tmp_path / "argo"), forecast=forecast, window=1)
    assert usable(salt) == [35, 34, 36]
    lat, pressure = np.array([41, 42]), np.array([2000, 1000])
    absolute = gsw.SA_from_SP([34, 36], pressure, -30, lat)
    assert_allclose(usable(temp), convert(absolute, np.array([3, 5]), pressure), atol=1e-4)
    assert_allclose(temp.observations.level[1:3], -gsw.z_from_p(pressure, lat))


def test_argo_needs_an_error_that_a_model_can_meet(read, data):
    content = (data / "formats/argo_2900313_prof.nc").read_bytes()
    with pytest.raises(fe.InputError, match="no error for 'TEMP'; set one with --obs-std"):
        read(content, forecast=ocean(), std={})
    temp, salt = read(content, forecast=ocean(), std={"TEMP": 0.3, "salt": 0.05})
    given = temp.observations
    assert_allclose(
        [*given.coords[0], given.level[0], given.values[0]], [23.235, 127.288, 9.74, 29.402], 1e-3
    )
    assert temp.ids[0] == "2900313"
    assert len(usable(salt)) > 400


def ghrsst(is_swath):
    dims = ("time", "nj", "ni") if is_swath else ("time", "lat", "lon")
    lat, lon = np.array([41.0, 42]), np.array([6.0, 7, 100])
    fields = {
        "sea_surface_temperature": [[284.15, 285.15, 280], [286.15, 287.15, 280]],
        "sses_bias": [[0.25, 0, 0], [0, 0, 0]],
        "sses_standard_deviation": [[0.5, 1, 1], [1, np.nan, 1]],
        "sst_dtime": [[3600, 3600, 3600], [0, 3600, 3600]],
        "quality_level": [[5, 3, 5], [5, 4, 5]],
    }
    coords = {"lat": lat, "lon": lon, "time": [NOON - np.timedelta64(1, "h")]}
    if is_swath:
        coords["lon"], coords["lat"] = ((dims[1:], one) for one in np.meshgrid(lon, lat))
    stored = xr.Dataset({name: (dims, [values]) for name, values in fields.items()}, coords)
    stored.sea_surface_temperature.attrs["units"] = "kelvin"
    return stored


@pytest.mark.parametrize("is_swath", [True, False])
@pytest.mark.parametrize("units", ["degC", ""])
def test_ghrsst(read, is_swath, units):
    (found,) = read(ghrsst(is_swath), forecast=ocean(units=units), window=600, std={})
    assert (found.variable, found.observations.level) == ("temp", "surface")
    assert usable(found) == [pytest.approx(10.75)]
    assert np.ravel(found.observations.std)[~np.isnan(found.usable)] == 0.5
    assert found.unlisted["flagged"] == 1
    (found,) = read(ghrsst(is_swath), forecast=ocean(), keep={"quality_level": ["3", "4"]})
    assert usable(found) == pytest.approx([12, 14])


def test_a_ghrsst_analysis_is_cut_to_a_forecast_across_the_date_line(read):
    lat, lon = np.arange(-80.0, 80), np.arange(-180.0, 180)
    sst = xr.DataArray(283.15 + 0 * lat[:, None] + lon % 360 / 100, {"lat": lat, "lon": lon})
    analysis = xr.Dataset({"analysed_sst": sst, "analysis_error": 0 * sst + 0.3})
    analysis["mask"] = xr.where(sst.lat > 40, 9, 1) * xr.ones_like(sst, "i1")
    (found,) = read(analysis, forecast=ocean().assign_coords(lon=LON + 172))
    assert_allclose(usable(found), 10 + (LON + 172) / 100)


def parquet(zone="UTC"):
    table = pd.DataFrame(
        {"lat": [42, 43, 44], "lon": 7.5, "variable": "t", "value": [281, None, 282]}
    )
    table["time"] = pd.to_datetime(["2024-03-05 12:00"] * 2 + ["2024-03-05 21:00"]).tz_localize(
        zone
    )
    table.astype({"variable": "category"}).assign(remarks=[[1], [], []]).to_parquet(
        file := io.BytesIO()
    )
    return file.getvalue()


def test_parquet(read):
    assert usable(*read(parquet(), window=60)) == [281]
    assert usable(*read(parquet("Asia/Tokyo"), window=60)) == [282]
    assert usable(*read(parquet(None), window=60)) == [281]
    assert usable(*read(parquet(None), window=60, units={"time": "UTC+9"})) == [282]


def test_any_format_may_be_compressed(read, tmp_path):
    for content in (dart(REPORTS, "<"), ioda(tmp_path / "ioda"), b"lat,lon,t2m\n42,7,281\n"):
        plain, packed = (read(one, forecast=AIR) for one in (content, gzip.compress(content)))
        assert list(map(usable, plain)) == list(map(usable, packed))


@pytest.mark.parametrize("kind", ["text", "binary", "argo", "parquet", "gzip"])
def test_a_damaged_file_gets_a_message(read, tmp_path, kind):
    content, forecast = {
        "text": lambda: (dart(REPORTS), AIR),
        "binary": lambda: (dart(REPORTS, "<"), AIR),
        "argo": lambda: (written(argo(), tmp_path / "argo"), ocean()),
        "parquet": lambda: (parquet(), three_members()),
        "gzip": lambda: (gzip.compress(dart(REPORTS)), AIR),
    }[kind]()
    rng, path = np.random.default_rng(0), tmp_path / "damaged"
    for size in [len(content) - 4, *rng.integers(1, len(content) - 4, 6)]:
        with pytest.raises(fe.InputError, match="damaged"):
            fe.io.read_observations(saved(content[:size], path), forecast, std=1)
    for _ in range(12):
        changed = np.frombuffer(content, np.uint8).copy()
        changed[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        with suppress(fe.InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            fe.io.read_observations(saved(changed.tobytes(), path), forecast, std=1)
