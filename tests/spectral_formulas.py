"""The spectral filter as dense matrices, from SciPy and PyWavelets alone."""

import itertools

import numpy as np
import pywt
import scipy.fft

import fastenkf as fe


def sine_transform(x, axes):
    """The last mode is scaled here, because SciPy 1.10 scales the first instead."""
    modes = scipy.fft.dstn(x, axes=axes, norm="ortho", orthogonalize=False)
    for axis in axes:
        np.moveaxis(modes, axis, 0)[-1] /= np.sqrt(2)
    return modes


FOURIER = {
    "dct": lambda x, axes: scipy.fft.dctn(x, axes=axes, norm="ortho"),
    "dst": sine_transform,
    "dst1": lambda x, axes: scipy.fft.dstn(x, 1, axes=axes, norm="ortho"),
    "fft": lambda x, axes: scipy.fft.fftn(x, axes=axes, norm="ortho"),
}


def as_wavelet(basis):
    return fe.Wavelet(basis) if isinstance(basis, str) else basis


def wavelet_levels(wavelet, shape):
    shortest = int(np.log2(min([n for n in shape if n > 1], default=2)))
    return wavelet.levels or (max(1, shortest - 4) if len(shape) == 1 else min(4, shortest))


def split(block, name, axis):
    """One wavelet level along an axis, in place; an odd last sample stays after the details."""
    even = np.moveaxis(block, axis, 0)[: block.shape[axis] // 2 * 2]
    if len(even):
        even[...] = np.concatenate(pywt.dwt(even, name, "periodization", axis=0))


def transform(basis, fields):
    """The coefficients of `(count, *shape)`."""
    shape = fields.shape[1:]
    axes = tuple(range(1, fields.ndim))
    if basis in FOURIER:
        return FOURIER[basis](fields, axes)
    wavelet, out = as_wavelet(basis), np.array(fields, float)
    levels = range(wavelet_levels(wavelet, shape))
    for level, axis in itertools.product(levels, axes) if not wavelet.tensor else ():
        split(out[(..., *(slice(max(1, n >> level)) for n in shape))], wavelet.name, axis)
    for axis, level in itertools.product(axes, levels) if wavelet.tensor else ():
        split(np.moveaxis(out, axis, 0)[: shape[axis - 1] >> level], wavelet.name, 0)
    return out


def matrix(basis, shape, shift=0):
    size = int(np.prod(shape))
    units = np.roll(np.eye(size).reshape(size, *shape), shift, tuple(range(1, len(shape) + 1)))
    return transform(basis, units).reshape(size, size).T


def moving_average(values, width, mode):
    weights = np.ones(width // 2 * 2 + 1)
    weights[[0, -1]] = 1 if width % 2 else 0.5
    for axis in range(values.ndim):
        values = np.apply_along_axis(
            lambda line: np.convolve(np.pad(line, width // 2, mode), weights / width, "valid"),
            axis,
            values,
        )
    return values


def smooth(basis, modes, width):
    if basis in FOURIER:
        return moving_average(modes, width, "wrap" if basis == "fft" else "symmetric")
    wavelet = as_wavelet(basis)
    levels = wavelet_levels(wavelet, modes.shape)
    # Along each axis, the level whose details an index lies in; the approximation is the last.
    depth = np.array(
        [
            sum(index < max(1, n >> level) for level in range(1, levels + 1))
            for index, n in zip(np.indices(modes.shape), modes.shape, strict=True)
        ]
    )
    band = depth if wavelet.tensor else np.minimum(depth, depth.min(axis=0) + 1)
    label = np.ravel_multi_index(band, (levels + 1,) * modes.ndim)
    out = modes.copy()
    for one in np.unique(label):
        box = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(label == one))
        out[box] = moving_average(modes[box], width, "wrap")
    return out


def covariance(members, basis, smoothing=1, cross=True):
    """P for `(members, layers, *shape)`."""
    count, layers, *shape = members.shape
    deviations = (members - members.mean(axis=0)).reshape(count, layers, -1)
    shifts = 1 if basis in FOURIER else as_wavelet(basis).shifts
    size = deviations.shape[2]
    total = np.zeros((layers, size, layers, size))
    for shift in range(shifts):
        forward = matrix(basis, shape, shift)
        z = deviations @ forward.T
        for a, b in np.ndindex(layers, layers):
            d = (z[:, a] * z[:, b].conj()).sum(axis=0) / (count - 1) * (cross or a == b)
            d = smooth(basis, d.reshape(shape), smoothing).ravel()
            total[a, :, b] += (forward.conj().T @ (d[:, None] * forward)).real / shifts
    return total.reshape(layers * size, -1)


def gain(prior, operator, error):
    return np.linalg.solve(operator @ prior @ operator.T + error, operator @ prior).T


def correlated_members(rng, count, layers, shape):
    """Members whose layers are correlated, and shifted against each other."""
    base = rng.standard_normal((count, 1, *shape)).cumsum(axis=-1) / 2
    own = rng.standard_normal((count, layers, *shape))
    return 3 + own + np.concatenate([np.roll(base, k, -1) for k in range(layers)], axis=1)
