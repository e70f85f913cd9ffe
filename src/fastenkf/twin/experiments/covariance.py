"""Kasanický et al.: the error of the sample and spectral covariances (Theorem 1)."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.fft import idct

from fastenkf.analysis.covariances import covariance
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels


def run(quick: bool) -> Outcome:
    rng, sizes = np.random.default_rng(0), np.array([4, 16] if quick else [2, 4, 8, 16, 32, 64])
    eigenvalues = 1 / (1 + (np.arange(64) / 16) ** 2)
    root = idct(np.diag(np.sqrt(eigenvalues)), norm="ortho")
    exact = root.T @ root

    def squared_errors(members: int) -> list[float]:
        ensemble = rng.standard_normal((members, 64)) @ root
        return [
            np.sum((covariance(ensemble, kind) - exact) ** 2) for kind in ("sample", "spectral")
        ]

    draws = [[squared_errors(n) for n in sizes] for _ in range(300 if quick else 2000)]
    measured = np.mean(draws, axis=0).T
    squares = np.sum(eigenvalues**2)
    predicted = np.outer([squares + eigenvalues.sum() ** 2, 2 * squares], 1 / (sizes - 1))
    labels = ["Sample", "Spectral", "Sample, Theorem 1", "Spectral, Theorem 1"]
    errors = xr.DataArray([*measured, *predicted], {"method": labels, "members": sizes})
    return Outcome(
        [Table.of("Mean squared Frobenius error; n = 64, covariance diagonal in the DCT", errors)],
        {
            "both errors are within 10% of the theorem": np.allclose(measured, predicted, rtol=0.1),
            "the spectral estimate is closer at every size": (measured[1] < measured[0]).all(),
        },
        partial(
            draw_panels,
            panels={"Error of the covariance": errors},
            label="E‖C − estimate‖²",
            references=labels[2:],
        ),
        size=(6.5, 3.4),
    )
