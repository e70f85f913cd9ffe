"""Small synthetic ensembles with the names, shapes and attributes of WRF's output."""

import numpy as np
import pyproj
import xarray as xr
from scipy.ndimage import gaussian_filter

NY, NX, NZ, DX = 10, 12, 8, 30e3
PLANE = ("south_north", "west_east")
VOLUME = ("bottom_top", *PLANE)
FIRE = ("south_north_subgrid", "west_east_subgrid")
LAMBERT = {"MAP_PROJ": 1, "TRUELAT1": 30.0, "TRUELAT2": 60.0, "STAND_LON": -120.0}
LAMBERT_MAP = pyproj.Proj(proj="lcc", lat_1=30, lat_2=60, lon_0=-120, R=6370e3)


def positions(rows, columns, projection=LAMBERT_MAP, corner=(-95.0, 40.0)):
    """Latitudes and longitudes at these indices of cells."""
    x0, y0 = projection(*corner)
    x, y = np.meshgrid(x0 + DX * np.asarray(columns), y0 + DX * np.asarray(rows))
    return projection(x, y, inverse=True)[::-1]


def one_run(rng):
    """Air over a hill, in hydrostatic balance, with winds that follow its temperature."""

    def noise(scale, shape=(NY, NX)):
        field = gaussian_filter(rng.normal(size=shape), 3)
        return scale * field / np.sqrt(np.mean(field**2))

    j, i = np.mgrid[:NY, :NX]
    ground = 100 + 700 * np.exp(-((j - 5) ** 2 + (i - 6) ** 2) / 12)
    eta = np.linspace(1, 0, NZ + 1)[:, None, None]
    base = 1e5 * np.exp(-ground / 8400)
    psfc = base + noise(150)
    faces = 2e4 + eta * (psfc - 2e4)
    pressure, middle = (faces[1:] + faces[:-1]) / 2, (eta[1:] + eta[:-1]) / 2
    warmth = noise(1.5, pressure.shape)
    theta = 295 + 45 * (1 - middle) + warmth
    temperature = theta * (pressure / 1e5) ** (2 / 7)
    vapour = 0.009 * middle**3 * np.exp(noise(0.15, pressure.shape))
    thickness = 287 * temperature * np.log(faces[:-1] / faces[1:])
    geopotential = 9.81 * ground + np.cumsum([0 * ground, *thickness], axis=0)
    base_geopotential = 9.81 * ground + 7.6e4 * np.log(base / (2e4 + eta * (base - 2e4)))
    u = 5 + 20 * (1 - middle) + np.pad(warmth, ((0, 0), (0, 0), (0, 1)), "edge")
    u, v = u + noise(1, u.shape), -3 + noise(2, (NZ, NY + 1, NX))
    base_pressure = 2e4 + middle * (base - 2e4)
    fields = {
        "T": (VOLUME, theta - 300, "K"),
        "THM": (VOLUME, theta * (1 + 461.6 / 287 * vapour) - 300, "K"),
        "U": (("bottom_top", "south_north", "west_east_stag"), u, "m s-1"),
        "V": (("bottom_top", "south_north_stag", "west_east"), v, "m s-1"),
        "P": (VOLUME, pressure - base_pressure, "Pa"),
        "PB": (VOLUME, base_pressure, "Pa"),
        "PH": (("bottom_top_stag", *PLANE), geopotential - base_geopotential, "m2 s-2"),
        "PHB": (("bottom_top_stag", *PLANE), base_geopotential, "m2 s-2"),
        "QVAPOR": (VOLUME, vapour, "kg kg-1"),
        "QRAIN": (VOLUME, 1e-4 * np.maximum(warmth, 0), "kg kg-1"),
        "TSLB": (("soil_layers_stag", *PLANE), 290 + warmth[:2], "K"),
        "ZS": (("soil_layers_stag",), [0.05, 0.25], "m"),
        "HGT": (PLANE, ground, "m"),
        "PSFC": (PLANE, psfc, "Pa"),
        "T2": (PLANE, temperature[0] + 3, "K"),
        "Q2": (PLANE, 1.1 * vapour[0], "kg kg-1"),
        "U10": (PLANE, 0.7 * u[0, :, 1:], "m s-1"),
        "V10": (PLANE, 0.7 * v[0, 1:], "m s-1"),
        "QFX": (PLANE, 1e-5 * warmth[0], "kg m-2 s-1"),
        "RAINNC": (PLANE, 20 + 3 * warmth[0], "mm"),
    }
    attrs = {"TITLE": " OUTPUT FROM WRF V4.5 MODEL", "USE_THETA_M": 1, "DX": DX, "DY": DX}
    run = xr.Dataset(
        {name: (d, np.float32(v), {"units": units}) for name, (d, v, units) in fields.items()},
        attrs=attrs | LAMBERT,
    )
    return placed(run, *positions(range(NY), range(NX)))


def placed(run, lat, lon):
    return run.assign_coords(
        XLAT=(PLANE, np.float32(lat), {"units": "degree_north"}),
        XLONG=(PLANE, np.float32(lon), {"units": "degree_east"}),
    )


def joined(runs):
    return xr.concat(runs, "member", data_vars="all", coords="minimal", compat="override")


def members(count=8, seed=0):
    rng = np.random.default_rng(seed)
    return joined([one_run(rng) for _ in range(count)])


def with_fire(run, centre, ratio=4, is_ideal=False):
    """A round fire on a finer mesh, whose last `ratio` rows and columns are unused zeros."""
    rows, columns = ((np.arange(n * ratio) + 0.5) / ratio for n in (NY, NX))
    level_set = np.hypot(*np.meshgrid(columns - centre[1], rows - centre[0])) - 1.5
    lat, lon = positions(rows - 0.5, columns - 0.5)
    if is_ideal:  # WRF then stores metres in place of degrees
        lon, lat = np.meshgrid(DX * columns, DX * rows)
        run = placed(run, *(DX * (np.mgrid[:NY, :NX] + 0.5))).assign_attrs(MAP_PROJ=0)
    fields = {
        "LFN": (DX * level_set, "1"),
        "FGRNHFX": (1e4 * np.exp(-((level_set + 1.5) ** 2)), "W/m^2"),
        "NFUEL_CAT": (np.where(lat > np.median(lat), 3, 9), ""),
        "FXLAT": (lat, "degrees"),
        "FXLONG": (lon, "degrees"),
    }
    for name, (values, units) in fields.items():
        run = run.assign({name: (FIRE, np.float32(np.pad(values, (0, ratio))), {"units": units})})
    return run


def fires(is_ideal, count=8):
    rng = np.random.default_rng(3)
    keep = ["T", "U", "T2", "HGT"]
    centres = rng.normal([4, 4.5], 0.5, (count, 2))
    runs = [with_fire(one_run(rng)[keep], c, 4, is_ideal) for c in centres]
    return joined(runs), with_fire(runs[0][keep], (5, 6), 4, is_ideal)


def write(ensemble, folder):
    """A file for each member, with WRF's dimension of time."""
    paths = [folder / f"wrfout_{k:02}" for k in range(ensemble.sizes["member"])]
    for k, path in enumerate(paths):
        run = ensemble.isel(member=k).reset_coords().expand_dims("Time")
        run["Times"] = "Time", np.array(["2020-06-01_12:00:00"], "S19")
        encoding = {name: {"_FillValue": None} for name in run} | {
            "Times": {"char_dim_name": "DateStrLen"}
        }
        run.to_netcdf(path, encoding=encoding, unlimited_dims=["Time"])
    return paths


def read(paths):
    return joined([xr.load_dataset(path).isel(Time=0) for path in paths])
