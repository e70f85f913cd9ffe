"""The same ensemble and observations give the same analysis, however they are stored."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from running import direct, succeeded

import fastenkf as fe

HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 40.0}
# For each unit another, and how many of those it is.
OTHER_UNITS = {"hPa": ("Pa", 100), "m": ("km", 1e-3)}


def regular(rng):
    return xr.Dataset(coords={"lat": np.linspace(46, 54, 5), "lon": np.linspace(-6, 9, 6)})


def curvilinear(rng):
    j, i = np.mgrid[:5, :6]
    lat, lon = 45.5 + 2 * j + 0.3 * i, -7 + 3 * i + 0.4 * j
    return xr.Dataset(coords={"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})


def mesh(rng):
    nodes = curvilinear(rng)
    jitter = {
        name: nodes[name].values.ravel() + rng.uniform(-0.3, 0.3, 30) for name in nodes.coords
    }
    return xr.Dataset(coords={name: ("node", one) for name, one in jitter.items()})


def rotated(rng):
    data = xr.Dataset(coords={"rlat": np.linspace(-4, 4, 5), "rlon": np.linspace(-5, 5, 6)})
    return data.assign_coords(crs=((), 0, POLE | {"grid_north_pole_longitude": -178.0}))


def pressures(data, noise):
    return data.assign_coords(k=("k", [1000.0, 850, 500, 200], {"units": "hPa"})), 300, 900, "hPa"


def hybrid(data, noise):
    terms = {"standard_name": HYBRID, "formula_terms": "ap: ap b: b ps: ps"}
    data = data.assign_coords(k=("k", [1, 0.8, 0.5, 0.2], terms))
    data["ap"], data["b"] = ("k", [0, 50.0, 150, 200], {"units": "hPa"}), ("k", [1, 0.75, 0.35, 0])
    data["ps"] = (960 + 20 * noise() + 3 * noise("member")).assign_attrs(units="hPa")
    return data, 300, 950, "hPa"


def pressure_field(data, noise):
    """It has the name of the table's column of levels."""
    field = xr.DataArray([980.0, 800, 500, 200], dims="k") + 10 * noise("member", "k")
    return data.assign(pressure=field.assign_attrs(units="hPa")), 300, 950, "hPa"


def heights(data, noise):
    above = xr.DataArray([10.0, 400, 1500, 4000], dims="k")
    height = above + 150 * noise() + 10 * noise("member", "k")  # partly below the sea
    return data.assign(zg=height.assign_attrs(units="m")), 0, 3000, "m"


def depths(data, noise):
    attrs = {"units": "m", "positive": "down"}
    return data.assign_coords(k=("k", [5.0, 40, 150, 500], attrs)), 0, 520, "m down"


def sigma(data, noise):
    terms = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: k eta: e depth: h"}
    data = data.assign_coords(k=("k", [-0.9, -0.6, -0.3, -0.05], terms))
    data["h"] = (400 + 50 * noise()).assign_attrs(units="m")
    return data.assign(e=(0.3 * noise("member")).assign_attrs(units="m")), 0, 380, "m down"


def make(plane, vertical, rng):
    data = plane(rng)
    across = dict(data.sizes)

    def noise(*dims):
        sizes = {dim: {"member": 6, "k": 4}[dim] for dim in dims} | across
        return xr.DataArray(rng.normal(size=list(sizes.values())), dims=list(sizes))

    data, low, high, units = vertical(data, noise)
    is_wet = noise() > (-1 if "down" in units else -9)
    data = data.assign(t=noise("member", "k").where(is_wet), skin=noise("member").where(is_wet))
    coords = {"lat": rng.uniform(46, 54, 12), "lon": rng.uniform(-6, 9, 12)}
    level = np.array(["surface", *rng.uniform(low, high, 11)], object)
    image = noise().where(noise() > 0).assign_coords(data.skin.coords)
    return data, coords, rng.normal(size=12), level, units, image


def radii(plane, units):
    return 6 if plane is rotated else 700, {"hPa": "300hPa", "m": "1500m", "m down": "0.2km"}[units]


