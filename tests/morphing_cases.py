"""Images, maps and plain formulas that the morphing tests share."""

import numpy as np
import xarray as xr

from fastenkf import morphing


def _distance(y, x, shape):
    rows, columns = np.indices(shape)
    return np.hypot(rows - y, columns - x)


def blob(y, x, shape=(128, 128)):
    return np.exp(-(_distance(y, x, shape) ** 2) / 72)


def ring(y, x, shape=(128, 128)):
    return np.exp(-((_distance(y, x, shape) - 16) ** 2) / 18)


def centre(image):
    """The centre of mass of what exceeds a third of the peak."""
    mass = np.maximum(np.nan_to_num(image) - np.nanmax(image) / 3, 0)
    return (np.indices(image.shape) * mass).sum(axis=(1, 2)) / mass.sum()


def smooth_map(shape, size, rng):
    """A sum of low sine modes, zero on the edge, whose root mean square is `size`."""
    k = np.arange(1, 5)
    rows, columns = (np.sin(np.pi * np.outer(np.linspace(0, 1, n), k)) for n in shape)
    rows[-1] = columns[-1] = 0
    field = rows @ (rng.standard_normal((2, 4, 4)) / np.add.outer(k**2, k**2) ** 2) @ columns.T
    return size * field / np.sqrt(np.mean(field**2))


def least_jacobian(displacement):
    """Per cell, the least of the determinants at its four corners."""
    position = np.indices(displacement.shape[1:]) + displacement
    down, across = np.diff(position, axis=1), np.diff(position, axis=2)
    corners = [
        d[0] * a[1] - d[1] * a[0]
        for d in (down[:, :, :-1], down[:, :, 1:])
        for a in (across[:, :-1], across[:, 1:])
    ]
    return np.min(corners, axis=0)


def radar_frames(data, name):
    """Twelve frames of 256×256: FMI reflectivity averaged 2×2, or MRMS log(1 + rain rate)."""
    if name == "mrms":
        rate = xr.load_dataset(data / "radar/mrms_rate_20190610_texas.nc")["rain_rate"]
        return np.log1p(np.float64(rate))
    dbz = np.float64(xr.load_dataset(data / "radar/fmi_dbz_20160928.nc")["dbz"])
    return np.fmax(dbz, 0).reshape(12, 256, 2, 256, 2).mean(axis=(2, 4))


def registration_residual(reference, image, displacement):
    """What is left of the difference of two images, as a share."""
    left = morphing.warp(reference, displacement) - image
    return np.sqrt(np.nanmean(left**2) / np.nanmean((reference - image) ** 2))
