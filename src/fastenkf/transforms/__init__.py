"""The orthonormal transforms of the spectral filter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastenkf._support.arrays import Array, as_floats
from fastenkf._support.errors import InputError
from fastenkf._support.parallel import thread_count
from fastenkf.grid import Grid
from fastenkf.transforms.basis import Basis
from fastenkf.transforms.choice import check_basis, shifted_bases
from fastenkf.transforms.wavelets import Wavelet

__all__ = ["Transform", "get"]


class Transform:
    """An orthonormal transform over the trailing axes, from `get`. It keeps shape and precision.

    Examples
    --------
    >>> transform, fields = fe.transforms.get("db4", (16, 24)), fe.random_field((16, 24), 3, rng=0)
    >>> np.allclose(transform.inverse(transform.forward(fields)), fields)
    True
    """

    def __init__(self, basis: Basis) -> None:
        self._basis = basis

    def forward(self, x: ArrayLike) -> Array:
        """The coefficients of real fields; complex for the FFT."""
        values = as_floats("x", x)
        rows = self._rows("x", values)
        coefficients = np.empty_like(rows)
        self._basis.forward(rows, coefficients, threads=thread_count(None))
        return self._basis.to_public(coefficients).reshape(values.shape)

    def inverse(self, c: ArrayLike) -> Array:
        """The fields with these coefficients; for the FFT, their real part."""
        is_spectrum = self._basis.pairs >= 0 and np.iscomplexobj(c)
        coefficients = np.asarray(c) if is_spectrum else as_floats("c", c)
        fields = self._basis.from_public(self._rows("c", coefficients))
        self._basis.inverse(fields, threads=thread_count(None))
        return fields.reshape(coefficients.shape)

    def _rows(self, name: str, array: Array) -> Array:
        shape = self._basis.shape
        if array.shape[-len(shape) :] != shape:
            raise InputError(f"{name} has shape {array.shape}, which does not end in {shape}")
        return array.reshape(-1, self._basis.size)


def get(basis: str | Wavelet, shape: int | Sequence[int]) -> Transform:
    """The transform for fields of a shape with 1 to 3 axes.

    Parameters
    ----------
    basis
        "dct" or "dst" (type II), "dst1" (type I) or "fft", laid out as by `scipy.fft` with
        `norm="ortho"`; or a wavelet's name or a `Wavelet`, laid out as by `pywt.coeffs_to_array`.
    shape
        The shape of one field.

    Examples
    --------
    >>> fe.transforms.get("haar", 2).forward([3.0, 1.0]) * np.sqrt(2)
    array([4., 2.])
    """
    check_basis(basis)
    return Transform(shifted_bases(basis, Grid(shape).shape)[0])
