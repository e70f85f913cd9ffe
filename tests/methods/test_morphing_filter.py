"""MorphingEnKF through `analyze`."""

import numpy as np
import pytest
import xarray as xr
from morphing_cases import blob, centre, radar_frames, ring
from scipy import fft, ndimage

import fastenkf as fe
from fastenkf import morphing

REFERENCE, TRUTH = np.stack([blob(58, 60), ring(58, 60)]), np.stack([blob(66, 66), ring(66, 66)])
GRID = fe.Grid((128, 128))


def rmse(estimate, truth):
    return np.sqrt(np.nanmean((estimate - truth) ** 2))


@pytest.fixture(scope="module")
def storm():
    """Five members of rain, a blob, and cloud, a ring around it."""
    members = morphing.random_ensemble(REFERENCE, 5, position_std=4, residual_std=0.02, rng=0)
    members.flags.writeable = False
    return {"rain": members[:, 0], "cloud": members[:, 1]}


@pytest.fixture
def image(rng):
    return TRUTH[0] + 0.05 * rng.standard_normal((128, 128))


def analyse(ensemble, values, method=None, std=0.05, **options):
    observed = fe.FieldObs(values, std=std, variable="rain")
    return fe.analyze(ensemble, observed, method or fe.MorphingEnKF(), rng=0, **options)


def assert_moved_to_the_truth(members, within=1.0):
    for member in members:
        np.testing.assert_allclose(centre(member), (66, 66), atol=within)
        assert np.nanmax(member) == pytest.approx(1, abs=0.15)


def test_an_unobserved_variable_moves_with_the_observed_one(storm, image):
    result = analyse(storm, image)
    assert_moved_to_the_truth(result.ensemble["rain"])
    assert_moved_to_the_truth([result.ensemble["cloud"].mean(axis=0)], within=1.5)
    plain = analyse(storm, image, fe.SpectralEnKF()).ensemble
    errors = [rmse(found["cloud"].mean(axis=0), TRUTH[1]) for found in (result.ensemble, plain)]
    assert errors[0] < 0.6 * errors[1]


def test_the_analysis_is_the_kalman_update_of_maps_and_residuals(storm, image):
    """The paper's steps one by one, with the square-root update so that nothing is drawn."""

    def update(members, data, std, forward, back):
        z, y = (forward(x, axes=(-2, -1), norm="ortho") for x in (members, data))
        variance = z.var(axis=0, ddof=1)
        mean = z.mean(axis=0) + variance / (variance + std**2) * (y - z.mean(axis=0))
        deviations = (z - z.mean(axis=0)) * std / np.sqrt(variance + std**2)
        return back(mean + deviations, axes=(-2, -1), norm="ortho")

    u = REFERENCE[0]
    maps, residuals = map(
        np.stack, zip(*(morphing.transform(u, v) for v in storm["rain"]), strict=True)
    )
    data_map, data_residual = morphing.transform(u, image)
    inside = np.s_[..., 1:-1, 1:-1]
    sines = [lambda x, f=f, **options: f(x, type=1, **options) for f in (fft.dstn, fft.idstn)]
    maps[inside] = update(maps[inside], data_map[inside], 2.0, *sines)
    residuals = update(residuals, data_residual, 0.05, fft.dctn, fft.idctn)

    inner = fe.SpectralEnKF(smoothing=1, update="sqrt")
    method = fe.MorphingEnKF(inner, position_std=2.0, reference={"rain": u})
    result = analyse({"rain": storm["rain"]}, image, method)
    expected = [morphing.inverse_transform(u, *one) for one in zip(maps, residuals, strict=True)]
    np.testing.assert_allclose(result.ensemble["rain"], expected, atol=5e-3)
    mean = morphing.inverse_transform(u, maps.mean(axis=0), residuals.mean(axis=0))
    np.testing.assert_allclose(result.reference["rain"], mean, atol=1e-10)


