"""Forecasts in Zarr and GRIB, and those whose grid is in another file."""

import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from running import STATIONS, direct, installed, read_rows, refusal, small_ensemble, succeeded

import fastenkf as fe
from fastenkf.cli.analyze.state import predictions
from fastenkf.io.ensemble import EnsembleFiles

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
LOCAL = ["--obs", "stations.csv", "--method", "letkf", "--radius", "1500km"]
PACKED = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32767}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stations.csv").write_text(STATIONS)


def expected(forecast):
    sets = fe.io.read_observations("stations.csv", forecast)
    return fe.analyze(forecast, sets, fe.LETKF(1500)).ensemble


def load(path):
    return xr.load_dataset(path, engine="zarr" if Path(path).is_dir() else "netcdf4")


def save(dataset, path, **options):
    if path.endswith(".zarr"):
        pytest.importorskip("zarr")
        dataset.to_zarr(path, **options)
    else:
        dataset.to_netcdf(path, **options)


def with_land():
    forecast = small_ensemble().assign_attrs(title="a run")
    forecast["t"][..., 0, :3] = np.nan
    forecast["terrain"] = forecast.u[0, 0].drop_vars("plev")
    return forecast.assign(name=("member", list("abcd")), time=np.datetime64("2020-01-02", "ns"))


@pytest.mark.parametrize(
    ("source", "target"),
    [("f.zarr", "out.zarr"), ("f.zarr", "out"), ("f.zarr", "out.nc"), ("f.nc", "out.zarr")],
)
def test_zarr_goes_in_and_out(source, target):
    pytest.importorskip("zarr")
    chunks = {"chunks": (3, 1, 5, 7)} if source == "f.zarr" else {}
    save(with_land(), source, encoding={"t": PACKED | chunks})
    forecast = load(source)
    for _ in range(2):
        succeeded(direct(source, *LOCAL, "-o", target, "--mean", "mean.zarr", "--overwrite"))
    found, wanted = load(target), expected(forecast)
    assert Path(target).is_dir() == (target != "out.nc")
    assert (found.t.encoding["dtype"], found.title) == (np.int16, "a run")
    xr.testing.assert_allclose(found, wanted, rtol=0, atol=6e-4)
    xr.testing.assert_identical(load(source), forecast)
    np.testing.assert_allclose(load("mean.zarr").t, wanted.t.mean("member"), atol=1e-4)
    assert not list(Path().glob(".*"))


def test_a_store_for_each_member_gives_a_folder_of_stores():
    zarr, forecast = pytest.importorskip("zarr"), small_ensemble()
    older = {"zarr_format": 2} if zarr.__version__ >= "3" else {}
    names = [f"m{k}.zarr" for k in range(4)]
    for k, name in enumerate(names):
        save(forecast.isel(member=k), name, **older)
    for _ in range(2):
        succeeded(direct(*names, *LOCAL, "-o", "out", "--overwrite"))
    found = xr.concat([load(f"out/{name}") for name in names], "member")
    xr.testing.assert_allclose(found, expected(forecast))
    assert "can be a Zarr store" in refusal(direct(*names, *LOCAL, "-o", "out.zarr"))
    assert "it is an input" in refusal(direct(*names, *LOCAL, "-o", "m0.zarr/out"))


def test_a_damaged_chunk_is_named_and_a_folder_is_not_taken_for_a_store():
    save(small_ensemble(), "f.zarr")
    Path("out.zarr").mkdir()
    assert "not a regular file" in refusal(
        direct("f.zarr", *LOCAL, "-o", "out.zarr", "--overwrite")
    )
    chunk = max((p for p in Path("f.zarr/t").rglob("*") if p.is_file()), key=lambda p: p.stat()[6])
    chunk.write_bytes(chunk.read_bytes()[:50])
    assert "f.zarr is truncated or damaged" in refusal(direct("f.zarr", *LOCAL, "-o", "new.zarr"))


def write_grib(path, forecast, members):
    """A control run and perturbed ones: t and u on pressure levels, and t at 2 m and u at 10 m."""
    eccodes = pytest.importorskip("eccodes")
    grid = {
        "Ni": 16, "Nj": 8, "iDirectionIncrementInDegrees": 2, "jDirectionIncrementInDegrees": 2,
        "latitudeOfFirstGridPointInDegrees": 52, "latitudeOfLastGridPointInDegrees": 38,
        "longitudeOfFirstGridPointInDegrees": 350, "longitudeOfLastGridPointInDegrees": 20,
        "productDefinitionTemplateNumber": 1, "dataDate": 20200102, "dataTime": 0, "step": 6,
        "bitsPerValue": 24, "bitmapPresent": 1,
    }  # fmt: skip
    with open(path, "wb") as file:
        for k in members:
            member = forecast.isel(member=k)
            fields = [
                ({"shortName": name, "level": level}, member[name].sel(plev=level))
                for name in "tu"
                for level in (850, 500)
            ]
            fields += [({"shortName": "2t"}, member.t[0] + 9), ({"shortName": "10u"}, member.u[0])]
            for keys, values in fields:
                message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
                own = {"number": k, "typeOfProcessedData": 4 if k else 3}
                for key, value in (grid | own | keys).items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, values.fillna(9999).values.ravel().astype("f8"))
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)


