"""The flags of the local filters."""

import pytest
import xarray as xr
from running import direct, refusal, small_ensemble, succeeded

import fastenkf as fe

PLACES = [[45.5, 10.25], [41, -3.5], [48, 2]]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_ensemble().to_netcdf("forecast.nc")
    for file, name, value in (("sondes.csv", "t", 281), ("winds.csv", "u", 6)):
        rows = "".join(f"{name},{lat},{lon},850,{value},0.5\n" for lat, lon in PLACES)
        (tmp_path / file).write_text("variable,lat,lon,level,value,std\n" + rows)


def run(options):
    given = "forecast.nc --obs sondes.csv --obs winds.csv -o out.nc --method letkf"
    return direct(*given.split(), *options.split())


@pytest.mark.parametrize(
    ("options", "settings", "of_wind"),
    [
        ("--radius auto", {"radius": "auto"}, {}),
        ("--radius 2500km --stride auto", {"radius": 2500, "stride": 2}, {}),
        (
            "--radius 900km --stride 3 --precision single",
            {"radius": 900, "stride": 3, "precision": "single"},
            {},
        ),
        ("--radius 900km --radius u=4e5m", {"radius": 900}, {"radius": 400}),
        ("--radius t=900km --radius winds.csv=400km", {"radius": 900}, {"radius": 400}),
        ("--radius 900km --vertical-radius u=40kPa", {"radius": 900}, {"vertical_radius": 400}),
    ],
)
def test_the_flags_give_what_the_library_does(options, settings, of_wind):
    succeeded(run(options))
    sets = [
        fe.PointObs(PLACES, [281] * 3, 0.5, variable="t", level=850),
        fe.PointObs(PLACES, [6] * 3, 0.5, variable="u", level=850, **of_wind),
    ]
    expected = fe.analyze(small_ensemble(), sets, fe.LETKF(**settings)).ensemble
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--radius 900km --radius salt=400km", "salt"),
        ("--radius u=400km", "have no radius"),
        ("--radius 900km --radius u=auto", "all observations"),
    ],
)
def test_radii_that_do_not_fit_the_observations_are_refused(options, cause):
    assert cause in refusal(run(options))