def test_a_transform_filter_inside_analyses_maps_and_residuals_jointly(storm, image):
    u = REFERENCE[0]
    *members, data = (
        np.vstack([displacement, residual[None]])
        for displacement, residual in (morphing.transform(u, v) for v in (*storm["rain"], image))
    )
    std = np.broadcast_to(np.array([30.0, 30.0, 2.0])[:, None, None], data.shape)
    mean = fe.analyze(np.stack(members), fe.FieldObs(data, std), fe.ETKF()).ensemble.mean(axis=0)
    method = fe.MorphingEnKF(fe.ETKF(), position_std=30.0, reference={"rain": u})
    result = analyse({"rain": storm["rain"]}, image, method, std=2.0)
    expected = morphing.inverse_transform(u, mean[:2], mean[2])
    np.testing.assert_allclose(result.reference["rain"], expected, atol=1e-9)


@pytest.mark.parametrize(
    "inner", [fe.SpectralEnKF("coif2"), fe.SpectralEnKF("fft"), fe.EnKF(), fe.DEnKF(), fe.PiEnKF()]
)
def test_any_global_filter_serves_inside(storm, image, inner):
    analysis = analyse(storm, image, fe.MorphingEnKF(inner)).ensemble["rain"]
    assert rmse(analysis.mean(axis=0), TRUTH[0]) < 0.8 * rmse(storm["rain"].mean(axis=0), TRUTH[0])


def test_the_displacement_leads_from_the_analysis_back_to_the_forecast(storm, image):
    displacement = analyse(storm, image).displacement
    forecast = np.mean([centre(member) for member in storm["rain"]], axis=0)
    assert displacement.shape == (2, 128, 128)
    np.testing.assert_allclose(displacement[:, 66, 66], forecast - 66, atol=1.0)


@pytest.mark.parametrize("gap", ["exact", "subdomain", "sector", "speckle"])
def test_data_on_a_rectangle_or_with_gaps_move_the_storm(storm, image, rng, gap):
    y, x = np.indices(image.shape)
    hidden = {
        "sector": np.abs(np.arctan2(y - 60, x - 60) - 1) < 0.3,
        "speckle": rng.random(y.shape) < 0.6,
    }
    image[hidden.get(gap, (np.abs(y - 64) > 28) | (np.abs(x - 70) > 24))] = np.nan
    method = fe.MorphingEnKF(
        fe.SpectralEnKF(partial="subdomain" if gap == "subdomain" else "exact")
    )
    assert_moved_to_the_truth(analyse(storm, image, method).ensemble["rain"])


def test_a_storm_far_out_of_the_radars_sight_keeps_its_place_and_spread():
    shape = (96, 320)
    reference = blob(48, 50, shape) + blob(48, 260, shape)
    forecast = morphing.random_ensemble(reference, 5, position_std=4, residual_std=0.01, rng=0)
    data = blob(52, 56, shape)
    data[:, 100:] = np.nan
    analysis = analyse({"rain": forecast}, data).ensemble["rain"]
    np.testing.assert_allclose(centre(analysis.mean(axis=0)[:, :100]), (52, 56), atol=0.5)
    np.testing.assert_allclose(analysis[..., 220:], forecast[..., 220:], atol=0.01)


def test_an_error_spectrum_applies_to_the_residual(storm, image):
    method = fe.MorphingEnKF(fe.SpectralEnKF(update="sqrt"))
    white = fe.FieldObs(image, spectrum=np.full((128, 128), 0.05**2), variable="rain")
    found, expected = fe.analyze(storm, white, method), analyse(storm, image, method)
    np.testing.assert_allclose(found.ensemble["rain"], expected.ensemble["rain"], atol=1e-10)


def test_two_radars_act_as_one_image(storm, image):
    west, east = image.copy(), image.copy()
    west[:, 64:] = east[:, :64] = np.nan
    sets = [fe.FieldObs(half, 0.05, variable="rain") for half in (west, east)]
    result = fe.analyze(storm, sets, fe.MorphingEnKF(), rng=0)
    np.testing.assert_allclose(result.displacement, analyse(storm, image).displacement, atol=0.2)
    assert_moved_to_the_truth(result.ensemble["rain"])


