"""Levels as model files give them. Each field holds its own levels, worked out by hand."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastenkf as fe
from fastenkf.containers.labelled.vertical import level_terms

S, C = np.array([-0.9, -0.5, -0.1]), np.array([-0.8, -0.3, -0.02])


def base(dim, numbers, **attrs):
    """Terrain that slopes to the east, and a surface that differs between the members."""
    data = xr.Dataset(coords={dim: (dim, numbers, attrs), "lat": [0.0, 1], "lon": [0.0, 1, 2]})
    slope = 0 * data.lat + data.lon
    wobble = xr.DataArray([-1.0, 0, 1], dims="member") * (1 + slope)
    return data.assign(
        h=(200 + 50 * slope).assign_attrs(units="m"),
        zeta=wobble.assign_attrs(units="m"),
        ps=(950 - 30 * slope + 5 * wobble).transpose("member", ...).assign_attrs(units="hPa"),
    )


def cf(name, terms, numbers=S, **more):
    data = base("k", numbers, standard_name=name, formula_terms=terms)
    return data.assign({key: ("k" if np.ndim(v) else (), v) for key, v in more.items()})


def hybrid():
    data = cf(
        "atmosphere_hybrid_sigma_pressure_coordinate",
        "a: A b: k ps: ps p0: P0",
        -S,
        A=[0, 0.1, 0.2],
    )
    return data.assign(P0=((), 1e5, {"units": "Pa"})), 1000 * data.A + data.k * data.ps, "hPa"


def cam():
    data = base("lev", [900.0, 600, 300], units="hPa", long_name="hybrid level at midpoints")
    data = data.assign(hyam=("lev", [0, 1e4, 2e4], {"units": "Pa"}), hybm=("lev", -S))
    return data, data.hyam / 100 + data.hybm * data.ps, "hPa"


def cdo():
    data = base("lev", [1.0, 2, 3], standard_name="hybrid_sigma_pressure", units="level")
    a, b = xr.DataArray([2e4, 1e4, 0], dims="lev"), xr.DataArray(-S[::-1], dims="lev")
    data = data.assign(hyam=("nhym", a.values, {"units": "Pa"}), hybm=("nhym", b.values))
    return data, a / 100 + b * data.ps, "hPa"


def cdo_cut():
    """Three of four levels, from the ground up."""
    title = "hybrid level at layer midpoints"
    data = base("lev", [4.0, 3, 2], long_name=title, units="level")
    a, b = xr.DataArray([0, 1e4, 2e4], dims="lev"), xr.DataArray(-S, dims="lev")
    data["hyam"] = ("nhym", [5e3, 2e4, 1e4, 0], {"units": "Pa"})
    return data.assign(hybm=("nhym", [0, 0.1, 0.5, 0.9])), a / 100 + b * data.ps, "hPa"


def ifs():
    data, pressures, _ = cdo_cut()
    lnsp = np.log(100 * data.ps).expand_dims(lev_2=[1.0], axis=1)
    return data.drop_vars("ps").assign(lnsp=(lnsp.dims, lnsp.values)), pressures, "hPa"


def cam_without_p0():
    data, pressures, _ = cam()
    return data.assign(hyam=("lev", [0, 0.1, 0.2])), pressures, "hPa"


def fv3(in_attributes):
    data = base("pfull", [200.0, 500, 850], units="mb", long_name="ref full pressure level")
    a, b = np.array([1e4, 2e4, 1e4, 0]), np.array([0, 0.1, 0.6, 1])
    faces = xr.DataArray(a / 100, dims="pfull") + xr.DataArray(b, dims="pfull") * data.ps
    pressures = faces.diff("pfull") / np.log(faces).diff("pfull")
    if in_attributes:
        return data.rename(ps="pressfc").assign_attrs(ak=a, bk=b), pressures, "hPa"
    return data.assign(pk=("phalf", a, {"units": "pascal"}), bk=("phalf", b)), pressures, "hPa"


def sigma():
    data = cf("atmosphere_sigma_coordinate", "sigma: k ps: ps ptop: top", -S, top=50.0)
    return data, 50 + data.k * (data.ps - 50), "hPa"


def hybrid_height():
    data = cf("atmosphere_hybrid_height_coordinate", "a: k b: b orog: h", [20.0, 500, 3000], b=-S)
    return data, data.k + data.b * data.h, "m"


def ocean_sigma():
    data = cf("ocean_sigma_coordinate", "sigma: k eta: zeta depth: h")
    return data, -data.zeta - data.k * (data.h + data.zeta), "m"


def sigma_downwards():
    data = cf("ocean_sigma_coordinate", "sigma: k eta: zeta depth: h", -S)
    return data, -data.zeta + data.k * (data.h + data.zeta), "m"


def double_sigma():
    terms = "sigma: k depth: h z1: z1 z2: z2 a: a href: href k_c: kc"
    constants = {"z1": 60.0, "z2": 40.0, "a": 0.1, "href": 250.0, "kc": 1}
    data = cf("ocean_double_sigma_coordinate", terms, [0.5, 1.3, 1.9], **constants)
    f = 50 + 10 * np.tanh(0.01 * (data.h - 250))
    return data, xr.where(data.k < 1, data.k * f, f + (data.k - 1) * (data.h - f)), "m"


def ocean_s():
    data = cf(
        "ocean_s_coordinate", "s: k eta: zeta depth: h a: a b: b depth_c: hc", a=5.0, b=0.0, hc=20
    )
    stretch = np.sinh(5 * data.k) / np.sinh(5)
    return data, -(data.zeta * (1 + data.k) + 20 * data.k + (data.h - 20) * stretch), "m"


def roms_depths(form, s, c, h, zeta):
    if form == 1:
        rest = 20 * (s - c) + c * h
        return -rest - zeta * (1 + rest / h)
    return -zeta - (zeta + h) * (20 * s + h * c) / (20 + h)


def generic(form):
    data = cf(
        f"ocean_s_coordinate_g{form}", "s: k C: Cs eta: zeta depth: h depth_c: hc", Cs=C, hc=20
    )
    return data, roms_depths(form, data.k, data.Cs, data.h, data.zeta), "m down"


def roms(form):
    data = base("s_rho", S)
    depths = roms_depths(form, data.s_rho, xr.DataArray(C, dims="s_rho"), data.h, data.zeta)
    if form == 1:
        return data.assign(Cs_r=("s_rho", C), hc=20.0, Vtransform=1), depths, "m"
    return data.assign_attrs(Cs_r=C, hc=20.0, VertCoordType="NEW"), depths, "m"


def field(name, units, **attrs):
    data = base("level", [1, 2, 3])
    values = (data.ps / data.level).transpose("member", "level", ...)
    scale = 9.80665 if units == "m**2 s**-2" else 1
    data[name] = (values.dims, values.values * scale, {"units": units, **attrs})
    return data, values, "hPa" if units == "hPa" else "m"


def faces():
    data = base("nVertLevels", [1, 2, 3])
    data["zgrid"] = (data.h + xr.DataArray([0, 100, 300, 900], dims="nVertLevelsP1")).assign_attrs(
        units="m"
    )
    return data, data.h + xr.DataArray([50, 200, 600], dims="nVertLevels"), "m"


CASES = [
    hybrid(), cam(), cdo(), sigma(), hybrid_height(), ocean_sigma(), ocean_s(), generic(1),
    generic(2), roms(1), roms(2), field("pres", "hPa"), field("zz", "m", standard_name="altitude"),
    field("depth", "m"), field("z", "m**2 s**-2", standard_name="geopotential"), faces(),
    cdo_cut(), ifs(), cam_without_p0(), fv3(False), fv3(True), sigma_downwards(), double_sigma(),
    field("PL", "hPa", standard_name="mid_level_pressure"),
    field("z_mc", "m", standard_name="geometric_height_at_full_level_center"),
]  # fmt: skip


@pytest.mark.parametrize("arrangement", ["plain", "transposed", "lazy", "time"])
@pytest.mark.parametrize(("data", "levels", "units"), CASES)
def test_a_field_of_its_own_levels_gives_back_the_stations(data, levels, units, arrangement):
    linear = np.log if units == "hPa" else np.array
    own = (levels + 0 * data.zeta).transpose("member", ..., "lat", "lon")
    data = data.assign(t=(own.dims, linear(own.values)))
    data = {
        "plain": lambda: data,
        "transposed": lambda: data.transpose(*list(data.dims)[::-1]),
        "lazy": lambda: data.chunk(lon=2, member=2),
        "time": lambda: data.assign(
            {k: v.expand_dims("time") for k, v in data.items() if v.ndim > 1}
        ),
    }[arrangement]()
    middle = float(own[:, 1].mean())
    given = fe.PointObs(
        [[0.3, 0.6], [1, 2], [0.5, 1]], np.zeros(3), 1.0, variable="t",
        level=[middle, 1.1 * middle, 5000], level_units=units,
    )  # fmt: skip
    assert_allclose(fe.predict(data, given), [linear([middle, 1.1 * middle, np.nan])] * 3)


def test_a_missing_term_is_named():
    data, levels, _ = hybrid()
    assert set(level_terms(data)) == {"A", "k", "ps", "P0"}
    t = (levels + 0 * data.zeta).rename("t")
    with pytest.raises(fe.InputError, match="computed from 'A'"):
        fe.predict(t, fe.PointObs([[0, 0]], [0], 1, level=500, level_units="hPa"))
    assert np.isfinite(fe.predict(t, fe.PointObs([[0, 0]], [0], 1, level=0.5))).all()


def test_a_station_beside_land_takes_the_depths_of_the_sea():
    data, depths, _ = ocean_sigma()
    data["t"] = depths.where(data.lon > 0)
    data["h"] = data.h.where(data.lon > 0, 2.0)
    given = fe.PointObs([[0, 0.2], [0, 0]], [0, 0], 1, variable="t", level=200, level_units="m")
    assert_allclose(fe.predict(data, given), [[200, np.nan]] * 3)


@pytest.mark.parametrize("lazy", [False, True])
def test_levels_reach_a_staggered_variable_and_are_those_of_the_forecast(lazy):
    data, depths, _ = ocean_sigma()
    data["t"] = depths.transpose("member", ...)
    data["u"] = data.t.isel(lon=[0, 1]).rename(lon="lon_u").assign_coords(lon_u=[0.5, 1.5])
    given = fe.PointObs([[0, 1]], [90.0], 1.0, variable="u", level=120, level_units="m")
    method = fe.LETKF(500, taper="box", vertical_radius="10m")
    before = data.copy(deep=True)
    where = {} if lazy else {"out": data}
    found = fe.analyze(data.chunk(lon=1) if lazy else data, given, method, **where).ensemble
    moved = (found != before).any(["member", "lat"]).compute()
    # The middle layer lies at 100, 125 and 150 m, and for u at 112.5 and 137.5 m.
    assert moved.t.transpose("k", ...).values.tolist() == [[0, 0, 0], [0, 1, 0], [0, 0, 0]]
    assert moved.u.transpose("k", ...).values.tolist() == [[0, 0], [1, 0], [0, 0]]
    assert not moved.zeta.any()


def test_given_levels_replace_those_of_the_dataset(rng):
    data = base("lev", [1, 2, 3])
    t = xr.DataArray(rng.normal(size=(3, 3, 2, 3)), data.coords, ("member", "lev", "lat", "lon"))
    levels = fe.Levels([3, 2, 1], "hPa")
    for image in (fe.FieldObs(t[0, 0], 1.0), fe.FieldObs(t[0, 0], 1.0, level=3)):
        found = fe.analyze(t, image, fe.ETKF(), levels=levels).ensemble
        assert_allclose(found, fe.analyze(t, fe.FieldObs(t[0, 0], 1.0), fe.ETKF()).ensemble)


def image_at(data, name, value, **attrs):
    blank = xr.zeros_like(data.h, float).assign_coords({name: ((), value, attrs)})
    return fe.FieldObs(blank, 1.0, variable="t")


def test_an_image_at_a_pressure_is_not_at_the_nominal_level():
    data, pressures, _ = cam()
    data["t"] = np.log(pressures)
    assert_allclose(fe.predict(data, image_at(data, "plev", 600.0, units="hPa")), np.log(600))
    own = fe.FieldObs(data.t.isel(member=0, lev=1))
    assert_allclose(
        fe.predict(data, own), data.t.isel(lev=1).transpose("member", ...).values.reshape(3, -1)
    )
    numbered = data[["t"]].assign_coords(
        lev=("lev", [1, 50, 100], {"standard_name": "model_level_number"})
    )
    with pytest.raises(fe.InputError, match="cannot be seen at a pressure"):
        fe.predict(numbered, image_at(data, "plev", 100.0, units="hPa"))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_image_at_a_depth_meets_an_ocean_however_that_counts(sign):
    data = base("z", sign * np.array([5.0, 50]), units="m")
    data["t"] = abs(data.z) + 0 * data.zeta
    data.z.attrs["positive"] = "down" if sign > 0 else "up"
    for depth, expected in [(0.0, 5), (50.0, 50)]:
        assert_allclose(fe.predict(data, image_at(data, "depth", depth, units="m")), expected)
    data, depths, _ = ocean_sigma()
    found = fe.predict(data.assign(t=depths), image_at(data, "depth", 100.0, units="m"))
    assert_allclose(found, 100)


@pytest.mark.parametrize("fill", [0.0, -1e34, np.nan])
@pytest.mark.parametrize("step", [1, -1])
def test_fills_below_the_sea_floor_are_no_levels(fill, step):
    data = base("k", [1, 2, 3, 4, 5])
    z = xr.DataArray([-5.0, -50, -200, -500, -900], dims="k") + 0 * data.h
    z = z.where(data.k <= 3 + data.lon)
    data = data.assign(zmid=z.fillna(fill).assign_attrs(units="m"), t=z + 0 * data.zeta)
    depths = np.array([0, 20, 100, 300, 100, 800])
    coords = [[0, 0]] * 4 + [[0, 0.5], [0, 1.5]]
    given = fe.PointObs(coords, depths, 1, variable="t", level=depths, level_units="m down")
    found = fe.predict(data.isel(k=slice(None, None, step)), given)
    assert_allclose(found[0], [-5, -20, -100, np.nan, -100, -800])


@pytest.mark.parametrize("form", ["labelled", "reordered", "plain", "shared"])
def test_given_levels_follow_the_dimensions_of_a_square_ensemble(form, rng):
    coords = {"lon": [0.0, 1, 2], "lat": [0.0, 1, 2]}
    heights = rng.uniform(0, 90, (1 if form == "shared" else 3, 3, 3, 1)) + 100 * np.arange(3)
    t = xr.DataArray(heights + np.zeros((3, 1, 1, 1)), coords, ("member", "lon", "lat", "level"))
    values = {"labelled": t, "reordered": t.T, "plain": t.values, "shared": t[0].T}[form]
    given = fe.PointObs([[0, 2], [1, 0]], [0, 0], 1, level=150, level_units="m")
    assert_allclose(fe.predict(t, given, levels=fe.Levels(values, "m", positive="up")), 150)
    with pytest.raises(fe.InputError, match="another coordinate 'lat'"):
        fe.predict(t, given, levels=fe.Levels(t.sortby(-t.lat), "m", positive="up"))


def test_air_below_sea_level_is_no_ocean():
    data, _, _ = faces()
    data = data.assign(zgrid=data.zgrid.copy(data=data.zgrid - 300), t=data.nVertLevels + data.zeta)
    given = fe.PointObs(
        [[0, 0]] * 2, [0, 0], 1, variable="t", level=["surface", -90], level_units="m"
    )
    assert_allclose(fe.predict(data, given)[1], [1, np.nan])
