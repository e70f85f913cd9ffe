"""The public functions: they check their input, mind the gaps, and call the rest."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count, check_number
from fastenkf._support.parallel import map_ranges, thread_count
from fastenkf._support.statistics import as_generator
from fastenkf.models.random_fields import random_field
from fastenkf.morphing import warps
from fastenkf.morphing.checks import read_images, read_invertible_map, read_map, read_pair
from fastenkf.morphing.gaps import Gaps
from fastenkf.morphing.registration import Reference

_WARP_SMOOTHNESS, _RESIDUAL_SMOOTHNESS = 4.0, 3.0


def register(
    reference: ArrayLike,
    image: ArrayLike,
    *,
    initial: ArrayLike | None = None,
    threads: int | None = None,
) -> Array:
    """Find the smooth map that moves `reference` onto `image`: image ≈ reference∘(I+T).

    T is zero on the edge, and the Jacobian of I+T is at least 0.1 everywhere, so it has an inverse.
    If either image has no features, nothing moves.

    Parameters
    ----------
    reference
        `(ny, nx)`. NaN or masked pixels, here and in `image`, are gaps and are not compared.
    image
        `(ny, nx)`, or a stack `(..., ny, nx)`, whose images are spread over the threads.
    initial
        An earlier map `(2, ny, nx)` to start from. It is kept where the images show nothing.

    Returns
    -------
    T, `(2, ny, nx)` or `(..., 2, ny, nx)`, in pixels: the pixel (y, x) of the image shows the
    reference at (y + T[0], x + T[1]). So a feature that has moved to higher y has a negative T[0].

    Examples
    --------
    >>> y, x = np.indices((48, 48))
    >>> here, there = (np.exp(-((y - 24) ** 2 + (x - at) ** 2) / 50) for at in (20, 26))
    >>> round(float(fe.morphing.register(here, there)[1, 24, 26]))
    -6
    """
    source = read_images("reference", reference)
    if source.ndim != 2:
        raise InputError(f"reference must be one image (ny, nx), not of shape {source.shape}")
    images, workers = read_images("image", image, source.shape), thread_count(threads)
    start = None
    if initial is not None:
        start = read_invertible_map("initial", initial, source.shape)
        source = _warp_with_gaps(source, start, workers)
    target = Reference(source)
    stack = images.reshape(-1, *source.shape)
    maps = np.zeros((len(stack), 2, *source.shape))

    def register_one(index: int, _: int) -> None:
        found = target.register(stack[index])
        if found is not None:
            maps[index] = found
        if start is not None:
            maps[index] = warps.compose(start, maps[index])
            warps.unfold(maps[index])

    map_ranges(register_one, len(stack), 1, workers)
    return maps.reshape(*images.shape[:-2], *maps.shape[1:])


def warp(image: ArrayLike, displacement: ArrayLike, *, threads: int | None = None) -> Array:
    """image∘(I+T) for images `(..., ny, nx)` and T `(2, ny, nx)`, by natural cubic splines.

    Gaps (NaN or masked) move with the image, as NaN. Beyond its edge an image keeps the edge's
    values. A spline can overshoot at a sharp step, so clip what must not be negative.

    Examples
    --------
    >>> ramp, T = np.tile(np.arange(5.0), (3, 1)), np.zeros((2, 3, 5))
    >>> T[1, 1, 2] = 0.5
    >>> fe.morphing.warp(ramp, T)[1].round(2)
    array([0. , 1. , 2.5, 3. , 4. ])
    """
    images = read_images("image", image)
    displacement = read_map("displacement", displacement, images.shape[-2:])
    return _warp_with_gaps(images, displacement, thread_count(threads))


def compose(outer: ArrayLike, inner: ArrayLike, *, threads: int | None = None) -> Array:
    """The displacement of (I+outer)∘(I+inner); all are `(2, ny, nx)` and bilinear in each cell.

    One warp by it equals a warp by `outer` and then by `inner`.

    Examples
    --------
    >>> T = fe.random_field((32, 32), 2, std=1.0, rng=0)
    >>> np.allclose(fe.morphing.compose(T, 0 * T), T)
    True
    """
    first = read_map("outer", outer)
    return warps.compose(first, read_map("inner", inner, first.shape[1:]), thread_count(threads))


def invert(displacement: ArrayLike, *, threads: int | None = None) -> Array:
    """The displacement of (I+T)⁻¹, so that `compose(T, invert(T))` is zero to round-off.

    T `(2, ny, nx)` must be zero on the edge and must not fold.

    Examples
    --------
    >>> T = fe.random_field((32, 32), 2, std=1.0, rng=0)
    >>> np.allclose(fe.morphing.compose(T, fe.morphing.invert(T)), 0, atol=1e-6)
    True
    """
    return warps.invert(read_invertible_map("displacement", displacement), thread_count(threads))


def unfold(displacement: ArrayLike) -> Array:
    """T `(2, ny, nx)` made invertible: zero on the edge, with a Jacobian of at least 0.1.

    The map is smoothed around the cells that fall short, and is unchanged far from them.

    Examples
    --------
    >>> folded = fe.random_field((32, 32), 2, std=20.0, rng=0)
    >>> fe.morphing.invert(fe.morphing.unfold(folded)).shape
    (2, 32, 32)
    """
    repaired = warps.clear_edge(read_map("displacement", displacement).copy())
    warps.unfold(repaired)
    return repaired


def transform(
    reference: ArrayLike,
    image: ArrayLike,
    displacement: ArrayLike | None = None,
    *,
    threads: int | None = None,
) -> tuple[Array, Array]:
    """The morphing transform of Mandel et al. (2010): an image as position and amplitude.

    Parameters
    ----------
    reference, image
        `(ny, nx)`; or, with `displacement`, any number of variables and levels `(..., ny, nx)`.
    displacement
        The map of another variable, to be used in place of registering these.

    Returns
    -------
    T `(2, ny, nx)`, and the residual r = image∘(I+T)⁻¹ − reference.

    Examples
    --------
    >>> y, x = np.indices((48, 48))
    >>> here, there = (np.exp(-((y - 24) ** 2 + (x - at) ** 2) / 50) for at in (20, 26))
    >>> T, residual = fe.morphing.transform(here, there)
    >>> bool(abs(residual).max() < 0.1)
    True
    """
    u, v = read_pair(("reference", "image"), reference, image)
    if displacement is None:
        displacement = register(u, v)
    forward = read_invertible_map("displacement", displacement, u.shape[-2:])
    workers = thread_count(threads)
    return forward, _warp_with_gaps(v, warps.smooth_inverse(forward, workers), workers) - u


def inverse_transform(
    reference: ArrayLike,
    displacement: ArrayLike,
    residual: ArrayLike,
    *,
    threads: int | None = None,
) -> Array:
    """The image (reference + r)∘(I+T), which undoes `transform`.

    Examples
    --------
    >>> y, x = np.indices((48, 48))
    >>> here, there = (np.exp(-((y - 24) ** 2 + (x - at) ** 2) / 50) for at in (20, 26))
    >>> T, residual = fe.morphing.transform(here, there)
    >>> np.allclose(fe.morphing.inverse_transform(here, T, residual), there, atol=0.01)
    True
    """
    u, r = read_pair(("reference", "residual"), reference, residual)
    return warp(u + r, displacement, threads=threads)


def between(
    first: ArrayLike, second: ArrayLike, fraction: ArrayLike, *, threads: int | None = None
) -> Array:
    """The image part of the way from `first` to `second`, both `(ny, nx)`, in place and strength.

    `fraction` is a number from 0 to 1, or an array of them; its shape leads that of the result.

    Examples
    --------
    >>> y, x = np.indices((48, 48))
    >>> here, there = (np.exp(-((y - 24) ** 2 + (x - at) ** 2) / 50) for at in (20, 26))
    >>> int(fe.morphing.between(here, there, 0.5)[24].argmax())
    23
    """
    u, v = read_pair(("first", "second"), first, second)
    shares = np.asarray(fraction)
    if not all(0 <= check_number("fraction", share) <= 1 for share in shares.ravel().tolist()):
        raise InputError(f"fraction must lie between 0 and 1, not {fraction!r}")
    displacement, residual = transform(u, v, threads=threads)
    images = np.empty((shares.size, *u.shape), residual.dtype)
    for image, share in zip(images, shares.ravel().tolist(), strict=True):
        image[...] = warp(u + share * residual, unfold(share * displacement), threads=threads)
    return images.reshape(shares.shape + u.shape)


def random_ensemble(
    image: ArrayLike,
    members: int,
    *,
    position_std: float,
    residual_std: float = 0.0,
    rng: Any = None,
    threads: int | None = None,
) -> Array:
    """Members (image + r)∘(I+T) with smooth random maps T and residuals r, from one image.

    Parameters
    ----------
    image
        `(..., ny, nx)`. Its variables or levels share each map, and have residuals of their own.
        Its gaps stay where they are, as NaN in every member.
    position_std, residual_std
        The root mean square over the grid of each component of T, in pixels, and of r. Both vanish
        on the edge. A map that would fold is smoothed there.

    Returns
    -------
    `(members, ..., ny, nx)`.

    Examples
    --------
    >>> fe.morphing.random_ensemble(np.eye(32), 5, position_std=2, rng=0).shape
    (5, 32, 32)
    """
    images = read_images("image", image)
    count, workers = check_count("members", members), thread_count(threads)
    for name, std in (("position_std", position_std), ("residual_std", residual_std)):
        if not 0 <= check_number(name, std) < np.inf:
            raise InputError(f"{name} must be finite and not negative, not {std!r}")
    generator, shape = as_generator(rng), images.shape[-2:]
    stack = images.reshape(-1, *shape)
    missing = np.isnan(stack)
    filled = Gaps(missing).fill(stack)

    def draw(fields: int, alpha: float, std: float) -> Array:
        if std == 0 or min(shape) < 3:
            return np.zeros((fields, *shape))
        return random_field(shape, fields, alpha=alpha, std=std, rng=generator)

    ensemble = np.empty((count, *stack.shape), stack.dtype)
    for member in ensemble:
        displacement = unfold(draw(2, _WARP_SMOOTHNESS, position_std))
        member[...] = filled + draw(len(stack), _RESIDUAL_SMOOTHNESS, residual_std)
        member[...] = warps.warp(member, displacement, workers)
        member[missing] = np.nan
    return ensemble.reshape(count, *images.shape)


def _warp_with_gaps(images: Array, displacement: Array, threads: int) -> Array:
    stack = images.reshape(-1, *images.shape[-2:])
    missing = np.isnan(stack)
    warped = warps.warp(Gaps(missing).fill(stack), displacement, threads)
    if missing.any():
        warped[warps.warp_nearest(missing, displacement)] = np.nan
    return warped.reshape(images.shape)