def test_an_error_that_varies_is_applied_where_the_data_are(storm):
    std = np.full((128, 128), 0.01)
    std[:, 100:] = 1e3
    data = TRUTH[0] + np.where(std > 1, 0.05, 0)
    analysis = analyse(storm, data, std=std).ensemble["rain"].mean(axis=0)
    assert abs(analysis[:, 110:].mean()) < 0.01
    assert rmse(analysis[:, :100], TRUTH[0][:, :100]) < 0.005


@pytest.mark.parametrize("level", [0, None])
def test_all_levels_move_by_the_map_of_one(storm, level):
    layers = np.stack([storm["rain"], 0.5 * storm["rain"]], axis=1).astype(np.float32)
    data = TRUTH[0] if level == 0 else np.stack([TRUTH[0], 0.5 * TRUTH[0]])
    observed = fe.FieldObs(data, 0.05, level=level)
    result = fe.analyze(layers, observed, fe.MorphingEnKF(), grid=GRID, rng=0)
    assert (result.ensemble.dtype, result.reference.shape) == (np.float32, (2, 128, 128))
    assert_moved_to_the_truth(2 * result.ensemble[:, 1])


def test_land_stays_masked_and_does_not_leak_into_the_sea(storm, image):
    land = blob(50, 45) > 0.5
    coast = {
        "rain": np.where(land, np.nan, storm["rain"]),
        "salt": np.where(land, np.nan, 35 + 0 * storm["rain"]),
    }
    result = analyse(coast, image)
    assert (np.isnan(result.ensemble["rain"]) == land).all()
    assert (np.isnan(result.reference["rain"]) == land).all()
    np.testing.assert_array_equal(result.ensemble["salt"], coast["salt"])
    assert_moved_to_the_truth(result.ensemble["rain"])
    again = analyse(result.ensemble, image, fe.MorphingEnKF(reference=result.reference))
    assert_moved_to_the_truth(again.ensemble["rain"])


def test_a_dataset_gets_its_next_reference_as_a_dataset(storm, image):
    ensemble = xr.Dataset({name: (("member", "y", "x"), v) for name, v in storm.items()})
    result = analyse(ensemble, image, bounds=(0, None))
    assert result.reference["cloud"].dims == ("y", "x")
    assert min(result.ensemble["rain"].min(), result.reference["rain"].min()) == 0
    again = analyse(result.ensemble, image, fe.MorphingEnKF(reference=result.reference))
    assert rmse(again.reference["rain"].values, TRUTH[0]) < 0.01


def test_a_variable_on_a_staggered_grid_moves_too(storm, image):
    wind = 0.5 * (storm["rain"][..., 1:] + storm["rain"][..., :-1])
    grids = {"rain": GRID, "wind": fe.Grid.rectilinear(np.arange(128), np.arange(127) + 0.5)}
    result = analyse({"rain": storm["rain"], "wind": wind}, image, grid=grids)
    assert_moved_to_the_truth(result.ensemble["wind"], within=1.5)
    assert result.reference["wind"].shape == (128, 127)


def test_useless_data_leave_fine_detail_as_it_is(storm, image, rng):
    detailed = {**storm, "noise": rng.standard_normal((5, 128, 128))}
    result = analyse(detailed, image, fe.MorphingEnKF(position_std=1e200), std=1e12)
    np.testing.assert_allclose(result.ensemble["noise"], detailed["noise"], atol=1e-7)


def test_data_without_features_change_the_amplitude_alone(storm):
    result = analyse(storm, np.zeros((128, 128)))
    assert not result.displacement.any()
    assert result.diagnostics.solver["unregistered_images"] == 1
    assert np.abs(result.ensemble["rain"].mean(axis=0)).max() < storm["rain"].mean(axis=0).max()


def test_a_dry_member_is_never_the_reference(storm, image):
    rain = storm["rain"].copy()
    rain[0] = 0
    result = analyse({"rain": rain}, image)
    assert result.diagnostics.solver["unregistered_images"] == 1
    assert_moved_to_the_truth(result.ensemble["rain"][1:])