@pytest.mark.parametrize("groups", [[range(4)], [[0], [1], [2], [3]]], ids=["one", "each"])
def test_grib_goes_in_and_netcdf_comes_out(groups):
    pytest.importorskip("cfgrib")
    forecast, names = with_land()[["t", "u"]], [f"m{k}.grib2" for k in range(len(groups))]
    for name, members in zip(names, groups, strict=True):
        write_grib(name, forecast, members)
    run = succeeded((direct if len(names) > 1 else installed)(*names, *LOCAL, "-o", "out"))
    assert "at 2020-01-02 06:00:00" in run.out
    assert not run.err
    paths = [f"out/m{k}.nc" for k in range(4)] if len(names) > 1 else ["out"]
    parts, wanted = list(map(load, paths)), expected(forecast)
    found = xr.concat(parts, "number", data_vars="all") if len(parts) > 1 else parts[0]
    assert set(found) == {"t", "u", "t2m", "u10"}
    np.testing.assert_allclose(found.t, wanted.t, atol=2e-4)
    np.testing.assert_allclose(found.t2m, wanted.t[:, 0] + 9, atol=2e-4)
    np.testing.assert_allclose(found.u10, wanted.u[:, 0], atol=2e-4)
    assert found.valid_time == np.datetime64("2020-01-02T06")
    assert {path.name for path in Path().iterdir()} == {*names, "out", "stations.csv"}

    assert "would be NetCDF" in refusal(direct(*names, *LOCAL, "-o", "out.grib2"))
    Path(names[0]).write_bytes(Path(names[0]).read_bytes()[:-30])
    assert "m0.grib2 is truncated or damaged" in refusal(direct(*names, *LOCAL, "-o", "new"))


