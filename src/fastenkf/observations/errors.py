"""Reads and checks the error of an observation set: `std`, `cov` or `spectrum`."""

import math

import numpy as np
import scipy

from fastenkf._support.arrays import Array, as_floats, as_numbers, first_index
from fastenkf._support.errors import InputError
from fastenkf._support.limits import require_dense
from fastenkf.observations import FieldObs, Observations

# Within these, a variance and its inverse are far from overflow.
_LEAST_STD, _MOST_STD = 1e-150, 1e150


def read_errors(
    given: Observations, shape: tuple[int, ...], usable: Array | None
) -> tuple[Array, Array | None, Array | None]:
    """R's diagonal `(p,)`, R itself unless it is diagonal, and the spectrum if there is one.

    Only the errors of `usable` observations are checked; None means all.
    """
    count = math.prod(shape)
    name, other = (
        ("spectrum", given.spectrum) if isinstance(given, FieldObs) else ("cov", given.cov)
    )
    if (given.std is None) == (other is None):
        raise InputError(f"give the observation error as either std or {name}")
    if other is None:
        return _read_std(given.std, shape, usable), None, None
    if name == "cov":
        return *_read_cov(other, count, usable), None
    spectrum = as_floats("spectrum", other, np.float64)
    _check_range("spectrum", spectrum, None, _LEAST_STD**2, _MOST_STD**2)
    return _repeated(spectrum.mean(), count), None, spectrum


def _repeated(value: float, count: int) -> Array:
    return np.ndarray(count, np.float64, np.array([value]), strides=(0,))


def _check_range(name: str, values: Array, usable: Array | None, low: float, high: float) -> None:
    wrong = ~((values >= low) & (values <= high))
    if usable is not None:
        wrong &= usable
    if wrong.any():
        where = first_index(wrong)
        place = f" at index {where}" if values.size > 1 else ""
        raise InputError(
            f"{name} must be positive and finite ({low:g} to {high:g}), "
            f"but is {values[where]}{place}"
        )


def _read_std(given: object, shape: tuple[int, ...], usable: Array | None) -> Array:
    std, count = as_floats("std", given, np.float64), math.prod(shape)
    if std.size == 1:
        number = std.item()
        if not _LEAST_STD <= number <= _MOST_STD:
            is_used = None if usable is None else np.array(usable.any())
            _check_range("std", std.reshape(()), is_used, _LEAST_STD, _MOST_STD)
            number = 1.0
        return _repeated(number**2, count)
    try:
        std = np.broadcast_to(std, shape)
    except ValueError:
        raise InputError(f"std has shape {std.shape}, but values has shape {shape}") from None
    _check_range(
        "std", std, usable if usable is None else usable.reshape(shape), _LEAST_STD, _MOST_STD
    )
    return (std.ravel() if usable is None else np.where(usable, std.ravel(), 1.0)) ** 2


def _read_cov(given: object, count: int, usable: Array | None) -> tuple[Array, Array | None]:
    shape = as_numbers("cov", given).shape
    if shape != (count, count) and not math.prod(shape) == count == 1:
        raise InputError(f"cov has shape {shape}, but {count} values need {(count, count)}")
    require_dense("cov", count)
    cov = as_floats("cov", given, np.float64).reshape(count, count)
    variance = cov.diagonal().copy()
    _check_range("the diagonal of cov", variance, usable, _LEAST_STD**2, _MOST_STD**2)
    used = cov if usable is None else cov[np.ix_(usable, usable)]
    if np.count_nonzero(used) == len(used):
        return variance, None
    if not np.isfinite(used).all():
        raise InputError(f"cov is not finite at index {first_index(~np.isfinite(cov))}")
    scale = 1 / np.sqrt(used.diagonal())
    correlation = used * scale * scale[:, None]
    skew = np.abs(correlation - correlation.T) > 1e-6
    if skew.any():
        raise InputError(f"cov is not symmetric at index {first_index(skew)}")
    try:
        pivots = scipy.linalg.cholesky(correlation, overwrite_a=True, check_finite=False).diagonal()
    except scipy.linalg.LinAlgError:
        pivots = np.zeros(1)
    if pivots.min() ** 2 < 10 * len(used) * np.finfo(float).eps:
        raise InputError("cov is singular or not positive definite")
    return variance, (cov + cov.T) / 2