def test_an_analysed_map_that_folds_is_repaired_and_counted():
    """The ETKF extrapolates a spread of 2 px to a shift of 30, which tears the maps."""
    forecast = np.stack([blob(64, 40 + k) + blob(64, 70 - k) for k in (-1, 0, 1)])
    method = fe.MorphingEnKF(fe.ETKF(), position_std=0.01)
    result = analyse({"rain": forecast}, blob(64, 55), method, std=100.0)
    assert result.diagnostics.solver["repaired_maps"] > 0
    assert np.abs(result.ensemble["rain"]).max() < 1.5


def test_a_margin_lets_a_front_enter_through_the_edge():
    def front(x):
        return blob(64, x) + blob(40, x + 14) + blob(90, x + 8)

    forecast = np.stack([front(x) for x in (-2, -1, 0, 1, 2)])
    ensemble = {"rain": forecast, "cloud": np.sqrt(forecast)}
    errors = [
        rmse(
            analyse(ensemble, front(10), method).ensemble["cloud"].mean(axis=0), np.sqrt(front(10))
        )
        for method in (fe.MorphingEnKF(), fe.MorphingEnKF(margin=16))
    ]
    assert errors[1] < 0.9 * errors[0]


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 7), (3, 3), (7, 151), (22, 155)])
@pytest.mark.parametrize("margin", [0, 2])
def test_any_rectangle_is_analysed(rng, shape, margin):
    fields = ndimage.gaussian_filter(4 * rng.standard_normal((9, *shape)), (0, 1.5, 1.5))
    forecast, data = fields[:8], fields[8]
    analysis = analyse({"rain": forecast}, data, fe.MorphingEnKF(margin=margin)).ensemble["rain"]
    assert analysis.shape == forecast.shape
    assert rmse(analysis.mean(axis=0), data) < 0.6 * rmse(forecast.mean(axis=0), data)


def test_threads_and_working_in_place_change_no_bit(storm, image):
    expected = analyse(storm, image, threads=1)
    own = {name: values.copy() for name, values in storm.items()}
    found = analyse(own, image, threads=16, out=own)
    for name in storm:
        np.testing.assert_array_equal(own[name], expected.ensemble[name])
        np.testing.assert_array_equal(found.reference[name], expected.reference[name])


def test_stations_are_refused_with_a_method_that_takes_them(storm):
    stations = fe.PointObs([(60.0, 60.0)], [1.0], std=0.1, variable="rain")
    with pytest.raises(fe.InputError, match=r"only FieldObs.*LETKF"):
        fe.analyze(storm, stations, fe.MorphingEnKF())


@pytest.mark.parametrize("shape", [(9,), (3, 9, 9)])
def test_a_grid_that_is_not_2d_is_refused(rng, shape):
    with pytest.raises(fe.InputError, match="needs a 2-D grid"):
        analyse({"rain": rng.random((4, *shape))}, np.ones(shape))


