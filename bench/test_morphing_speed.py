"""Registration against TV-L1 optical flow, and warps against SciPy's cubic splines."""

import numpy as np
import pytest
from morphing_cases import radar_frames, registration_residual, smooth_map
from scipy import ndimage
from sizes import sized
from skimage.registration import optical_flow_tvl1

from fastenkf import morphing


def against_tvl1(compare, case, reference, image, target=""):
    # TV-L1 expects intensities in [0, 1], and has no notion of gaps.
    plain = [np.nan_to_num(frame) / np.nanmax(reference) for frame in (image, reference)]
    plain = [frame[: sized(None, 16), : sized(None, 16)] for frame in plain]
    compare(
        f"Registration, {case}",
        lambda: morphing.register(reference, image, threads=1),
        lambda: optical_flow_tvl1(*plain),
        "scikit-image TV-L1",
        target,
        rounds=3,
    )


@pytest.mark.parametrize(("name", "most"), [("fmi", 0.66), ("mrms", 0.43)])
def test_registration_of_radar_frames(compare, data, name, most):
    reference, image = radar_frames(data, name)[[0, 6]]
    left = registration_residual(reference, image, morphing.register(reference, image))
    assert left < most
    against_tvl1(compare, f"256×256 {name.upper()}, residual {left:.2f}", reference, image, "10×")


@pytest.mark.parametrize(
    ("shape", "variant"),
    [((32, 32), ""), ((151, 127), ""), ((151, 127), "float32"), ((151, 127), "gaps")],
)
def test_registration_has_no_cliffs(compare, shape, variant):
    rng = np.random.default_rng(0)
    reference = ndimage.gaussian_filter(rng.standard_normal(shape), 3.0).clip(0)
    image = morphing.warp(reference, smooth_map(shape, min(shape) / 25, rng))
    image += 0.1 * image.std() * rng.standard_normal(shape)
    if variant == "gaps":
        image[ndimage.gaussian_filter(rng.standard_normal(shape), 6.0) > 0.03] = np.nan
    if variant == "float32":
        reference, image = np.float32([reference, image])
    against_tvl1(compare, f"{shape[0]}×{shape[1]} {variant}".strip(), reference, image)


def test_a_cubic_warp(compare):
    rng = np.random.default_rng(0)
    image, displacement = rng.standard_normal((512, 512)), smooth_map((512, 512), 10.0, rng)
    positions = np.indices(image.shape) + displacement
    compare(
        "Cubic warp, 512×512",
        lambda: morphing.warp(image, displacement, threads=1),
        lambda: ndimage.map_coordinates(image, positions, order=3, mode="mirror"),
        "SciPy map_coordinates",
    )