def rearranged(given, rng):
    """And the way back."""
    steps = {dim: slice(None, None, rng.choice([1, -1])) for dim in given.dims if dim != "member"}
    other = given.isel(steps).transpose(*rng.permutation(list(given.dims)).tolist())
    if "lon" in other.coords and rng.random() < 0.5:
        other = other.assign_coords(lon=other.lon % 360)
    for name in ("k", "ap", "ps", "pressure", "zg", "h", "e"):
        units = name in getattr(other, "variables", ()) and other[name].attrs.get("units")
        if units and rng.random() < 0.5:
            new, factor = OTHER_UNITS[units]
            attrs = other[name].attrs | {"units": new}
            other[name] = other[name].dims, other[name].values * factor, attrs
    return other, steps


@pytest.mark.parametrize("vertical", [pressures, hybrid, heights, depths, sigma])
@pytest.mark.parametrize("plane", [regular, curvilinear, mesh, rotated])
def test_order_direction_units_and_chunks_change_nothing(plane, vertical):
    rng = np.random.default_rng([1, len(plane.__name__), len(vertical.__name__)])
    data, coords, values, level, units, image = make(plane, vertical, rng)
    radius, reach = radii(plane, units)
    methods = [fe.LETKF(radius, vertical_radius=reach), fe.DEnKF(radius), fe.ETKF()]
    method = methods[rng.choice([0, 0, 1, 2])]

    def analysis(ensemble, image):
        stations = fe.PointObs(coords, values, 0.5, variable="t", level=level, level_units=units)
        return fe.analyze(ensemble, [stations, fe.FieldObs(image, 0.7, variable="skin")], method)

    other, steps = rearranged(data, rng)
    if rng.random() < 0.4:
        other = other.chunk({dim: size // 2 + 1 for dim, size in other.sizes.items()})
    expected, found = analysis(data, image), analysis(other, rearranged(image, rng)[0])
    statuses = [one.diagnostics.observations[0].status.tolist() for one in (expected, found)]
    assert statuses[0] == statuses[1]
    assert statuses[0].count("used") >= 3
    back = found.ensemble[["t", "skin"]].compute().isel(steps)
    for name, field in back.items():
        assert_allclose(field.transpose(*data[name].dims), expected.ensemble[name], atol=1e-8)


@pytest.mark.parametrize(
    ("plane", "vertical"),
    [
        (rotated, pressures),
        (curvilinear, pressure_field),
        (mesh, hybrid),
        (regular, heights),
        (regular, depths),
        (curvilinear, sigma),
    ],
)
def test_the_command_in_small_blocks_agrees_with_the_library(
    plane, vertical, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fastenkf.engines.streaming.BLOCK_BYTES", 5000)
    rng = np.random.default_rng([0, len(plane.__name__), len(vertical.__name__)])
    data, coords, values, level, units, _ = make(plane, vertical, rng)
    radius, reach = radii(plane, units)
    stations = fe.PointObs(coords, values, 0.5, variable="t", level=level, level_units=units)
    expected = fe.analyze(data, stations, fe.LETKF(radius, vertical_radius=reach)).ensemble

    column = {"hPa": "pressure (hPa)", "m": "height (m)", "m down": "depth (m)"}[units]
    pd.DataFrame(coords | {column: level, "t": values, "std": 0.5}).to_csv("seen.csv", index=False)
    other, steps = rearranged(data, rng)
    parts = [other] if rng.random() < 0.5 else [other.isel(member=k) for k in range(6)]
    names = [f"m{k}.nc" for k in range(len(parts))]
    for name, part in zip(names, parts, strict=True):
        part.to_netcdf(name, encoding={"t": {"zlib": rng.random() < 0.5}})
    flags = f"--obs seen.csv --method letkf --radius {radius} --vertical-radius {reach} -o out"
    succeeded(direct(*names, *flags.split()))
    paths = ["out"] if len(parts) == 1 else [f"out/{name}" for name in names]
    for name in ("t", "skin"):
        found = xr.concat([xr.load_dataset(path)[name] for path in paths], "member").isel(
            steps, missing_dims="ignore"
        )
        assert_allclose(found.transpose(*data[name].dims), expected[name], atol=1e-8)