@pytest.mark.parametrize(
    "settings",
    [
        {"inner": fe.LETKF(5)},
        {"inner": fe.EnKF(vertical_radius=2)},
        {"inner": fe.LETKF(5, resampling=fe.Resampling("orthogonal"))},
        {"inner": "dct"},
        {"inner": fe.MorphingEnKF()},
        {"position_std": 0},
        {"margin": -1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(fe.InputError, match=next(iter(settings))):
        fe.MorphingEnKF(**settings)


def radar_score(frames, method):
    """The error in the next, unobserved frame, as a share of the forecast's."""
    forecast = {"rain": frames[:5], "next": frames[1:6]}
    analysis = analyse(forecast, frames[8], method, std=frames.std() / 10).ensemble["next"]
    return rmse(analysis.mean(axis=0), frames[9]) / rmse(forecast["next"].mean(axis=0), frames[9])


@pytest.mark.parametrize(("name", "most"), [("fmi", 0.52), ("mrms", 0.40)])
def test_real_radar_corrects_the_unobserved_frame_better_than_the_spectral_filter(data, name, most):
    frames = radar_frames(data, name)
    assert radar_score(frames, fe.MorphingEnKF()) < min(
        most, radar_score(frames, fe.SpectralEnKF())
    )


def test_a_free_boundary_helps_where_storms_cross_the_edge(data):
    frames = radar_frames(data, "mrms")
    assert radar_score(frames, fe.MorphingEnKF(margin=32)) < radar_score(frames, fe.MorphingEnKF())


@pytest.mark.parametrize("name", ["fmi", "mrms"])
def test_the_papers_other_cross_covariances_do_worse_than_the_diagonal_one(data, name):
    """Its Eq. 27 for the mean residual: a cross-covariance times the spectrally solved weights."""
    frames = radar_frames(data, name)
    members, u = np.stack([frames[:5], frames[1:6]], axis=1), frames[4:6]
    maps = morphing.register(u[0], members[:, 0])
    residuals = np.stack(
        [morphing.transform(u, *one)[1] for one in zip(members, maps, strict=True)]
    )
    data_map, data_residual = morphing.transform(u[0], frames[8])
    mean = residuals.mean(axis=0)
    seen, unseen = (residuals - mean).swapaxes(0, 1) / 2
    dct = fe.transforms.get("dct", (256, 256))

    def spectrum(a, b):
        return ndimage.uniform_filter((dct.forward(a) * dct.forward(b)).sum(axis=0), 5)

    def nearby(products, width):
        return ndimage.gaussian_filter(products, [0, width, width][-products.ndim :])

    noise = (frames.std() / 10) ** 2
    modes = dct.forward(data_residual - mean[0]) / (spectrum(seen, seen) + noise)
    weighted = seen * dct.inverse(modes)
    slope = nearby((unseen * seen).sum(axis=0), 16) / (nearby((seen**2).sum(axis=0), 16) + noise)
    increments = {
        "diagonal": dct.inverse(spectrum(unseen, seen) * modes),
        "regression": slope * dct.inverse(spectrum(seen, seen) * modes),
        "tapered": (unseen * 2 * np.pi * nearby(weighted, 1.0)).sum(axis=0),
        "sample": np.tensordot(weighted.sum(axis=(1, 2)), unseen, 1),
    }
    forecast = rmse(members[:, 1].mean(axis=0), frames[9])
    scores = {
        form: rmse(morphing.inverse_transform(u[1], data_map, mean[1] + step), frames[9]) / forecast
        for form, step in increments.items()
    }
    assert scores["diagonal"] < scores["regression"] < 1 < scores["tapered"] < scores["sample"]


def disc(y, x):
    rows, columns = np.indices((96, 96))
    return (np.hypot(rows - y, columns - x) <= 12).astype(float)


@pytest.mark.parametrize("inner", [fe.SpectralEnKF(), fe.ETKF()], ids=["spectral", "etkf"])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_second_fire_that_no_member_has_is_found(rng, inner, noise):
    members = np.stack([disc(*at) for at in 35 + rng.uniform(-4, 4, (10, 2))])
    truth = disc(42, 28) + disc(70, 72)
    seen = fe.FieldObs(truth + noise * rng.normal(size=truth.shape), 0.1)
    result = fe.analyze(members, seen, fe.MorphingEnKF(inner), rng=0)
    burning, wanted = result.ensemble > 0.5, truth > 0.5
    assert ((burning & wanted).sum((1, 2)) / (burning | wanted).sum((1, 2))).min() > 0.9
    assert result.reference[70, 72] > 0.6
    # The new fire is as uncertain as the data that showed it.
    assert result.ensemble[:, 65:75, 67:77].std(axis=0).mean() == pytest.approx(0.1, rel=0.3)


def test_noise_alone_is_no_new_feature(rng):
    members = np.stack([blob(64, 60 + k) for k in range(5)])
    seen = fe.FieldObs(blob(64, 66) + 0.1 * rng.normal(size=(128, 128)), 0.1)
    result = fe.analyze(members, seen, fe.MorphingEnKF(), rng=0)
    assert result.diagnostics.solver["new_feature_pixels"] == 0