@pytest.mark.parametrize(("module", "extra"), [("zarr", "zarr"), ("cfgrib", "grib")])
def test_a_missing_extra_is_named(monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    Path("zarr").mkdir()
    Path("zarr/zarr.json").write_text("{}")
    Path("grib").write_bytes(b"GRIB\0\0\0\2")
    assert f"pip install 'fastenkf[{extra}]'" in refusal(direct(extra, *LOCAL, "-o", "out.nc"))


def save_members(forecast):
    paths = [f"m{k}.nc" for k in range(forecast.sizes["member"])]
    for k, path in enumerate(paths):
        forecast.isel(member=k).to_netcdf(path)
    return paths


def analysed(forecast, grid, table, radius):
    Path("stations.csv").write_text(table)
    paths = save_members(forecast)
    more = ["--grid", grid, "--obs-out", "used.csv", "--mean", "mean.nc", "-o", "out"]
    run = succeeded(direct(*paths, *LOCAL[:-1], radius, *more))
    assert not run.err
    found = xr.concat([load(f"out/{path}") for path in paths], "member", data_vars="all")
    assert set(found.variables) == set(forecast.variables)
    return found, read_rows("used.csv")


def test_fesom_takes_its_nodes_and_elements_from_its_mesh(data):
    grid, rng = data / "formats/fesom_mesh.nc", np.random.default_rng(0)
    mesh, run = load(grid), load(data / "formats/fesom_temp.nc")
    shift = xr.DataArray(rng.normal(size=6).astype("f4"), dims="member")
    forecast = run.assign(temp=(run.temp + shift * (run.temp != 0)).assign_attrs(run.temp.attrs))
    forecast["u"] = shift * xr.DataArray(np.ones(mesh.sizes["elem"], "f4"), dims="elem")
    lat, lon = mesh.lat[1000].item(), mesh.lon[1000].item()
    table = f"variable,lat,lon,depth,value,std\ntemp,{lat},{lon},7.5,-3,0.5\n"
    found, (row,) = analysed(forecast, grid, table, "900km")
    assert float(row["forecast"]) == pytest.approx(
        forecast.temp[0, 1, 1000].values.mean(), abs=1e-4
    )
    placed = forecast[["temp"]].assign_coords(lat=mesh.lat, lon=mesh.lon).isel(time=0)
    station = fe.PointObs([[lat, lon]], [-3.0], 0.5, level=7.5)
    wanted = fe.analyze(placed, station, fe.LETKF(900)).ensemble.temp
    np.testing.assert_allclose(found.temp[:, 0], wanted.transpose("member", ...), atol=1e-5)
    moved, touching = (found.u != forecast.u).any("member"), (mesh.face_nodes == 1001).any("n3")
    assert moved[touching].all()
    assert moved.mean() < 0.05


def test_mpas_takes_its_cells_edges_and_heights_from_another_file(data):
    mesh, rng = load(data / "formats/mpas_mesh.nc"), np.random.default_rng(0)
    faces = np.add.outer(np.arange(162.0), [0, 1000, 2000, 4000])
    mesh["zgrid"] = ("nCells", "nVertLevelsP1"), faces, {"units": "m MSL"}
    mesh.to_netcdf("init.nc", unlimited_dims=[])
    shift = rng.normal(size=(5, 1, 1, 1))
    forecast = xr.Dataset(
        {
            "theta": (("member", "Time", "nCells", "nVertLevels"), shift + np.zeros((162, 3))),
            "u": (("member", "Time", "nEdges", "nVertLevels"), shift + np.zeros((480, 3))),
            "xtime": ("Time", np.array(["2020-06-01_12:00:00"], "S64")),
        }
    )
    forecast["theta"] += [300, 310, 320]
    lat, lon = np.degrees([mesh.latCell[40], mesh.lonCell[40]])
    table = f"variable,lat,lon,height (m),value,std\ntheta,{lat},{lon},1040,306,0.5\n"
    found, (row,) = analysed(forecast, "init.nc", table, "2500km")
    assert float(row["forecast"]) == pytest.approx(305 + shift.mean(), abs=1e-4)
    for name, points in {"theta": "Cell", "u": "Edge"}.items():
        cosine = sum(mesh[f"{axis}{points}"] * mesh[f"{axis}Cell"][40] for axis in "xyz")
        moved = (found[name] != forecast[name]).any(["member", "Time", "nVertLevels"])
        np.testing.assert_array_equal(moved, 6371 * np.arccos(cosine.clip(max=1)) < 2500)
    other = data / "formats/fesom_mesh.nc"
    assert "no latitudes" in refusal(direct("m0.nc", "m1.nc", *LOCAL, "--grid", other, "-o", "new"))


@pytest.mark.parametrize("dims", [("nav_lev", "y", "x"), ("deptht", "y_grid_T", "x_grid_T")])
def test_nemo_takes_its_points_depths_and_land_from_its_mesh_mask(dims):
    lat, lon = np.meshgrid(40.0 + np.arange(7), np.arange(7.0), indexing="ij")
    lon, wet = lon + 0.1 * (lat - 40), np.ones((3, 7, 7), "i1")
    wet[:, 3, 4:] = 0
    places = {"gphit": lat, "glamt": lon, "gphiu": lat, "glamu": lon + 0.5}
    mesh = xr.Dataset({name: (("y", "x"), one) for name, one in places.items()})
    mesh["tmask"], mesh["gdept_1d"] = (("z", "y", "x"), wet), ("z", [5.0, 15.0, 45.0])
    mesh.expand_dims("t").to_netcdf("mesh_mask.nc")
    shift = np.random.default_rng(0).normal(size=(5, 1, 1, 1))
    values = (shift + np.array([20.0, 16.0, 10.0])[:, None, None]) * wet
    forecast = xr.Dataset(dict.fromkeys(("tn", "un"), (("member", *dims), values)))
    forecast["nav_lat"], forecast["nav_lon"] = (dims[1:], lat * wet[0]), (dims[1:], lon * wet[0])
    table = "variable,lat,lon,depth (m),value,std\ntn,43,3.7,30,14,0.5\n"
    found, (row,) = analysed(forecast, "mesh_mask.nc", table, "140km")
    assert float(row["forecast"]) == pytest.approx(13 + shift.mean())
    for name, east in {"tn": 0, "un": 0.5}.items():
        station = fe.PredictedObs(13 + shift.reshape(5, 1), [14.0], 0.5, coords=[[43, 3.7]])
        wanted = fe.analyze(values, station, fe.LETKF(140), grid=fe.Grid.latlon(lat, lon + east))
        np.testing.assert_allclose(found[name], wanted.ensemble)
    assert np.isnan(load("mean.nc").tn[:, 3, 4:]).all()
    mesh.isel(x=slice(1, None)).to_netcdf("other.nc")
    assert "other.nc" in refusal(
        direct("m0.nc", "m1.nc", *LOCAL, "--grid", "other.nc", "-o", "new")
    )


def test_the_members_predict_at_any_of_their_times(tmp_path):
    forecast = small_ensemble()
    times = xr.DataArray(np.array(["2020-01-01T00", "2020-01-01T06"], "M8[ns]"), dims="time")
    paths = save_members(xr.concat([forecast, forecast + 1], times))
    files = EnsembleFiles(list(map(Path, paths)), "0", None)
    assert list(map(str, files.dates)) == ["2020-01-01 00:00:00", "2020-01-01 06:00:00"]
    sets = fe.io.read_observations("stations.csv", forecast)
    np.testing.assert_allclose(
        predictions(files.at(1), sets, tmp_path), np.add(fe.predict(forecast, sets), 1)
    )


@pytest.mark.parametrize(("source", "target"), [("f.nc", "a.zarr"), ("f.zarr", "a.nc")])
def test_a_conversion_keeps_the_other_times(source, target):
    pytest.importorskip("zarr")
    now = with_land()[["t"]]
    before = (now + 1).assign_coords(time=np.datetime64("2020-01-01", "ns"))
    now = now.assign_coords(time=np.datetime64("2020-01-02", "ns"))
    save(xr.concat([before, now], "time", combine_attrs="override"), source)
    succeeded(direct(source, *LOCAL, "--time", 1, "-o", target))
    found = load(target).t
    np.testing.assert_array_equal(found[0], before.t)
    np.testing.assert_allclose(found[1], expected(now).t, rtol=1e-6)
