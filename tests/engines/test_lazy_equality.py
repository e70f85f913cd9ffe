"""A lazy analysis is the one in memory, whatever the chunks."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from lazy_cases import (
    LAT,
    LEVELS,
    LON,
    MEMBERS,
    assert_as_in_memory,
    ensemble,
    image,
    stations,
    volume,
)
from scipy import sparse

import fastenkf as fe

TILES = {"lat": 3, "lon": 7}
BY_MEMBER = {"member": 1, "level": 2}
RADIUS = 4000
TRANSFORMS = [
    fe.ETKF(),
    fe.ETKF(rotate=True),
    fe.EnKF(),
    fe.DEnKF(),
    fe.PiEnKF("perturbed"),
    fe.EnKF(vertical_radius=300),
    fe.LETKF(RADIUS),
    fe.LETKF(RADIUS, vertical_radius=400, rotate=True, taper="box"),
    fe.EnKF(RADIUS),
    fe.DEnKF(RADIUS),
    fe.PiEnKF(radius=RADIUS),
    fe.PiEnKF("perturbed", radius=RADIUS),
]
FAMILIES = [fe.EnKF(), fe.EnKF(RADIUS), fe.SpectralEnKF()]


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def correlated(count):
    return 0.5 * 0.6 ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))


@pytest.mark.parametrize("method", TRANSFORMS, ids=repr)
def test_a_transform_filter_gives_the_analysis_in_memory(method):
    observations = [image(gaps=True), stations(), volume()]
    assert_as_in_memory(ensemble(), TILES, observations, method)


@pytest.mark.parametrize("chunks", [TILES, BY_MEMBER], ids=["one group", "several groups"])
@pytest.mark.parametrize(
    "method",
    [
        fe.SpectralEnKF(),
        fe.SpectralEnKF("fft", update="sqrt"),
        fe.SpectralEnKF("fft", smoothing=3, center=False),
        fe.SpectralEnKF("db2", cross_covariance=False),
        fe.SpectralEnKF(fe.Wavelet("haar", shifts=2)),
    ],
    ids=repr,
)
def test_the_spectral_filter_on_whole_fields_gives_the_analysis_in_memory(method, chunks):
    assert_as_in_memory(ensemble(), chunks, [image(), volume(), image(std=3.0)], method)


@pytest.mark.parametrize("cross_covariance", [True, False])
@pytest.mark.parametrize("basis", ["dst", "fft"])
def test_the_spectral_filter_takes_stations_gaps_and_spectra(basis, cross_covariance):
    spectrum = np.random.default_rng(0).uniform(1, 4, (len(LAT), len(LON)))
    observations = [stations(cov=correlated(30)), image(gaps=True, spectrum=spectrum)]
    method = fe.SpectralEnKF(basis, cross_covariance=cross_covariance)
    assert_as_in_memory(ensemble(), BY_MEMBER, observations, method)
    assert_as_in_memory(ensemble(), BY_MEMBER, image(spectrum=spectrum), method)


def test_conjugate_gradients_by_group_stop_where_they_do_in_memory(rng):
    forecast = xr.DataArray(rng.normal(size=(11, 2, 96, 100)), dims=("member", "z", "y", "x"))
    values = np.where(rng.random((96, 100)) < 0.8, rng.normal(size=(96, 100)), np.nan)
    lazy = assert_as_in_memory(
        forecast, {"member": 5}, fe.FieldObs(values, 0.5, level=1), fe.SpectralEnKF(tolerance=1e-4)
    )
    assert set(lazy.diagnostics.solver) == {"cg_iterations"}


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
@pytest.mark.parametrize(
    "options",
    [
        {"inflation": 1.3, "qc": 1.2},
        {"inflation": fe.RTPS(0.7), "bounds": {"t": (279, 281.5)}},
        {"inflation": fe.RTPP(0.6)},
    ],
    ids=["factor and qc", "RTPS and bounds", "RTPP"],
)
def test_masks_inflation_bounds_and_qc_act_as_in_memory(method, options):
    std = np.where(np.isnan(ensemble(masked=True).ps[0]), np.nan, 2.0)
    observations = [stations(), image(std=std)]
    lazy = assert_as_in_memory(
        ensemble(masked=True), TILES | {"member": 2}, observations, method, **options
    )
    assert lazy.diagnostics.observations[1].dropped["masked"] == 6
    assert ("qc" in lazy.diagnostics.observations[0].dropped) == ("qc" in options)


@settings(max_examples=8)
@given(
    st.sampled_from(FAMILIES),
    st.fixed_dictionaries(
        {
            dim: st.sets(st.integers(1, size - 1), max_size=2).map(
                lambda cuts, size=size: tuple(np.diff([0, *sorted(cuts), size]).tolist())
            )
            for dim, size in ensemble().sizes.items()
        }
    ),
    st.sampled_from(["4KiB", "20KiB", "128MiB"]),
)
def test_neither_the_chunks_nor_the_block_size_matter(method, chunks, size):
    with dask.config.set({"array.chunk-size": size}):
        assert_as_in_memory(ensemble(), chunks, [stations(), image()], method)


@pytest.mark.parametrize("method", [fe.EnKF(), fe.EnKF(RADIUS)], ids=repr)
def test_correlated_errors_go_with_independent_ones(method):
    observations = [
        image(),
        stations(cov=correlated(30)),
        stations(9),
        stations(cov=correlated(30)),
    ]
    assert_as_in_memory(ensemble(), TILES, observations, method)


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_a_matrix_may_read_any_block(method, kind, rng):
    size = (len(LEVELS) + 1) * len(LAT) * len(LON)
    matrix = rng.normal(size=(5, size)) * (rng.random((5, size)) < 0.02)
    mean = np.concatenate([np.full(size * 3 // 4, 280.0), np.full(size // 4, 1000.0)])
    observed = fe.OperatorObs(kind(matrix), matrix @ mean, 1.0, coords=stations(5).coords)
    assert_as_in_memory(ensemble(masked=True), TILES | {"member": 3}, observed, method, 1e-8)


def test_predicted_values_may_be_lazy_themselves():
    forecast, where = ensemble(), stations(len(LON)).coords
    predicted = forecast.ps.chunk(TILES).mean("lat")
    observed = fe.PredictedObs(predicted, np.full(len(LON), 1001.0), 0.5, coords=where)
    assert_as_in_memory(forecast, TILES, observed, fe.LETKF(RADIUS), inflation=1.1)


def test_ready_weights_pick_the_observations_of_a_tile(rng):
    points = len(LAT) * len(LON)
    weights = sparse.random(points, 30 + points, 0.03, random_state=0)
    observations = [stations(), image(gaps=True)]
    assert_as_in_memory(ensemble(), TILES, observations, fe.LETKF(weights=weights))


@pytest.mark.parametrize(
    "grid",
    [
        fe.Grid(60, periodic=True),
        fe.Grid((6, 10), spacing=(2.0, 1.0), periodic=(False, True)),
        fe.Grid((3, 4, 5), periodic=True),
        fe.Grid.points(np.random.default_rng(0).uniform(0, 12, (60, 2))),
    ],
    ids=repr,
)
def test_observations_reach_across_tiles_and_seams(grid, rng):
    forecast = xr.DataArray(rng.normal(size=(6, *grid.shape)))
    at = grid.coordinates(rng.choice(60, 25))
    observations = [
        fe.FieldObs(rng.normal(size=grid.shape), 1.0),
        fe.PointObs(at, rng.normal(size=25), 0.5),
    ]
    # The box taper gives full weight at exactly the radius, so that a lost neighbour shows.
    with dask.config.set({"array.chunk-size": "1KiB"}):
        assert_as_in_memory(forecast, -1, observations, fe.EnKF(2.0, taper="box"), grid=grid)


@pytest.mark.parametrize(
    "method",
    [
        fe.SpectralEnKF("haar", partial="augmented"),
        fe.SpectralEnKF(partial="subdomain"),
        fe.MorphingEnKF(),
        fe.MorphingEnKF(fe.ETKF(), reference=ensemble().isel(member=2), margin=1),
        fe.LETKF(RADIUS, resampling=fe.Resampling("orthogonal")),
        fe.LETKF(RADIUS, resampling=fe.Resampling(sample=1.5 * ensemble().isel(member=[0, 2, 3]))),
        fe.PiEnKF(errors=ensemble().mean("member") - ensemble()),
        fe.PiEnKF(radius=RADIUS, errors=ensemble().mean("member") - ensemble()),
    ],
    ids=repr,
)
def test_filters_with_states_or_shortcuts_of_their_own_run_in_blocks_too(method):
    observed = image()
    observed.values[5:] = np.nan
    with dask.config.set({"array.chunk-size": "4KiB"}):
        lazy = assert_as_in_memory(ensemble(), TILES, observed, method)
    eager = fe.analyze(ensemble(), observed, method, rng=5)
    for state in ("reference", "errors"):
        if getattr(eager, state) is not None:
            xr.testing.assert_allclose(getattr(lazy, state), getattr(eager, state), 0, 1e-9)


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
def test_the_members_may_be_the_last_axis_in_memory(method):
    forecast = ensemble().transpose(..., "member").map(lambda one: one.copy(data=one.values.copy()))
    assert forecast.t.values.flags.c_contiguous
    assert_as_in_memory(forecast, -1, image(), method)


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
def test_variables_may_lie_on_different_grids(method):
    forecast = ensemble()
    staggered = forecast.t.rename(lon="lon_u").assign_coords(lon_u=LON + 15)
    chunks = TILES | {"lon_u": 5}
    assert_as_in_memory(forecast.assign(u=staggered), chunks, [image(), stations()], method)


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
def test_single_precision_and_the_order_of_dimensions_are_kept(method):
    forecast = ensemble().transpose("lon", "member", "lat", "level").expand_dims("time")
    forecast = forecast.assign(t=forecast.t.astype("f4").assign_attrs(units="K"), orography=2.0)
    lazy = assert_as_in_memory(forecast, TILES | BY_MEMBER, [image(), stations()], method, 3e-4)
    for result in (lazy.ensemble, lazy.ensemble.compute()):
        assert (result.t.dtype, result.ps.dtype) == (np.float32, np.float64)
        assert result.t.dims == forecast.t.dims
        assert result.t.attrs == {"units": "K"}


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
def test_plain_dask_arrays_stay_lazy_too(method):
    forecast, grid = ensemble(masked=True), fe.Grid.latlon(LAT, LON)
    arrays = {
        "t": np.ma.masked_invalid(forecast.t.values),
        "ps": forecast.ps.values,
        "count": np.arange(forecast.ps.size).reshape(forecast.ps.shape) % 5,
    }
    eager = fe.analyze(arrays, image(), method, grid=grid, rng=0).ensemble
    given = {
        "t": da.from_array(arrays["t"], 3, asarray=False),
        "ps": arrays["ps"],
        "count": [da.from_array(member) for member in arrays["count"]],
    }
    lazy = fe.analyze(given, image(), method, grid=grid, rng=0).ensemble
    for name, expected in eager.items():
        computed = lazy[name].compute()
        assert type(computed) is type(expected)
        assert lazy[name].dtype == computed.dtype == expected.dtype
        np.testing.assert_array_equal(np.ma.getmaskarray(computed), np.ma.getmaskarray(expected))
        np.testing.assert_allclose(np.asarray(computed), np.asarray(expected), atol=1e-9)


def test_one_value_per_member_is_an_ensemble(rng):
    forecast, observed = rng.normal(size=MEMBERS), fe.FieldObs([0.3], 0.5)
    lazy = fe.analyze(da.from_array(forecast, 2), observed, fe.ETKF()).ensemble
    np.testing.assert_allclose(lazy.compute(), fe.analyze(forecast, observed, fe.ETKF()).ensemble)


@pytest.mark.parametrize(
    "method", [fe.LETKF(2000, rotate=True), fe.SpectralEnKF(cross_covariance=False)]
)
def test_what_no_observation_reaches_keeps_its_bits(method):
    forecast, one = ensemble(), fe.PointObs([[10.0, 30.0]], [1004.0], 1.0, variable="ps")
    lazy = assert_as_in_memory(forecast, TILES | BY_MEMBER, one, method, inflation=fe.RTPS(0.8))
    assert lazy.ensemble.t[..., 3:].compute().identical(forecast.t[..., 3:])


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
def test_without_usable_observations_only_inflation_acts(method):
    nothing = fe.FieldObs(np.full((len(LAT), len(LON)), np.nan), 1.0, variable="ps")
    empty = fe.PointObs(np.empty((0, 2)), [], 1.0, variable="ps")
    assert_as_in_memory(ensemble(), BY_MEMBER, [nothing, empty], method, inflation=1.2)


@pytest.mark.parametrize("method", FAMILIES, ids=repr)
def test_a_layer_without_spread_may_be_observed(method):
    forecast = ensemble()
    forecast.t[:, 1] = 280.0
    assert_as_in_memory(forecast, BY_MEMBER, volume(), method)
    assert_as_in_memory(forecast, BY_MEMBER, stations(), method)


@pytest.mark.parametrize(
    ("method", "error"),
    [(fe.SpectralEnKF(smoothing=1), 0.3006), (fe.ETKF(), 0.4497)],
    ids=["spectral", "global"],
)
def test_era5_opened_in_chunks_gives_the_reference_error(data, method, error):
    case, chunks = data / "era5_case", {"number": 4, "isobaricInhPa": 1, "latitude": 31}
    with xr.open_dataset(case / "forecast.nc", chunks=chunks) as forecast:
        observed = fe.FieldObs(xr.load_dataset(case / "t850_field.nc").t, 0.4, level=850)
        mean = fe.analyze(forecast, observed, method, rng=0).ensemble.t.mean("number")
        miss = (mean - xr.load_dataset(case / "truth.nc").t).sel(isobaricInhPa=850)
        assert float(np.sqrt((miss**2).mean())) == pytest.approx(error, abs=1e-4)
